from typing import final

import numpy as np
from numpy.typing import NDArray

_Prefix = tuple[int, int, int, int]
"""Version, the high and low 64 bits of a left-aligned address, and length."""
_Signal = tuple[int, int, int]
"""Lease, node, and for a demand its `enum reason`."""
_Proof = tuple[int, int, int, int, int, int, float, int, int, int]
_Run = tuple[Evidence, bytes, list[float], float, int, float]
"""The fields of `Run` in detect/search/evidence.py."""

@final
class Evidence:
    """The running tests of every prefix in a detector's blocks, and the counts of its targets.

    Leases are numbered: a block for each row of `usage`, then pins up to the last row of `meters`.
    The nodes of a block are numbered as in a heap, from 1. A table of thresholds has two rows of
    doubles with one for each node: its own, and the lowest at or below it.
    """

    def __new__(
        cls,
        tuning: bytes,
        by_bytes: bool,
        lowest: float,
        odds: tuple[float, float],
        totals: NDArray[np.uint64],
        meters: NDArray[np.uint64],
        usage: NDArray[np.float64],
        sum_tests: NDArray[np.float64],
    ) -> Evidence: ...
    def place(
        self, block: int, prefix: _Prefix, bits: int, first: int, thresholds: bytes, /
    ) -> None: ...
    def set_thresholds(self, block: int, thresholds: bytes, /) -> None: ...
    def pin(self, pin: int, prefix: _Prefix, first: int, cells: int, lowest: float, /) -> None:
        """Take the sum of some cells for a target's count. Call it again when they change."""
    def release(self, lease: int, /) -> None: ...
    def forget(self, block: int, node: int, /) -> None: ...
    def forget_all(self) -> None: ...
    def update(
        self,
        cells: NDArray[np.uint64],
        start: int,
        end: int,
        exposure: float,
        grain: float,
        is_lull: bool,
        /,
    ) -> tuple[list[_Signal], list[_Signal]] | None:
        """Take in one interval, and give its signals."""
    def signals(self) -> tuple[list[_Signal], list[_Signal]] | None:
        """Of the latest sample: the nodes that are proved while neither half contends, innermost
        first, and the cells and pins that most need counters below them."""
    @classmethod
    def run_on(cls, runs: tuple[_Run, ...], edges: tuple[int, ...], /) -> int:
        """Update all the runs tick by tick, until one has signals or is due. Gives how many."""
    def verdicts(self, block: int, node: int, /) -> tuple[int, int, int]:
        """Values of `Verdict`, for the node and its halves."""
    def proof(self, block: int, node: int, /) -> _Proof | None: ...
    def wealth(self, block: int, node: int, /) -> bytes:
        """A float for each bet, or none outside a run."""
    def clock(self) -> float:
        """The steps so far."""
    def ration(self, until: float, /) -> None:
        """Until then, only a surge asks for counters."""
