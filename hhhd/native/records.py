"""Traffic as arrays of records, which is how every source hands it to the counters."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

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

Records = NDArray[np.void]


@dataclass(frozen=True, slots=True)
class Batch:
    """Records in time order, each with the start of its packet."""

    records: Records
    headers: NDArray[np.uint8]
    """A row for each record: its first `captured` bytes, from the IP header on."""
    stray: bool = False
    """These have no place in time. They belong to the totals, but to no interval."""

    def __len__(self) -> int:
        return len(self.records)

    @property
    def times(self) -> NDArray[np.int64]:
        return self.records["time"]

    @property
    def packets(self) -> NDArray[np.uint64]:
        return self.records["packets"]

    @property
    def bytes(self) -> NDArray[np.uint64]:
        return self.records["bytes"]

    @property
    def has_headers(self) -> bool:
        return bool(self.headers.size)

    def as_stray(self) -> "Batch":
        return Batch(self.records, self.headers, stray=True)

    def _replace(self, stray: bool) -> "Batch":
        return Batch(self.records, self.headers, stray)

    def part(self, start: int, stop: int | None = None) -> "Batch":
        return Batch(self.records[start:stop], self.headers[start:stop], self.stray)

    def trimmed(self, start: int, stop: int | None = None) -> "Batch":
        """A part to keep for long. A small one is copied, so as not to pin the whole in memory."""
        part = self.part(start, stop)
        if 2 * len(part.records) >= len(self.records):
            return part
        return Batch(part.records.copy(), part.headers.copy(), self.stray)
