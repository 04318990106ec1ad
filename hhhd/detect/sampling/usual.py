"""Keeps the sample of the usual traffic fed: quickly at first, and then by a trickle."""

from collections.abc import Sequence
from functools import partial

from hhhd.counting import SECOND, Side
from hhhd.detect.sampling.sampler import Order, PacketSampler
from hhhd.detect.settings import DEFAULT_INTERVAL
from hhhd.detect.times import LONG_AGO
from hhhd.signature.usual import UsualTraffic

_RUN, _LONGEST_RUN = 32, 256
"""Consecutive packets resemble each other, so only the first few long intervals get longer runs."""
_WARM = 2048
"""After this many packets it rests for as long as it samples. Rests grow with their cube."""
_LONGEST_REST, _LONGEST_LIVE_REST = 256, 64
"""As multiples of the time that the run took."""
_HEAVIEST = 8
"""The first seconds must not outweigh what follows, nor a few late packets all the others."""
_CLASS_RUNS = 128
"""A class is listened for as long as this many runs would take, which bounds the source's work."""
_LONGEST_CLASS_REST = 60 * SECOND


class UsualFeed:
    """Detectors that differ only in their class share one."""

    def __init__(self, by: Side, live: bool) -> None:
        self.name = ""
        """The name and side of the first of those detectors."""
        self.traffic = UsualTraffic(by)
        self._longest_rest = _LONGEST_LIVE_REST if live else _LONGEST_REST
        self._orders: dict[tuple[PacketSampler, bool], Order] = {}
        self._taken = 0
        self._run_time = 0
        """How long the latest run of all traffic took."""

    def attach(self, samplers: Sequence[tuple[PacketSampler, bool]]) -> None:
        """Takes each detector's sampler, and whether that detector has a class.

        All traffic is sampled through the first, and each class through its own detector.
        """
        for (sampler, _), order in self._orders.items():
            sampler.cancel(order)
        self._orders = {}
        for position, (sampler, has_class) in enumerate(samplers):
            if position == 0:
                self._order_run(sampler, LONG_AGO, _RUN)
            if has_class:
                self._order_class(sampler, LONG_AGO, 0)

    def _order_run(self, sampler: PacketSampler, not_before: int, limit: int) -> None:
        deliver = partial(self._add_run, sampler)
        order = Order("usual", "usual", None, limit, deliver, SECOND, enough=8, any_class=True)
        order.not_before = not_before
        self._orders[sampler, False] = sampler.place(order)

    def _add_run(self, sampler: PacketSampler, order: Order) -> None:
        run, rest = order.packets, min(self._taken**3 // _WARM**3, self._longest_rest)
        self._taken += len(run)
        self.traffic.add(run, min(1 + rest, _HEAVIEST))
        # The packets tell how long it took, since the interval may be one long lull.
        self._run_time = run[-1].time - run[0].time if run else order.timeout
        lasted = max(self._run_time if run else 0, min(sampler.interval, DEFAULT_INTERVAL))
        limit = _RUN if rest else min(_RUN * (1 + 4 * sampler.interval // SECOND), _LONGEST_RUN)
        self._order_run(sampler, sampler.now + rest * lasted, limit)

    def _order_class(self, sampler: PacketSampler, not_before: int, rest: int) -> None:
        time = min(_CLASS_RUNS * self._run_time, _LONGEST_CLASS_REST)
        deliver = partial(self._add_class, sampler, min(rest + SECOND, _LONGEST_CLASS_REST))
        order = Order("usual_class", "usual", None, _RUN, deliver, time, timeout=time)
        order.not_before = not_before
        self._orders[sampler, True] = sampler.place(order)

    def _add_class(self, sampler: PacketSampler, rest: int, order: Order) -> None:
        self.traffic.add_of_class(order.packets)
        self._order_class(sampler, sampler.now + rest, rest)
