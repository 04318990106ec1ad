"""A round of sampling: a few runs of an incident's packets, taken in quick succession."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hhhd.counting import SECOND
from hhhd.detect.incidents.group import AlertGroup
from hhhd.detect.incidents.merging import is_narrow
from hhhd.detect.sampling.sampler import Order
from hhhd.detect.sampling.surroundings import Surroundings
from hhhd.detect.times import LONG_AGO, NEVER
from hhhd.prefix import Prefix
from hhhd.signature.evidence import FEWEST_PACKETS, Present
from hhhd.signature.headers import HEADER, Table, join, outside
from hhhd.signature.table import tabulate

_RUN = 128
_FULL, _LONGEST, _MOST_RUNS = 1024, 2048, 16
"""A round is full with 1,024 packets. It may take twice as many while a verdict is provisional."""
_GAP = SECOND // 20
"""The least time from one run to the next. A single run shows only one moment."""
_NO_ROWS = np.zeros(0, HEADER)


class _Run(NamedTuple):
    packets: Table
    any_class: Table
    both_ways: Table


class Round:
    """`on_run` is called after each run. The round goes on only if `take_run` is called again."""

    def __init__(
        self, group: AlertGroup, surroundings: Surroundings, on_run: Callable[["Round"], None]
    ) -> None:
        self.began = surroundings.sampler.now
        self.runs: list[_Run] = []
        self._group, self._surroundings, self._on_run = group, surroundings, on_run
        self._order: Order | None = None
        self._next_run = LONG_AGO

    @property
    def has_begun(self) -> bool:
        """False while its first run waits for a place, or for the budget."""
        return bool(self.runs or (self._order and self._order.began != NEVER))

    @property
    def is_full(self) -> bool:
        return self._packets >= _FULL

    @property
    def is_longest(self) -> bool:
        return self._packets >= _LONGEST or len(self.runs) >= _MOST_RUNS

    @property
    def _packets(self) -> int:
        return sum(len(run.packets) for run in self.runs)

    def present(self, onset: int) -> Present:
        packets, any_class, both_ways = map(join, zip(*self.runs, strict=True))
        any_class = any_class if self._surroundings.settings.match else packets
        age = self._surroundings.tracker.timing.time - onset
        return Present(packets, any_class, both_ways, self._group.pps, age)

    def take_run(self, reserve: float, *, has_context: bool = True) -> None:
        """`reserve` is the share of the sampler's budget that it leaves to more urgent work."""
        group = self._group
        assert group.announced
        limit = min(max(self._packets, _RUN), 2 * _RUN)
        wait = SECOND // 2 if self.runs else SECOND // 10
        order = Order("signature", group.announced.id, group.cover, limit, self._deliver, wait)
        # Live, each context takes a turn from the class, so only every second run has it.
        if has_context and len(self.runs) % 2 == 0:
            order.context = self._context()
        order.not_before, order.reserve, order.priority = self._next_run, reserve, group.load
        self._order = self._surroundings.sampler.place(order)

    def cancel(self) -> None:
        self._surroundings.sampler.cancel(self._order)

    def cut_short(self) -> None:
        """Keeps what the run in progress has taken, and calls nobody."""
        self.cancel()
        if self._order:
            self._keep(self._order)

    def _context(self) -> tuple[Prefix | None, ...]:
        """What else is sampled: all of the prefix's traffic, and what it sends if that is seen."""
        settings, cover = self._surroundings.settings, self._group.cover
        context: list[Prefix | None] = [cover] if settings.match else []
        is_victim = settings.by == "dst" and is_narrow(cover)
        if is_victim and self._surroundings.usual.shows_replies(cover):
            context.append(None)
        return tuple(context)

    def _deliver(self, order: Order) -> None:
        if self._keep(order):
            self._next_run = order.began + _GAP
            self._on_run(self)
        else:
            # The traffic has paused, or belongs to incidents inside this one. Wait ever longer.
            now = self._surroundings.sampler.now
            self._next_run = now + max(now - self.began, _GAP)
            self.take_run(order.reserve, has_context=bool(order.context))

    def _keep(self, order: Order) -> bool:
        """Whether the run had enough packets of its own to be kept."""
        surroundings, self._order = self._surroundings, None
        surroundings.sampler.spend(sum(_RUN + len(each) for each in order.samples.values()))
        own, *others = [tabulate(packets) for packets in order.samples.values()] or [_NO_ROWS]
        context = dict(zip(order.context, others, strict=False))
        inner, by = surroundings.inside(self._group.cover), surroundings.settings.by
        if len(own := outside(own, by, inner)) < FEWEST_PACKETS:
            return False
        any_class = outside(context.get(order.prefix, _NO_ROWS), by, inner)
        self.runs.append(_Run(own, any_class, context.get(None, _NO_ROWS)))
        return True
