"""Which of a detector's prefixes are being sampled, and when each sample is done."""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import count

from hhhd.counting import SECOND, SampledPacket
from hhhd.detect.events import Hitter, PrefixEvent
from hhhd.detect.profile.sample import Sample, study
from hhhd.detect.profile.settings import SamplingSettings
from hhhd.detect.settings import DetectorSettings
from hhhd.detect.take import NEVER, Take

MAX_OPEN_REQUESTS = 4
"""For each detector. Other prefixes wait their turn, the heaviest first."""
FULL_SAMPLES = 4
"""In a second, or in ten for a prefix near its threshold. The rest are a quarter of the size."""

_SHORT_WAIT = 3 * SECOND
_PLAINLY_HEAVY = 3
_SURGE = 2
"""A prefix is sampled again when its rate has grown by this factor."""


Result = tuple[Sample, list[SampledPacket]]


class Sampler:
    def __init__(self, detector: DetectorSettings, settings: SamplingSettings) -> None:
        self.settings = settings
        self._open: dict[str, tuple[Hitter, Take]] = {}
        """By the key of their request."""
        self._by = detector.by
        self._serial = count()
        self._active: dict[str, Hitter] = {}
        self._sampled_pps: dict[str, float] = {}
        self._waiting: dict[str, Hitter] = {}
        self._starts: deque[int] = deque(maxlen=FULL_SAMPLES)

    @property
    def takes(self) -> list[Take]:
        return [take for _, take in self._open.values()]

    @property
    def due(self) -> int:
        return min([take.due for _, take in self._open.values()], default=NEVER)

    def advance(self, now: int, events: Iterable[PrefixEvent]) -> list[Result]:
        """Gives the samples that are done, among them those of prefixes that have just cleared."""
        results: list[Result] = []
        for event in events:
            if event.event == "cleared":
                results += self._forget(event.id)
            else:
                self._consider(event.hitter)
        results += [self._end(take.key) for take in self.takes if take.due <= now]
        while self._waiting and len(self._open) < MAX_OPEN_REQUESTS:
            self._begin(max(self._waiting.values(), key=lambda hitter: hitter.residual_pps), now)
        return results

    def finish(self) -> list[Result]:
        """End every sample with what it has."""
        results = [self._end(key) for key in list(self._open)]
        results += [(study(hitter, self._by, (), ()), []) for hitter in self._waiting.values()]
        self._waiting.clear()
        return results

    def _consider(self, hitter: Hitter) -> None:
        self._active[hitter.id] = hitter
        before = self._sampled_pps.get(hitter.id)
        if self.settings.packets and (before is None or hitter.residual_pps > _SURGE * before):
            self._sampled_pps[hitter.id] = hitter.residual_pps
            self._waiting[hitter.id] = hitter

    def _forget(self, hitter_id: str) -> Iterator[Result]:
        self._active.pop(hitter_id, None)
        self._sampled_pps.pop(hitter_id, None)
        if hitter := self._waiting.pop(hitter_id, None):
            yield study(hitter, self._by, (), ()), []
        for key in [key for key, (each, _) in self._open.items() if each.id == hitter_id]:
            yield self._end(key)

    def _begin(self, hitter: Hitter, now: int) -> None:
        del self._waiting[hitter.id]
        limit = self.settings.packets
        span = SECOND if hitter.load >= _PLAINLY_HEAVY else 10 * SECOND
        if len(self._starts) == FULL_SAMPLES and now - self._starts[0] < span:
            limit = -(-limit // 4)
        else:
            self._starts.append(now)
        key = f"{hitter.id}-{next(self._serial)}"
        self._open[key] = hitter, Take(key, hitter.prefix, limit, now, _SHORT_WAIT)

    def _end(self, key: str) -> Result:
        hitter, take = self._open.pop(key)
        prefix, packets = hitter.prefix, take.packets[: take.limit]
        others = () if prefix.is_host else self._active.values()
        inner = [h.prefix for h in others if h.prefix != prefix and prefix.covers(h.prefix)]
        return study(hitter, self._by, packets, inner), packets
