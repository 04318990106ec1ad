"""Traffic as batches of records, which is how every source hands it to the counters."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhhd.native._rows import pack, unpack

NO_TIME = -(2**63)
HEADER_BYTES = 128
SKIP_REASONS = ("not_ip", "truncated", "malformed", "too_deep")
"""The names of `enum verdict` in dissect.h, after FOUND_IP."""

RECORD = np.dtype(
    [
        ("time", np.int64),
        ("src", np.uint8, 16),
        ("dst", np.uint8, 16),
        ("packets", np.uint64),
        ("bytes", np.uint64),
        ("version", np.uint8),
        ("captured", np.uint8),
        ("synthetic", np.uint8),
        ("unused", np.uint8),
        ("fields", np.uint8, 12),
    ]
)
"""`struct record` in record.h."""

ROW_BYTES = 87
"""What a record takes in a batch's columns, without its header."""

Records = NDArray[np.void]
Rows = tuple[NDArray[np.uint8], int, int, int, int]
"""A batch as C takes it: its memory, the length of its columns, its start and stop, and its
file."""
NO_FILE = -1

_NO_HEADERS = np.empty((0, HEADER_BYTES), np.uint8)


class _Columns(NamedTuple):
    times: NDArray[np.int64]
    packets: NDArray[np.uint64]
    bytes: NDArray[np.uint64]


class Batch:
    """Records in time order, in the columns of `struct batch`. Its arrays and parts are views."""

    __slots__ = ("_columns", "rows", "stray")

    def __init__(
        self, records: Records, headers: NDArray[np.uint8] = _NO_HEADERS, stray: bool = False
    ) -> None:
        """Copy the records, and the first `captured` bytes of each from its IP header on."""
        capacity = len(records) + -len(records) % 8
        size = capacity * (ROW_BYTES + HEADER_BYTES * bool(headers.size))
        self._lay_out(np.empty(size, np.uint8), capacity, len(records), NO_FILE)
        self.stray = stray
        """Stray records have no place in time. They belong to the totals, but to no interval."""
        pack(self.rows, records, headers)

    @classmethod
    def over(cls, memory: NDArray[np.uint8], capacity: int, file: int) -> "Batch":
        """Make a batch of what the memory holds. Given a file, its headers are read from there."""
        batch = cls.__new__(cls)
        batch._lay_out(memory, capacity, capacity, file)
        batch.stray = False
        return batch

    def _lay_out(self, memory: NDArray[np.uint8], capacity: int, count: int, file: int) -> None:
        self.rows: Rows = memory, capacity, 0, count, file
        words = memory[: 3 * 8 * capacity].view(np.uint64)
        times, packets, sizes = words.reshape(3, capacity)
        self._columns = _Columns(times.view(np.int64), packets, sizes)

    def __len__(self) -> int:
        return self.rows[3] - self.rows[2]

    @property
    def times(self) -> NDArray[np.int64]:
        return self._columns.times[self.rows[2] : self.rows[3]]

    @property
    def packets(self) -> NDArray[np.uint64]:
        return self._columns.packets[self.rows[2] : self.rows[3]]

    @property
    def bytes(self) -> NDArray[np.uint64]:
        return self._columns.bytes[self.rows[2] : self.rows[3]]

    @property
    def versions(self) -> NDArray[np.uint8]:
        memory, capacity, start, stop, _ = self.rows
        return memory[(ROW_BYTES - 3) * capacity :][start:stop]

    @property
    def has_headers(self) -> bool:
        return self.rows[4] != NO_FILE or len(self.rows[0]) > self.rows[1] * ROW_BYTES

    def unpacked(self, with_headers: bool = True) -> tuple[Records, NDArray[np.uint8]]:
        """Copies of the records and the headers, as the constructor takes them."""
        records = np.empty(len(self), RECORD)
        headers = np.empty(
            (len(self) * (with_headers and self.has_headers), HEADER_BYTES), np.uint8
        )
        unpack(self.rows, records, headers)
        records.flags.writeable = False
        return records, headers

    @property
    def records(self) -> Records:
        return self.unpacked(with_headers=False)[0]

    def part(self, start: int, stop: int | None = None) -> "Batch":
        memory, capacity, first, last, file = self.rows
        if stop is not None and first + stop < last:
            last = first + stop
        part = Batch.__new__(Batch)
        part.rows = memory, capacity, min(first + start, last), last, file
        part.stray, part._columns = self.stray, self._columns
        return part

    def as_stray(self) -> "Batch":
        batch = self.part(0)
        batch.stray = True
        return batch

    def trimmed(self, start: int, stop: int | None = None) -> "Batch":
        """Return a part that may be kept for long. A small one is copied, so that the rest is
        freed."""
        part = self.part(start, stop)
        if 2 * len(part) >= len(self) or self.rows[4] != NO_FILE:
            return part
        return Batch(*part.unpacked(), self.stray)
