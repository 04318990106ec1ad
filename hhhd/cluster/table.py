"""All the counts of an interval as one table, and that table in few bytes.

It has a row of packets and a row of bytes. For each detector in turn it has a column of totals, a
column for the packets that its class could not judge, and the cells of its placement.

Packed, it is a header and then, compressed: a bit for each column that is not zero, their packets,
and their bytes beyond those of so many packets of the least size. Each row is written a byte of
its numbers at a time, so that the compressor finds the high ones nearly empty.
"""

import struct
from collections.abc import Iterator, Sequence

import numpy as np
import zstandard
from numpy.typing import NDArray

from hhhd.cluster.wire import WireError, decompress
from hhhd.counting import BYTES, PACKETS, Counts, Placement

Table = NDArray[np.uint64]

TOTALS, UNJUDGED, FIRST_CELL = range(3)

_HEADER = struct.Struct("<BBH")
"""The bytes in each number of the two rows, and the least size of a packet."""
_NUMBER_BYTES = 6
"""So no sum over all sensors can overflow."""
_LARGEST = 256**_NUMBER_BYTES - 1
_LARGEST_PACKET = 0xFFFF
_COMPRESSOR = zstandard.ZstdCompressor(level=1)


def columns(placements: Sequence[Placement]) -> Iterator[slice]:
    """Each detector's."""
    start = 0
    for placement in placements:
        yield slice(start, start := start + FIRST_CELL + placement.size)


def empty(placements: Sequence[Placement]) -> Table:
    return np.zeros((2, sum(FIRST_CELL + placement.size for placement in placements)), np.uint64)


def join(counts: Sequence[Counts]) -> Table:
    parts = []
    for each in counts:
        parts += [np.array([[each.packets, each.unjudged], [each.bytes, 0]], np.uint64), each.cells]
    return np.concatenate(parts, axis=1)


def split(table: Table, placements: Sequence[Placement]) -> tuple[Counts, ...]:
    counts = []
    for placement, span in zip(placements, columns(placements), strict=True):
        (packets, unjudged), (size, _) = table[:, span][:, :FIRST_CELL].tolist()
        cells = np.ascontiguousarray(table[:, span][:, FIRST_CELL:])
        counts.append(Counts(placement, cells, packets, size, unjudged))
    return tuple(counts)


def pack(table: Table) -> bytes:
    used = (table[PACKETS] | table[BYTES]) != 0
    packets, size = table.take(np.flatnonzero(used), axis=1)
    sized = (packets != 0) & (size != 0)
    least = int((size[sized] // packets[sized]).min(initial=_LARGEST_PACKET))
    # With no bytes at all, as for unjudged packets, the difference would be negative.
    beyond = np.where(size != 0, size - packets * np.uint64(least) + np.uint64(1), size)
    rows = _planes(packets), _planes(beyond)
    pieces = [np.packbits(used).tobytes(), *rows[PACKETS], *rows[BYTES]]
    stream = _COMPRESSOR.compressobj(size=sum(map(len, pieces)))
    packed = [_HEADER.pack(*map(len, rows), least)]
    for piece in pieces:  # a block of its own gives each its own code
        packed += stream.compress(piece), stream.flush(zstandard.COMPRESSOBJ_FLUSH_BLOCK)
    return b"".join([*packed, stream.flush()])


def unpack(data: bytes, placements: Sequence[Placement]) -> Table:
    """Raises WireError."""
    table = empty(placements)
    width = table.shape[1]
    if len(data) < _HEADER.size:
        raise WireError("its counts are cut short")
    packet_planes, byte_planes, least = _HEADER.unpack_from(data)
    if max(packet_planes, byte_planes) > _NUMBER_BYTES:
        raise WireError("a count is too large")
    flags, planes = -(-width // 8), packet_planes + byte_planes
    raw = np.frombuffer(decompress(data[_HEADER.size :], flags + planes * width), np.uint8)
    used = np.flatnonzero(np.unpackbits(raw[:flags]).view(bool)[:width])
    if len(raw) != flags + planes * len(used):
        raise WireError("its counts do not fit their placement")
    digits = raw[flags:].reshape(planes, len(used))
    packets, beyond = _numbers(digits[:packet_planes]), _numbers(digits[packet_planes:])
    table[PACKETS][used] = packets
    table[BYTES][used] = (packets * np.uint64(least) + beyond - np.uint64(1)) * (beyond != 0)
    for span in columns(placements):
        totals, cells = table[:, span.start], table[:, span.start + FIRST_CELL : span.stop]
        if totals[BYTES] > _LARGEST or (cells.max(axis=1, initial=0) > totals).any():
            raise WireError("a count is larger than its total")
    return table


def _planes(numbers: Table) -> list[bytes]:
    """The lowest byte of each, then the next, for as long as any has more."""
    count = (int(numbers.max(initial=0)).bit_length() + 7) // 8
    return [(numbers >> np.uint64(8 * n)).astype(np.uint8).tobytes() for n in range(count)]


def _numbers(planes: NDArray[np.uint8]) -> Table:
    digits = np.zeros((planes.shape[1], 8), np.uint8)
    for position, plane in enumerate(planes):
        digits[:, position] = plane
    return digits.view("<u8")[:, 0]
