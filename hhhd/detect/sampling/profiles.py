"""Which of a detector's prefixes are sampled for their profiles."""

from collections import deque
from collections.abc import Iterable
from functools import partial

from hhhd.counting import SECOND, SampledPacket, Side
from hhhd.detect.events import Hitter, PrefixEvent
from hhhd.detect.profile.sample import Sample, study
from hhhd.detect.sampling.sampler import Order, PacketSampler

_FULL_SAMPLES = 4
"""In a second, or in ten for a prefix near its threshold. The rest are a quarter of the size."""
_WAIT = 3 * SECOND
_PLAINLY_HEAVY = 3
_SURGE = 2
"""A prefix is sampled again when its rate has grown by this factor."""

Profiled = tuple[Sample, list[SampledPacket]]


class Profiler:
    def __init__(self, sampler: PacketSampler, by: Side) -> None:
        self._sampler, self._by = sampler, by
        self._sampled: dict[str, Hitter] = {}
        """Each detected prefix as it was when its latest sample was ordered."""
        self._orders: dict[str, Order] = {}
        self._full_samples: deque[int] = deque(maxlen=_FULL_SAMPLES)
        """When the latest were ordered."""
        self._done: list[Profiled] = []

    def observe(self, events: Iterable[PrefixEvent], packets: int) -> None:
        """Orders up to `packets` for each new prefix. One that clears gets its profile now."""
        for event in sorted(events, key=lambda event: (event.event == "cleared", -_pps(event))):
            before = self._sampled.get(event.id)
            if event.event == "cleared":
                if order := self._orders.get(event.id):
                    self._sampler.cut_short(order)
                self._sampled.pop(event.id, None)
            elif packets and (before is None or _pps(event) > _SURGE * before.residual_pps):
                self._order(event.hitter, packets)

    def take(self) -> list[Profiled]:
        done, self._done = self._done, []
        return done

    def finish(self) -> None:
        """Ends every sample with what it has."""
        for order in list(self._orders.values()):
            self._sampler.cut_short(order)

    def _order(self, hitter: Hitter, limit: int) -> None:
        now, recent = self._sampler.now, self._full_samples
        span = SECOND if hitter.load >= _PLAINLY_HEAVY else 10 * SECOND
        if len(recent) == _FULL_SAMPLES and now - recent[0] < span:
            limit = -(-limit // 4)
        else:
            recent.append(now)
        self._sampled[hitter.id] = hitter
        self._sampler.cancel(self._orders.get(hitter.id))
        order = Order(
            "profile", hitter.id, hitter.prefix, limit, partial(self._study, hitter), _WAIT
        )
        order.priority = hitter.residual_pps
        self._orders[hitter.id] = self._sampler.place(order)

    def _study(self, hitter: Hitter, order: Order) -> None:
        del self._orders[hitter.id]
        prefix = hitter.prefix
        others = () if prefix.is_host else self._sampled.values()
        inner = [h.prefix for h in others if h.prefix != prefix and prefix.covers(h.prefix)]
        self._done.append((study(hitter, self._by, order.packets, inner), order.packets))


def _pps(event: PrefixEvent) -> float:
    return event.hitter.residual_pps
