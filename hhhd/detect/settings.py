"""What an operator can say about a detector. Durations are nanoseconds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from hhhd.counting import SECOND, Scope, Side
from hhhd.match import Match
from hhhd.prefix import Prefix

MIN_COUNTERS = 16
MAX_COUNTERS = 262_144
DEFAULT_INTERVAL = SECOND // 40
HOUR = 3600 * SECOND
DAY = 24 * HOUR

Unit = Literal["pps", "bps", "share"]
SearchKind = Literal["lookahead", "paper"]


@dataclass(frozen=True, slots=True)
class Threshold:
    """Heavy means strictly above. A share is a fraction of the packets in scope."""

    value: float
    unit: Unit


@dataclass(frozen=True, slots=True)
class Rule:
    """A threshold, in the detector's own unit, for some prefixes.

    It applies to prefixes that lie inside `network` and whose length is within `lengths`,
    ends included. The rule with the longest network wins, then the first listed.
    """

    threshold: Threshold
    network: Prefix
    lengths: tuple[int, int] = (0, 128)


@dataclass(frozen=True, slots=True)
class BettingSettings:
    """The default local test, which has nothing to tune."""


@dataclass(frozen=True, slots=True)
class SubGaussianSettings:
    deviation: float
    """The square root of ξ for one interval's rate, in the threshold's unit."""


@dataclass(frozen=True, slots=True)
class HeavyTailedSettings:
    order: float
    """The paper's b: over 1, at most 2."""
    norm: float
    """The b-th root of the b-th central moment of one interval's rate, in the threshold's unit."""


@dataclass(frozen=True, slots=True)
class BaselineSettings:
    """A threshold for each prefix, learned from its past. The detector's own is the floor."""

    factor: float = 2.0
    """The threshold over the normal rate; above 1."""
    learn: int = 600 * SECOND
    """How long it watches before it trusts what it has learned."""
    memory: int = 7 * DAY
    accept: int = DAY
    """Growth that lasts this long is normal."""
    ceiling: Threshold | None = None
    """Above this a prefix is reported, whatever its past. In the detector's unit."""
    prefixes: int = 8192
    """The most that have a normal of their own."""


@dataclass(frozen=True, slots=True)
class DetectorSettings:
    name: str
    by: Side
    threshold: Threshold = Threshold(0.05, "share")
    rules: tuple[Rule, ...] = ()
    baseline: BaselineSettings | None = None
    mode: Literal["hhh", "hh"] = "hhh"
    min_prefix: int = 0
    min_prefix6: int = 0
    lengths: tuple[int, ...] = ()
    """The only IPv4 lengths that may be reported; empty allows all."""
    lengths6: tuple[int, ...] = ()
    watch: tuple[Prefix, ...] = ()
    ignore: tuple[Prefix, ...] = ()
    match: Match | None = None
    """The class of traffic that is counted. None is all of it."""
    sustain: int = 0
    """`for` in the config: how long a prefix must stay heavy before it is reported."""
    hold: int = 10 * SECOND
    update_every: int = 10 * SECOND
    """The least time between `updated` events for one prefix."""
    max_active: int = 512
    search: SearchKind = "lookahead"
    counters: int = 8192
    epsilon: float = 0.01
    test: BettingSettings | SubGaussianSettings | HeavyTailedSettings = BettingSettings()

    @property
    def scope(self) -> Scope:
        return Scope(self.by, self.watch, self.ignore, self.match)


def thresholds_of(detectors: Sequence[DetectorSettings]) -> list[tuple[float, Unit]]:
    """Every threshold in use, lowest first, as the plain values by which a source paces itself."""
    thresholds = {detector.threshold for detector in detectors}
    thresholds |= {rule.threshold for detector in detectors for rule in detector.rules}
    return sorted((threshold.value, threshold.unit) for threshold in thresholds)
