"""Which victims have carried more than a limit for long enough, on average and by fresh counts."""

from collections.abc import Iterable
from dataclasses import dataclass

from hhhd.counting import SECOND
from hhhd.detect.settings import Threshold
from hhhd.detect.status import Traffic
from hhhd.prefix import Prefix

_LONGEST_MEMORY = 60 * SECOND
"""However large a pulse was, it is forgotten after this much silence."""
_LONGEST_STEP = 2 * SECOND
"""A rate says nothing of the time before this."""


@dataclass(slots=True)
class _Bucket:
    since: int
    excess: float = 0.0
    """The traffic beyond the limit since then, as the time that the limit would need for it."""


class Overload:
    """A leaky bucket for each victim, so that pulses count for what they add up to."""

    def __init__(self) -> None:
        self._buckets: dict[Prefix, _Bucket] = {}
        self._loads: dict[Prefix, float] = {}
        """Each victim's present rate, as a multiple of the limit."""
        self._now = 0

    def advance(self, traffic: Iterable[Traffic], limit: Threshold, now: int) -> None:
        """A victim that is not in `traffic` counts as carrying nothing."""
        elapsed, self._now, self._loads = now - self._now, now, {}
        for prefix, pps, bps in traffic:
            load = (pps if limit.unit == "pps" else bps) / limit.value
            self._loads[prefix] = max(load, self._loads.get(prefix, 0))
        for prefix, bucket in list(self._buckets.items()):
            arrived = self._loads.get(prefix, 0) * min(elapsed, _LONGEST_STEP)
            bucket.excess = min(bucket.excess + arrived - elapsed, _LONGEST_MEMORY)
            if bucket.excess < 0:
                del self._buckets[prefix]
        for prefix, load in self._loads.items():
            if load > 1:
                self._buckets.setdefault(prefix, _Bucket(now))

    def load(self, prefix: Prefix) -> float:
        return self._loads.get(prefix, 0)

    def is_over(self, prefix: Prefix) -> bool:
        """On average, so also between two pulses."""
        return prefix in self._buckets

    def has_lasted(self, prefix: Prefix, duration: int) -> bool:
        """Whether it is over the limit now, and has been on average for this long."""
        return self.load(prefix) > 1 and self._now - self._buckets[prefix].since >= duration

    def start_over(self, around: Prefix) -> None:
        """Forget the past of the victims here, which says nothing of how they fare from now on."""
        for prefix in filter(around.overlaps, self._buckets):
            self._buckets[prefix] = _Bucket(self._now)
