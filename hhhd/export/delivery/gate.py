"""Decides what one output hears, so that every beginning it hears is followed by one end."""

import heapq
from collections.abc import Callable, Collection, Iterable

from hhhd.export.delivery.notice import Notice, Phase
from hhhd.export.delivery.outbox import Outbox
from hhhd.export.delivery.saved import SavedNotices
from hhhd.export.offlimits import overlaps, reserved
from hhhd.export.settings import Filter

_UNWANTED = "unwanted"


class _Queue:
    """The latest news of each subject that waits, heaviest first."""

    def __init__(self) -> None:
        self._notices: dict[str, Notice] = {}
        self._heap: list[tuple[float, str]] = []
        """It also holds rates that are out of date, until they are half of it."""

    def __bool__(self) -> bool:
        return bool(self._notices)

    def add(self, notice: Notice) -> None:
        self._notices[notice.id] = notice
        heapq.heappush(self._heap, (-notice.pps, notice.id))
        if len(self._heap) > 2 * len(self._notices):
            self._heap = sorted((-each.pps, each.id) for each in self._notices.values())

    def discard(self, subject: str) -> None:
        self._notices.pop(subject, None)

    def pop(self) -> Notice:
        while True:
            rank, subject = heapq.heappop(self._heap)
            if subject in self._notices and self._notices[subject].pps == -rank:
                return self._notices.pop(subject)


class Gate:
    """It goes by what the output has been told, not by the name of the event.

    So a prefix that was held back is announced as `detected` once it may be, and one that the
    filter comes to forbid is `cleared` for this output alone.
    """

    def __init__(
        self,
        saved: SavedNotices,
        outbox: Outbox,
        spared: Callable[[Notice, str], None],
        is_own: Callable[[Notice], bool],
    ) -> None:
        """`is_own` tells whether acting on a notice would shut out this host's own packets."""
        self._is_own = is_own
        self._filter: Filter | None = None
        self._saved = saved
        self._outbox = outbox
        self._spared = spared
        self._told: dict[str, Notice] = {}
        self._waiting = _Queue()
        """Allowed, but for the cap or a full outbox."""
        self._reported: set[str] = set()
        """Those already counted as spared."""

    @property
    def told(self) -> Collection[Notice]:
        """What the output has heard begin, or will, and is owed the end of."""
        return self._told.values()

    def load(self, alive: Collection[str], now: int) -> None:
        """Read what the output was told before a restart, and end what did not survive it."""
        self._told = self._saved.load()
        for notice in [notice for notice in self.told if notice.id not in alive]:
            self._end(notice.as_end(now, "not_confirmed"))

    def refilter(self, rules: Filter | None, active: Iterable[Notice], now: int) -> None:
        """Change the filter, where None passes nothing, and apply it to what is active."""
        self._filter = rules
        for notice in [notice for notice in self.told if self._obstacle(notice)]:
            self._end(notice.as_end(now, "reconfigured"))
        for notice in active:
            if notice.id not in self._told:
                self._consider(notice)
        self.admit_waiting()

    def offer(self, notice: Notice, now: int) -> None:
        told = self._told.get(notice.id)
        if notice.phase is Phase.SINGLE:
            if not self._obstacle(notice):
                self._outbox.add(notice)
        elif notice.phase is Phase.END:
            self._waiting.discard(notice.id)
            self._reported.discard(notice.id)
            if told:
                self._end(notice)
        elif told is None:
            self._consider(notice)
        elif notice.prefix != told.prefix and self._obstacle(notice):
            self._end(notice.as_end(now, "filtered"))
            self._consider(notice)
        elif notice.prefix != told.prefix:
            self._tell(notice.as_update(told.prefix))
        elif self._filter and self._filter.updates:
            self._outbox.add(notice.as_update(told.prefix))

    def admit_waiting(self) -> None:
        """Give any free places to the heaviest that wait for one."""
        while self._waiting and self._has_place():
            self._consider(self._waiting.pop())

    def _has_place(self) -> bool:
        return self._under_cap() and len(self._outbox) < self._outbox.capacity

    def _under_cap(self) -> bool:
        return self._filter is not None and len(self._told) < self._filter.max_active

    def _consider(self, notice: Notice) -> None:
        self._waiting.discard(notice.id)
        if reason := self._obstacle(notice):
            self._spare(notice, reason)
        elif not self._under_cap():
            self._spare(notice, "max_active")
            self._waiting.add(notice)
        elif not self._tell(notice.as_beginning()):
            self._waiting.add(notice)

    def _spare(self, notice: Notice, reason: str) -> None:
        if reason != _UNWANTED and notice.id not in self._reported:
            self._reported.add(notice.id)
            self._spared(notice, reason)

    def _tell(self, notice: Notice) -> bool:
        if not self._outbox.add(notice):
            return False
        self._told[notice.id] = notice
        self._saved.put(notice.id, notice)
        return True

    def _end(self, notice: Notice) -> None:
        self._outbox.add(notice.under(self._told.pop(notice.id).prefix))
        self._saved.delete(notice.id)

    def _obstacle(self, notice: Notice) -> str | None:
        if self._filter is None:
            return _UNWANTED
        reason = obstacle(self._filter, notice)
        if not reason and self._filter.acts and self._is_own(notice):
            return "off_limits"
        return reason


def obstacle(rules: Filter, notice: Notice) -> str | None:
    """Why a filter stops a notice, if it does: it is not wanted, or a guard forbids it."""
    prefix = notice.prefix
    subject = "incidents" if notice.is_incident else "prefixes"
    if (
        not (rules.mitigations if notice.is_mitigation else rules.events in ("all", subject))
        or (rules.detectors and notice.detector and notice.detector not in rules.detectors)
        or (rules.networks and not any(network.covers(prefix) for network in rules.networks))
    ):
        return _UNWANTED
    if notice.is_mitigation:
        return None
    if prefix.length < (rules.min_prefix if prefix.version == 4 else rules.min_prefix6):
        return "min_prefix"
    if overlaps(prefix, rules.never_touch):
        return "never_touch"
    if rules.acts and reserved(prefix):
        return "off_limits"
    if rules.acts and notice.learning:
        return "learning"
    return None
