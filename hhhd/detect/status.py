"""A detector at one moment, for metrics and pictures."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from hhhd.detect.events import Hitter
from hhhd.detect.settings import DetectorSettings
from hhhd.prefix import Prefix


class WalkStatus(NamedTuple):
    id: int
    """Stays the same while the walk moves."""
    prefix: Prefix
    state: Literal["roaming", "resting", "guarding"]
    """Looking for a target; on heavy traffic that may not be reported; on a target or a root."""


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
    """Steps taken by all walks so far."""
    shortages: int
    """Times so far that a heavy subtree had to wait for counters."""
    withheld: int
    """Heavy prefixes that `max_active` keeps from being reported now."""
    learning_left: int | None = None
    """Nanoseconds until the baseline has learned enough to be acted on. None without a baseline."""
