"""The one place where a detector's packets are asked for, within a budget of work.

Times are on the clock that never steps.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from math import inf
from typing import Literal

from hhhd.counting import SECOND, SampledPacket, SampleRequest
from hhhd.detect.times import LONG_AGO, NEVER
from hhhd.prefix import Prefix

MOST_AT_ONCE = 4
"""The orders of one purpose that can be open. The others wait, the most urgent first."""
BUDGET = 48 * 1024
"""The most work that can be saved up, in sampled packets. It is about a quarter of a second."""

_CONTEXT_WAIT = SECOND // 2

Purpose = Literal["usual", "usual_class", "profile", "signature"]


@dataclass(eq=False, slots=True)
class Order:
    """Asks for the next `limit` packets under a prefix, or anywhere in the detector's scope."""

    purpose: Purpose
    name: str
    """The keys of its requests begin with it."""
    prefix: Prefix | None
    limit: int
    deliver: Callable[["Order"], None]
    wait: int
    """After this long it is delivered as soon as it has `enough` packets."""
    enough: int = 32
    timeout: int = 60 * SECOND
    any_class: bool = False
    context: tuple[Prefix | None, ...] = ()
    """As many packets of any class are taken under each of these, at the same time."""
    not_before: int = LONG_AGO
    reserve: float = -inf
    """It waits while the share of the budget that is left is no more than this."""
    priority: float = 0.0
    """Among orders with the same reserve, the highest goes first."""
    began: int = NEVER
    due: int = NEVER
    """When it is to be delivered, unless more packets come first."""
    samples: dict[str, list[SampledPacket]] = field(default_factory=dict)
    """By the key of their request: its own packets, and then those of each context."""

    @property
    def packets(self) -> list[SampledPacket]:
        return next(iter(self.samples.values()), [])[: self.limit]

    def update_due(self) -> None:
        """Call it when packets have been added."""
        own, *contexts = self.samples.values()
        self.due = self._due(own, self.timeout)
        for packets in contexts:
            self.due = max(self.due, self._due(packets, _CONTEXT_WAIT))

    def _due(self, packets: list[SampledPacket], timeout: int) -> int:
        if len(packets) >= self.limit:
            return LONG_AGO
        return self.began + (min(self.wait, timeout) if len(packets) >= self.enough else timeout)


class PacketSampler:
    def __init__(self, serials: Iterator[int]) -> None:
        """`serials` is shared with the other detectors, to keep the keys of requests apart."""
        self.now = LONG_AGO
        self.interval = 0
        """The length of the latest interval."""
        self.has_changed = False
        """It is set when an order opens or closes. Whoever passes the requests on resets it."""
        self._serials = serials
        self._open: list[Order] = []
        self._waiting: dict[Order, None] = {}
        self._next_start = NEVER
        self._credit: float = BUDGET

    @property
    def due(self) -> int:
        """When `deliver` and `start` must be called next."""
        return min([self._next_start, *[order.due for order in self._open]])

    def requests(self, detector: int) -> Iterator[tuple[SampleRequest, Order]]:
        """Each open request for the source, and the order that its packets belong to."""
        for order in self._open:
            wanted = [(order.prefix, order.any_class), *((each, True) for each in order.context)]
            for key, (prefix, any_class) in zip(order.samples, wanted, strict=True):
                yield SampleRequest(key, detector, prefix, order.limit, any_class), order

    def place(self, order: Order) -> Order:
        self._waiting[order] = None
        self._next_start = min(self._next_start, order.not_before)
        return order

    def cancel(self, order: Order | None) -> None:
        if order in self._open:
            self._open.remove(order)
            self.has_changed = True
        elif order:
            self._waiting.pop(order, None)

    def cut_short(self, order: Order) -> None:
        """Delivers the order now, with whatever it has."""
        self.cancel(order)
        order.deliver(order)

    def spend(self, work: float) -> None:
        self._credit -= work

    def earn(self, work: float) -> None:
        self._credit = min(self._credit + work, BUDGET)

    def can_afford(self, reserve: float) -> bool:
        return self._credit > reserve * BUDGET

    def deliver(self, *purposes: Purpose) -> None:
        """Hands over the orders that are done."""
        for order in self._open.copy():
            if order.due <= self.now and order.purpose in purposes:
                self.cut_short(order)

    def start(self) -> None:
        """Opens the waiting orders that have a place. Those without one wait for the next call."""
        ready, reserve, self._next_start = [], self._credit / BUDGET, NEVER
        for order in self._waiting:
            if order.not_before > self.now:
                self._next_start = min(self._next_start, order.not_before)
            elif order.reserve < reserve:
                ready.append(order)
        if ready:
            self._open_in_turn(ready)

    def _open_in_turn(self, ready: list[Order]) -> None:
        taken = [order.purpose for order in self._open]
        full: set[Purpose] = set()
        for order in sorted(ready, key=_rank):
            if order.purpose in full:
                continue
            if taken.count(order.purpose) < MOST_AT_ONCE or self._displace_for(order):
                taken.append(order.purpose)
                self._begin(order)
            else:
                full.add(order.purpose)
        # A live source serves a detector's requests in turn, so a slow one would hold up the rest.
        if "usual_class" in taken and ("profile" in taken or "signature" in taken):
            self.cut_short(next(each for each in self._open if each.purpose == "usual_class"))

    def _displace_for(self, order: Order) -> bool:
        """Sends an open order back to wait, if it is of a less urgent sort."""
        last = max((each for each in self._open if each.purpose == order.purpose), key=_rank)
        if last.reserve <= order.reserve:
            return False
        self._open.remove(last)
        self._waiting[last] = None
        return True

    def _begin(self, order: Order) -> None:
        del self._waiting[order]
        # The time keeps the keys apart from those of an earlier leader, which sensors remember.
        keys = (f"{order.name}-{self.now:x}-{next(self._serials)}" for _ in (0, *order.context))
        order.began, order.samples = self.now, {key: [] for key in keys}
        order.update_due()
        self._open.append(order)
        self.has_changed = True


def _rank(order: Order) -> tuple[float, float]:
    return order.reserve, -order.priority
