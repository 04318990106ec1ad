from typing import final

import numpy as np
from numpy.typing import NDArray

_Prefix = tuple[int, int, int, int]
"""Version, the high and low 64 bits of a left-aligned address, and length."""
_Nodes = list[tuple[int, int]]
"""The numbers of a block and of a node in it."""
_Requests = list[tuple[int, int, int]]
"""The numbers of a lease and of a node in it, and an `enum urgency`."""
_Proof = tuple[int, int, int, int, int, int, float, float, int, int, float]
"""The fields of `Proof` in detect/search/interface.py."""

@final
class Evidence:
    """The running tests of every prefix in a detector's blocks, and the counts of its pins.

    Leases are numbered: a block for each row of `usage`, then pins up to the last row of `meters`.
    The nodes of a block are numbered as in a heap, from 1. A table of thresholds has two rows of
    doubles with one for each node: its own threshold, and the lowest at or below it.

    `levels` and `sum_tests` are for IPv4 networks, IPv4 hosts, IPv6 networks and IPv6 hosts.
    """

    def __new__(
        cls,
        tuning: object,
        by_bytes: bool,
        lowest: float,
        first_level: float,
        levels: tuple[float, ...],
        totals: NDArray[np.uint64],
        meters: NDArray[np.uint64],
        usage: NDArray[np.float64],
        sum_tests: NDArray[np.float64],
    ) -> Evidence: ...
    def place(
        self, block: int, prefix: _Prefix, bits: int, first: int, thresholds: bytes, /
    ) -> None: ...
    def set_thresholds(self, block: int, thresholds: bytes, /) -> None: ...
    def pin(
        self, pin: int, prefix: _Prefix, first: int, cells: int, lowest: float, is_target: bool, /
    ) -> None:
        """Take the sum of some cells for a prefix's count. Call it again when they change."""
    def release(self, lease: int, /) -> None: ...
    def forget(self, block: int, node: int, /) -> None: ...
    def drop_proof(self, block: int, node: int, /) -> None:
        """Unlike `forget`, this lets the run go on."""
    def forget_all(self) -> None: ...
    def update(
        self,
        cells: NDArray[np.uint64],
        start: int,
        end: int,
        exposure: float,
        packet_weight: float,
        is_lull: bool,
        /,
    ) -> tuple[_Nodes, _Nodes, _Requests] | None:
        """Take in one interval. Gives None, or three lists of what Python should look at.

        The first has the proved nodes whose halves are both below at the level at which a walk is
        waiting, innermost first. The second has the proved nodes that may be carpets. The third
        has the cells and pins that most need a block under them.
        """
    def verdict(self, block: int, node: int, alpha: float, /) -> int:
        """The value of a `Verdict` on a node. It is below unless it is in a run or proved."""
    def half_verdict(self, block: int, half: int, alpha: float, beta: float, /) -> int:
        """The value of a `Verdict` on one half of a proved node."""
    def wait(self, block: int, node: int, level: float, /) -> None:
        """List this node again only when both of its halves are below at `level`."""
    def proof(self, block: int, node: int, /) -> _Proof | None: ...
    def wealth(self, block: int, node: int, /) -> bytes:
        """A float for each bet, or none outside a run."""
    def clock(self) -> float:
        """The steps so far."""
    def ration(self, until: float, /) -> None:
        """Until then, only a surge or a descent that is under way may ask for a block."""
