"""Chooses the length of an interval, and how finely a record is worth cutting up."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from hhhd.counting import SECOND

SHORTEST_INTERVAL = SECOND // 40

_SAMPLES_AT_RATE = 2
"""An interval holds this many samples at the threshold. Shorter ones would mostly be empty."""
_SAMPLES_AT_SHARE = 4
_LONGEST_AT_RATE = SECOND
_OBSERVATIONS = 32
"""Traffic at the threshold is cut into this many pieces an interval. More would only add work."""
_WEIGHT_MEMORY = 30 * SECOND

Thresholds = Iterable[tuple[float, str]]
"""The value of each threshold, and its unit: `pps`, `bps` or `share`."""


class Intake(NamedTuple):
    """Sums over the records that arrived in some time, scaled up for their sampling."""

    packets: float
    bytes: float
    weighted_packets: float
    """Each record's packets, times the packets that one of its samples stands for."""
    weighted_bytes: float


class Resolution:
    """Follows the sampling rates of the records that arrive."""

    def __init__(self, thresholds: Thresholds, fixed: int | None, longest: int) -> None:
        """`longest` bounds an interval that is not `fixed`."""
        lowest = dict.fromkeys(("pps", "bps", "share"), math.inf)
        for value, unit in thresholds:
            lowest[unit] = min(lowest[unit], value)
        self.has_share = lowest["share"] < math.inf
        self._per_ns = lowest["pps"] / SECOND, lowest["bps"] / 8 / SECOND
        self._share = lowest["share"]
        self._fixed = fixed
        self._longest = longest
        self._intake = [0.0] * 4
        self._weights = 1.0, 1.0
        """The packets and the bytes that a typical sampled packet stands for."""
        self._recent_in_scope = self._recent_packets = 0.0
        self.interval = self._choose()

    @property
    def weight(self) -> float:
        """The packets that a typical sampled packet stands for."""
        return self._weights[0]

    @property
    def samples_a_second(self) -> float:
        """The samples a second that traffic at the lowest threshold in pps or bps would give."""
        pairs = zip(self._per_ns, self._weights, strict=True)
        return SECOND * min(rate / weight for rate, weight in pairs)

    def least_changes(self) -> tuple[float, float]:
        """Returns the smallest changes that matter, in packets and in bytes a nanosecond."""
        return (0, 0) if self.has_share else self._per_ns

    def unit_loads(self) -> tuple[float, float]:
        """Returns one packet a second, and one byte a second, as shares of the lowest threshold."""
        packets, size = (rate * SECOND for rate in self._per_ns)
        if self.has_share:
            packets = min(packets, self._share * self._intake[0] * SECOND / _WEIGHT_MEMORY)
        return 1 / max(packets, 1), 1 / max(size, 1)

    @property
    def quota(self) -> float | None:
        """With a threshold that is a share, an interval ends once it holds this many packets."""
        if self._fixed or not self.has_share:
            return None
        scale = (self._recent_packets + 1) / (self._recent_in_scope + 1)
        return _SAMPLES_AT_SHARE * self._weights[0] * scale / self._share

    def note_intake(self, intake: Intake, elapsed: int) -> None:
        """Weigh each sampling rate by the traffic that it stands for."""
        kept = math.exp(-elapsed / _WEIGHT_MEMORY)
        self._intake = [kept * old + new for old, new in zip(self._intake, intake, strict=True)]
        packets, size, weighted_packets, weighted_size = self._intake
        if intake.packets:
            self._weights = weighted_packets / packets, weighted_size / size if size else 1.0
            self.interval = self._choose()

    def note_interval(self, in_scope: int, packets: int) -> None:
        """`in_scope` is the packets of the detector that counted the fewest."""
        self._recent_in_scope += (in_scope - self._recent_in_scope) / 4
        self._recent_packets += (packets - self._recent_packets) / 4

    def observations(self) -> tuple[float, float]:
        """Returns into how many observations a packet is worth cutting, and a byte."""
        packets, size = (rate * self.interval for rate in self._per_ns)
        if self.has_share:
            packets = min(packets, self._share * self._recent_in_scope)
        return _OBSERVATIONS / max(packets, 1), _OBSERVATIONS / max(size, 1)

    def load(self, packets: int, size: int) -> float:
        """Returns this traffic as a multiple of what the lowest threshold allows in an interval."""
        if self.has_share:
            return math.inf if packets else 0
        return max(packets / self._per_ns[0], size / self._per_ns[1]) / self.interval

    def _choose(self) -> int:
        if self._fixed:
            return self._fixed
        if min(self._per_ns) == math.inf:
            return self._longest
        one_sample = min(
            weight / rate
            for weight, rate in zip(self._weights, self._per_ns, strict=True)
            if rate < math.inf
        )
        # Whole milliseconds keep the windows of events easy to read.
        wanted = int(round(min(_SAMPLES_AT_RATE * one_sample, _LONGEST_AT_RATE, self._longest), -6))
        return max(wanted, SHORTEST_INTERVAL)
