"""A detector at one moment, for metrics and pictures."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from hhhd.detect.events import Hitter
from hhhd.detect.settings import DetectorSettings
from hhhd.prefix import Prefix


class WalkStatus(NamedTuple):
    """One place on the tree where the search holds counters."""

    id: int
    """It stays the same while a walk, or a block, moves."""
    prefix: Prefix
    state: Literal["roaming", "resting", "guarding"]
    """A busy block or a walk on its way is roaming. A walk at the top of its subtree is resting.
    The counters on a target or a root are guarding."""


class Traffic(NamedTuple):
    """The recent rate of a whole prefix."""

    prefix: Prefix
    pps: float
    bps: float


@dataclass(frozen=True, slots=True)
class DetectorStatus:
    settings: DetectorSettings
    hitters: tuple[Hitter, ...]
    walks: tuple[WalkStatus, ...]
    pps: float
    bps: float
    counters_in_use: int
    moves: int
    """The moves of walks and blocks so far."""
    shortages: int
    """The times so far that a heavy subtree had to wait for counters."""
    withheld: int
    """The heavy prefixes that `max_active` keeps from being reported now."""
    learning_left: int | None = None
    """Nanoseconds until the baseline has learned enough to be acted on. None without a baseline."""
