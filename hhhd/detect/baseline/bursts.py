"""Where busy hosts come and go, each is new and has the floor. The burst is what is normal."""

from hhhd.counting import SECOND
from hhhd.detect.alerts.meter import Meter
from hhhd.detect.settings import DAY
from hhhd.prefix import Prefix

_SITE = {4: 24, 6: 48}
"""Hosts this close count as one, so that a flood over a range cannot make bursts usual."""
_FEWEST, _MOST = 24, 256
"""Sites whose bursts have ended in the last day. With fewer, every burst is news."""
_REPORTED = 1 / 3
"""The largest so many of the bursts are reported."""
_LONGEST = 600 * SECOND
"""Nothing that lasts longer is a burst."""


class Bursts:
    """The size of a burst is its count over the threshold."""

    def __init__(self, meter: Meter, factor: float) -> None:
        self._factor = factor
        self._meter = meter
        self._ended: dict[Prefix, tuple[int, float]] = {}
        """By site, oldest first: when, and the size."""
        self._under_way: dict[Prefix, float] = {}
        self._usual = 0.0

    def add(self, host: Prefix, size: float, *, ended: bool) -> None:
        site = host.ancestor(_SITE[host.version])
        if ended:
            self._ended.pop(site, None)
            self._ended[site] = self._meter.watched, size
        else:
            self._under_way[site] = size

    def revise(self) -> None:
        since = self._meter.watched - DAY
        self._ended = dict([each for each in self._ended.items() if each[1][0] > since][-_MOST:])
        self._usual = _usual([size for _, size in self._ended.values()])
        if self._usual:
            # Among many that are still growing, one must be far ahead to stand out.
            self._usual = max(self._usual, self._factor * _usual(list(self._under_way.values())))
        self._under_way = {}

    def is_usual(self, size: float, duration: int) -> bool:
        return size < self._usual and duration < _LONGEST


def _usual(sizes: list[float]) -> float:
    return sorted(sizes)[-int(_REPORTED * len(sizes))] if len(sizes) >= _FEWEST else 0
