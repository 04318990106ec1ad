"""Packs the cells of all the detectors in one interval into few bytes.

The cells are numbered through each detector's budget in turn. A packed report has a header, and
then three things, compressed: a bit for each cell that is not empty, the packets of those cells,
and their bytes beyond what so many packets of the least size would have. Each row of numbers is
written one byte position at a time, so that the compressor finds the high bytes nearly empty.
"""

import struct
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import zstandard
from numpy.typing import NDArray

from hhhd.cluster.wire import COUNT_BYTES, Assignment, WireError, decompress
from hhhd.counting import BYTES, PACKETS, Counts, Placement

Numbers = NDArray[np.uint64]

_HEADER = struct.Struct("<BBH")
"""It holds how many bytes the numbers of each row take, and the least size of a packet."""
_LARGEST_PACKET = 0xFFFF
_COMPRESSOR = zstandard.ZstdCompressor(level=1)


class Cells(NamedTuple):
    """The cells that are not empty."""

    positions: NDArray[np.intp]
    packets: Numbers
    bytes: Numbers

    def add_to(self, sums: Numbers) -> None:
        np.add.at(sums[PACKETS], self.positions, self.packets)
        np.add.at(sums[BYTES], self.positions, self.bytes)


class Layout:
    def __init__(self, assignment: Assignment) -> None:
        *self.starts, self.width = accumulate((t.counters for t in assignment.tasks), initial=0)
        """Where each detector's cells begin."""

    def moved(self, old: Sequence[Placement], new: Sequence[Placement]) -> NDArray[np.bool_]:
        """For each cell, whether its block is new."""
        moved = np.zeros(self.width, bool)
        for start, before, after in zip(self.starts, old, new, strict=True):
            if after is not before:
                for _, bits, slot in set(after.blocks).difference(before.blocks):
                    moved[start + slot : start + slot + (1 << bits)] = True
        return moved

    def gather(self, counts: Sequence[Counts]) -> Cells:
        is_used, parts = np.zeros(self.width, bool), []
        for start, each in zip(self.starts, counts, strict=True):
            mask = is_used[start : start + each.placement.size]
            np.logical_or(each.cells[PACKETS], each.cells[BYTES], out=mask)
            parts.append(each.cells.compress(mask, axis=1))
        return Cells(np.flatnonzero(is_used), *np.concatenate(parts, axis=1))

    def pack(self, cells: Cells) -> bytes:
        positions, packets, size = cells
        is_used = np.zeros(self.width, bool)
        is_used[positions] = True
        least = int((size // np.maximum(packets, 1)).min(initial=_LARGEST_PACKET))
        rows = _planes(packets), _planes(size - packets * np.uint64(least))
        pieces = [np.packbits(is_used).tobytes(), *rows[PACKETS], *rows[BYTES]]
        stream = _COMPRESSOR.compressobj(size=sum(map(len, pieces)))
        packed = [_HEADER.pack(*map(len, rows), least)]
        for piece in pieces:  # In a block of its own, each piece gets its own Huffman code.
            packed += stream.compress(piece), stream.flush(zstandard.COMPRESSOBJ_FLUSH_BLOCK)
        return b"".join([*packed, stream.flush()])

    def unpack(self, data: bytes) -> Cells:
        """Raises WireError."""
        if len(data) < _HEADER.size:
            raise WireError("its counts are cut short")
        packet_planes, byte_planes, least = _HEADER.unpack_from(data)
        if max(packet_planes, byte_planes) > COUNT_BYTES:
            raise WireError("a count is too large")
        flags, planes = -(-self.width // 8), packet_planes + byte_planes
        raw = np.frombuffer(decompress(data[_HEADER.size :], flags + planes * self.width), np.uint8)
        (positions,) = np.unpackbits(raw[:flags]).view(bool)[: self.width].nonzero()
        if len(raw) != flags + planes * len(positions):
            raise WireError("its counts do not fit the detectors' counters")
        digits = raw[flags:].reshape(planes, len(positions))
        packets, size = _numbers(digits[:packet_planes]), _numbers(digits[packet_planes:])
        if least * 256**packet_planes > 256**COUNT_BYTES < least * int(packets.max(initial=0)):
            raise WireError("a count is too large")
        size += packets * np.uint64(least)
        return Cells(positions, packets, size)


def _planes(numbers: Numbers) -> list[bytes]:
    """Return the lowest byte of every number, then the next byte, and so on while any has more."""
    count = (int(numbers.max(initial=0)).bit_length() + 7) // 8
    return [(numbers >> np.uint64(8 * n)).astype(np.uint8).tobytes() for n in range(count)]


def _numbers(planes: NDArray[np.uint8]) -> Numbers:
    digits = np.zeros((planes.shape[1], 8), np.uint8)
    for position in range(len(planes)):
        digits[:, position] = planes[position]
    return digits.view("<u8")[:, 0]
