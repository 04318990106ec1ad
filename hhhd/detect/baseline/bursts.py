"""What size of burst is usual, on a network where busy hosts come and go.

Each such host is new, and so has only the floor as its threshold. The detector therefore learns
how large their bursts are, and reports only the larger ones.
"""

from hhhd.counting import SECOND
from hhhd.detect.alerts.meter import Meter
from hhhd.prefix import Prefix
from hhhd.values import DAY

_SITE_LENGTH = {4: 24, 6: 48}
"""Hosts this close count as one, so that a flood over a range cannot make bursts usual."""
_FEWEST_SITES = 24
"""Until bursts have ended at this many sites within a day, every burst is reported."""
_MOST_SITES = 256
_REPORTED_SHARE = 1 / 3
"""This share of the bursts, the largest ones, is reported."""
_LONGEST_BURST = 600 * SECOND
"""Traffic that lasts longer is always reported."""


class Bursts:
    """The size of a burst is the number of packets or bytes by which it exceeds the threshold."""

    def __init__(self, meter: Meter, factor: float) -> None:
        self._factor = factor
        self._meter = meter
        self._ended: dict[Prefix, tuple[int, float]] = {}
        """When each site's last burst ended, and its size. The oldest come first."""
        self._under_way: dict[Prefix, float] = {}
        self._usual = 0.0

    def add(self, host: Prefix, size: float, *, ended: bool) -> None:
        site = host.ancestor(_SITE_LENGTH[host.version])
        if ended:
            self._ended.pop(site, None)
            self._ended[site] = self._meter.watched, size
        else:
            self._under_way[site] = size

    def revise(self) -> None:
        since = self._meter.watched - DAY
        recent = [(site, burst) for site, burst in self._ended.items() if burst[0] > since]
        self._ended = dict(recent[-_MOST_SITES:])
        self._usual = _usual_size([size for _, size in self._ended.values()])
        if self._usual:
            # While many bursts are still growing, one must be far ahead of them to stand out.
            self._usual = max(
                self._usual, self._factor * _usual_size(list(self._under_way.values()))
            )
        self._under_way = {}

    def is_usual(self, size: float, duration: int) -> bool:
        return size < self._usual and duration < _LONGEST_BURST


def _usual_size(sizes: list[float]) -> float:
    return sorted(sizes)[-int(_REPORTED_SHARE * len(sizes))] if len(sizes) >= _FEWEST_SITES else 0
