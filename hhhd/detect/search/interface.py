"""What a detector needs of a search."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from hhhd.detect.status import WalkStatus
from hhhd.prefix import Prefix

IntervalSample = tuple[NDArray[np.uint64], int, int, float, float, bool]
"""One interval as a sample: its cells, start, end, exposure and packet weight, as `Meter` has them,
and whether it is a lull. It is a plain tuple because a replay makes millions."""


class Proof(NamedTuple):
    """The counts over the stretch of time that proves a prefix heavy."""

    start: int
    end: int
    packets: int
    bytes: int
    residual_packets: int
    residual_bytes: int
    exposure: float
    threshold: float
    """The threshold that it was tested against."""
    last_heavy: int
    bets_begun: int = 0
    """This is later than `start` if the prefix was proved more than once while it waited."""
    quiet_steps: float = 0
    """The steps since `last_heavy`."""


Declare = Callable[[Prefix, Proof], bool]
"""Offers the detector a prefix that has been proved. Gives whether the detector took it."""


class Search(Protocol):
    """Moves a detector's counters, and declares the targets that it finds with them."""

    @property
    def moves(self) -> int:
        """The moves on the tree so far."""

    @property
    def shortages(self) -> int:
        """The times so far that heavy traffic had to wait for counters."""

    def observe(self, sample: IntervalSample) -> None: ...
    def forget(self) -> None:
        """Drop all evidence, because some time has gone uncounted."""

    def status(self) -> Iterable[WalkStatus]:
        """Where its counters are, apart from those on targets."""
