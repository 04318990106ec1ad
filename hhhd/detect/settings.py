"""What an operator can say about a detector. Durations are nanoseconds."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated, Literal

from hhhd import units
from hhhd.counting import SECOND, Scope, Side
from hhhd.match import Match
from hhhd.prefix import WIDTH, Prefix
from hhhd.values import (
    DAY,
    HOUR,
    NOT_A_KEY,
    Duration,
    Key,
    Length4,
    Length6,
    Networks,
    NetworksOrAll,
    Value,
    count,
    duration,
    number,
)

MIN_COUNTERS = 16
MAX_COUNTERS = 262_144
DEFAULT_INTERVAL = SECOND // 40
_MIN_RATE, _MAX_RATE = 1e-9, 1e15
_MIN_EPSILON, _MAX_EPSILON = 1e-30, 0.25

Unit = Literal["pps", "bps", "share"]
Input = Literal["packets", "flows"]
SearchKind = Literal["lookahead", "paper"]


@dataclass(frozen=True, slots=True)
class Threshold:
    """Heavy means strictly above. A share is a fraction of the packets in scope."""

    value: float
    unit: Unit

    def __str__(self) -> str:
        return units.format_rate(self.value, self.unit)


def parse_threshold_or_zero(text: str) -> Threshold:
    value, unit = units.parse_rate(text)
    if value >= (1 if unit == "share" else _MAX_RATE):
        raise ValueError(f"nothing can be above {text}")
    return Threshold(value, unit)


def parse_threshold(text: str) -> Threshold:
    threshold = parse_threshold_or_zero(text)
    if threshold.value < _MIN_RATE:
        raise ValueError("must be above zero; `hhhd exact --threshold 0%` lists every address")
    return threshold


def parse_epsilon(text: str) -> float:
    if not _MIN_EPSILON <= (value := units.parse_number(text)) <= _MAX_EPSILON:
        raise ValueError(f"must be a probability from {_MIN_EPSILON} to {_MAX_EPSILON}, not {text}")
    return value


INTERVAL = duration(SECOND // 10_000, HOUR)
COUNTERS = count(MIN_COUNTERS, MAX_COUNTERS)
Rate = Annotated[Threshold, Value(parse_threshold, str)]


@dataclass(frozen=True, slots=True)
class ThresholdRule:
    """A threshold, in the detector's own unit, for some prefixes.

    It applies to prefixes that lie inside `network` and whose length is within `lengths`,
    ends included. The rule with the longest network wins, then the first listed.
    """

    threshold: Threshold
    network: Prefix
    lengths: tuple[int, int] = (0, 128)


@dataclass(frozen=True, slots=True)
class BaselineSettings:
    """A threshold for each prefix, learned from its past. The detector's own is the floor."""

    factor: Annotated[float, number(above=1, at_most=1000)] = 2.0
    """The learned threshold is this many times the normal rate."""
    learn: Annotated[int, duration(SECOND)] = 600 * SECOND
    """How long the detector watches before it trusts what it has learned."""
    memory: Annotated[int, duration(SECOND)] = 7 * DAY
    accept: Annotated[int, duration(SECOND)] = DAY
    """Growth that lasts this long becomes normal."""
    ceiling: Rate | None = None
    """A prefix above this rate is reported, whatever its past."""
    prefixes: Annotated[int, count(1, 262_144)] = 8192
    """The most prefixes that have a normal of their own."""


@dataclass(frozen=True, slots=True)
class DetectorSettings:
    name: Annotated[str, NOT_A_KEY]
    by: Side
    input: Input | None = field(default=None, kw_only=True)
    """The one kind of input that the detector reads. With None it reads both."""
    match: Match | None = field(default=None, kw_only=True)
    """The class of traffic that is counted. None is all of it."""
    threshold: Rate = Threshold(0.05, "share")
    rules: tuple[ThresholdRule, ...] = ()
    baseline: BaselineSettings | None = None
    mode: Literal["hhh", "hh"] = "hhh"
    min_prefix: Length4 = 0
    min_prefix6: Length6 = 0
    lengths: tuple[int, ...] = ()
    """The only IPv4 lengths that may be reported. An empty list allows all."""
    lengths6: tuple[int, ...] = ()
    watch: NetworksOrAll = ()
    ignore: Networks = ()
    sustain: Annotated[Duration, Key(name="for")] = 0
    """How long a prefix must stay heavy before it is reported."""
    hold: Duration = 10 * SECOND
    update_every: Annotated[int, duration(SECOND // 10)] = 10 * SECOND
    """The least time between two `updated` events for one prefix."""
    max_active: Annotated[int, count(1, 65_536)] = 512
    search: SearchKind = "lookahead"
    counters: Annotated[int, COUNTERS] = 8192
    epsilon: Annotated[float, Value(parse_epsilon)] = 0.01
    local_test: Annotated[Literal["betting", "sub_gaussian", "heavy_tailed"], Key(name="test")] = (
        "betting"
    )
    deviation: Rate | None = None
    """For the sub-Gaussian test: the square root of the paper's ξ, for one interval's rate."""
    order: Annotated[float, number(above=1, at_most=2)] | None = None
    """For the heavy-tailed test: the paper's b."""
    norm: Rate | None = None
    """For the heavy-tailed test: the b-th root of the rate's b-th central moment."""

    def __post_init__(self) -> None:
        if self.baseline and self.search == "paper":
            raise ValueError(
                "a baseline learns from the blocks of counters that only the lookahead search "
                "places: use either the baseline or the paper's search"
            )

    def reportable_lengths(self, version: int) -> list[int]:
        """The prefix lengths that the mode, the shortest length and the list of lengths allow."""
        if self.mode == "hh":
            return [WIDTH[version]]
        shortest = self.min_prefix if version == 4 else self.min_prefix6
        listed = self.lengths if version == 4 else self.lengths6
        return [n for n in range(shortest, WIDTH[version] + 1) if not listed or n in listed]

    @property
    def scope(self) -> Scope:
        return Scope(self.by, self.watch, self.ignore, self.match)


def thresholds_of(detectors: Sequence[DetectorSettings]) -> list[tuple[float, Unit]]:
    """Every threshold in use, lowest first, as the plain values by which a source paces itself."""
    thresholds = {detector.threshold for detector in detectors}
    thresholds |= {rule.threshold for detector in detectors for rule in detector.rules}
    return sorted((threshold.value, threshold.unit) for threshold in thresholds)
