"""Keeps the sample of the usual traffic fed: quickly at first, then by a trickle."""

from hhhd.counting import SECOND, Interval, Side
from hhhd.detect.settings import DEFAULT_INTERVAL
from hhhd.detect.take import LONG_AGO, Take
from hhhd.signature.usual import UsualTraffic

_TAKE, _LONGEST_TAKE = 32, 256
"""Consecutive packets resemble each other, so only a first few long intervals get longer takes."""
_WARM = 2048
"""After this many packets it rests for as long as it samples. Rests grow with their cube."""
_LONGEST_REST = 256
"""Times as long as the take lasted."""
_HEAVIEST = 8
"""The first seconds must not outweigh what follows, nor a few late packets all the others."""


class BackgroundSampler:
    def __init__(self, by: Side) -> None:
        self.usual = UsualTraffic(by)
        self.take: Take | None = None
        self._taken = 0
        self._rest_until = LONG_AGO

    @property
    def due(self) -> int:
        return self.take.due if self.take else self._rest_until

    def advance(self, interval: Interval, name: str) -> None:
        """Call it when it is due. `name` keeps its requests apart from another sampler's."""
        now, length = interval.end, interval.end - interval.start
        rest = min(self._taken**3 // _WARM**3, _LONGEST_REST)
        if take := self.take:
            self.take = None
            self._taken += len(take.packets)
            self.usual.add(take.packets, min(1 + rest, _HEAVIEST))
            # By its packets, since an interval may be one long lull.
            lasted = take.packets[-1].time - take.packets[0].time if take.packets else 0
            self._rest_until = now + rest * max(lasted, min(length, DEFAULT_INTERVAL))
        if now >= self._rest_until:
            limit = _TAKE if rest else min(_TAKE * (1 + 4 * length // SECOND), _LONGEST_TAKE)
            self.take = Take(f"usual-{name}-{now}", None, limit, now, SECOND, 8, any_class=True)
