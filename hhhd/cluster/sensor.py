"""One input of a sensor: plans in, reports out. It has no socket and no clock of its own."""

import logging
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from msgspec.structs import replace

from hhhd import __version__
from hhhd.cluster import wire
from hhhd.cluster.cells import Cells, Layout
from hhhd.cluster.cut import Spans
from hhhd.cluster.placements import after_moves, scope_of
from hhhd.cluster.rejects import Rejects
from hhhd.cluster.sample_queue import MAX_WAITING, SampleQueue
from hhhd.cluster.wire import Assignment, Heartbeat, SensorPlan, SensorReport, WireError
from hhhd.counting import SECOND, Coverage, Interval, Placement, SampleRequest
from hhhd.errors import HhhdError
from hhhd.ingest.source import LiveSource, SourceHealth

HEARTBEAT = SECOND // 2
_ASK_AGAIN = SECOND // 10
"""A sensor that needs a keyframe asks for it this often."""
_ORPHANED = 15 * SECOND
"""After this long without a plan, the sensor assumes that nobody leads, and stops reporting."""
_OUT_OF_STEP = SECOND
"""If every plan seems old for this long, the latest plan that was followed had a wrong number."""
_REOPEN = 5 * SECOND
_PREPARATION = SECOND // 250
"""The time that it takes to put a placement in force."""
_TRANSITS, _SLOW_TRANSITS = 32, 2
"""The sensor asks for as much notice as its last 32 plans needed, apart from the slowest two."""
_MAX_REVISIONS = 1024
_SETTLING = SECOND // 500
"""A source is asked this often for an interval that has ended but is not yet ready."""
_WORTH_ABRIDGING = 1000
"""Cells that take fewer bytes than this are sent in full, so no recall can hold them up."""
_RECALLABLE = 4 * SECOND
"""The full form of an abridged report is kept for this long."""

log = logging.getLogger(__name__)


class Input(Protocol):
    """Makes the sources of one kind, whose intervals end at multiples of their length."""

    lookahead: int
    """How many intervals have begun to be counted when the one before them is read."""
    trails: bool
    """Whether it counts an interval some time after its end, and so can wait for a placement."""

    def open(self, assignment: Assignment, placements: Sequence[Placement]) -> LiveSource:
        """Close the source before, if any. Raises an `HhhdError`."""

    def hold(self, time: int | None) -> None:
        """Have a source that trails count nothing past this Unix time, for now."""


class _Revision(NamedTuple):
    number: int
    start: int
    placements: tuple[Placement, ...]


class Sensor:
    """Times are Unix time. `send` takes each message for the detector."""

    def __init__(self, name: str, process: int, feed: Input, send: Callable[[bytes], None]) -> None:
        self.rejects = Rejects()
        self.source: LiveSource | None = None
        self._name, self._process, self._input, self._send = name, process, feed, send
        self._assignment: Assignment | None = None
        self._packed_assignment = b""
        self._fault = ""
        self._reopen_at = 0
        self._plan: SensorPlan | None = None
        """The latest plan that was understood."""
        self._is_lost = True
        self._revisions: deque[_Revision] = deque(maxlen=_MAX_REVISIONS)
        self._requests: list[SampleRequest] = []
        self._samples = SampleQueue()
        self._spans: Spans | None = None
        self._in_full: deque[SensorReport] = deque()
        """The full forms of the reports that were sent abridged."""
        self._next: int | None = None
        """The number of the next interval that the source will give."""
        self._reached: int | None = None
        self._echo: tuple[int, int] | None = None
        self._heard = self._followed = self._spoke = 0
        self._transits: deque[int] = deque(maxlen=_TRANSITS)

    def start(self, assignment: Assignment) -> None:
        """Start counting before any detector has spoken, so that a bad input fails at once."""
        self._assignment = assignment
        self.source = self._input.open(assignment, [Placement()] * len(assignment.tasks))

    def is_led(self, now: int) -> bool:
        return self._plan is not None and abs(now - self._heard) < _ORPHANED

    def health(self) -> list[SourceHealth]:
        if self.source is None:
            return [SourceHealth("input", "none", up=False, detail=self._fault)]
        return self.source.health()

    def receive(self, data: bytes, now: int) -> None:
        try:
            plan = wire.decode(data, wire.MAX_PLAN_BYTES)
            if not isinstance(plan, SensorPlan):
                raise WireError("it is not a plan")
            self._follow(plan, now)
        except WireError as error:
            self.rejects.add("the detector", error.reason, str(error))
        self._steer(now)

    def step(self, now: int, source_time: int) -> int:
        """Report what has been counted up to `source_time`. Return how long to wait for more."""
        if self.source is None and abs(now - self._reopen_at) >= _REOPEN:
            self._open(now)
        self._steer(now)
        while self.source and (interval := self.source.read(source_time)):
            self._report(interval, self.source, now)
            self._steer(now)
        if abs(now - self._spoke) >= (_ASK_AGAIN if self._is_lost else HEARTBEAT):
            self._beat(now)
        if self._assignment is None or self._input.trails or self._next is None:
            return _ASK_AGAIN // 4
        length = self._assignment.interval
        overdue = now - (self._next + 1) * length
        return _SETTLING if 0 <= overdue < length else min(length - now % length, _ASK_AGAIN)

    def _follow(self, plan: SensorPlan, now: int) -> None:
        known = self._plan.sequence if self._plan and self._plan.term == plan.term else None
        if known is not None and plan.sequence <= known:
            if abs(now - self._followed) < _OUT_OF_STEP:
                if not plan.assignment:  # A keyframe may have been asked for twice.
                    self.rejects.add("the detector", "repeated", f"plan {plan.sequence} is old")
                return
            known = None
        self._echo, self._heard = (plan.sent, now), now
        self._transits.append(now - plan.sent)
        if not plan.assignment and plan.sequence - 1 != known:
            self._is_lost = True
            return

        # Nothing changes until the whole plan is known to be sound.
        is_reassigned = plan.assignment not in (b"", self._packed_assignment)
        assignment = _read_assignment(plan.assignment) if is_reassigned else self._assignment
        assert assignment
        tasks = assignment.tasks
        base = [Placement() for _ in tasks] if plan.assignment else self._revisions[-1].placements
        placements = after_moves(base, plan.moves, tasks)
        spans = Spans(Layout(assignment), plan.cut) if plan.cut else None
        if plan.requests is not None or plan.assignment:
            self._requests = [self._own_part(each, len(tasks)) for each in plan.requests or ()]

        if known is None or is_reassigned:
            self._revisions.clear()
            self._in_full = deque(maxlen=_RECALLABLE // assignment.interval + 1)
        if plan.assignment or plan.cut:
            self._spans = spans
        if plan.assignment or plan.moves:
            self._revisions.append(_Revision(plan.revision, plan.start, placements))
        self._plan, self._is_lost, self._followed = plan, False, now
        if is_reassigned:
            self._assignment, self._packed_assignment = assignment, plan.assignment
            self._open(now)
        if self.source:
            self.source.sample(self._requests)
        for report in [each for each in self._in_full if each.index in range(*plan.recalled)]:
            self._in_full.remove(report)
            self._send(wire.encode(report))

    def _own_part(self, request: wire.SplitRequest, detectors: int) -> SampleRequest:
        if request.detector >= detectors:
            raise WireError("it asks for the samples of no detector")
        limit = min(request.limits.get(self._name, request.limit), MAX_WAITING)
        prefix = request.network.prefix() if request.network else None
        return SampleRequest(request.key, request.detector, prefix, limit, request.any_class)

    def _open(self, now: int) -> None:
        assert self._assignment
        self.source = self._next = self._reached = None
        self._reopen_at = now
        try:
            self.source = self._input.open(self._assignment, self._revisions[-1].placements)
        except HhhdError as error:
            if str(error) != self._fault:
                log.error("%s; trying again", error)
            self._fault = str(error)
        else:
            self._fault = ""
            self.source.sample(self._requests)

    def _steer(self, now: int) -> None:
        """Give the source the placements of the first interval that it has not begun."""
        if not (self.source and self._revisions and self._plan and self._assignment):
            return
        index = self._next
        due = (
            r
            for r in reversed(self._revisions)
            if index and r.start <= index + self._input.lookahead
        )
        self.source.place(next(due, self._revisions[0]).placements)
        if self._reached is None or not self.is_led(now):
            self._input.hold(None)
        else:
            _, last = self._plan.open_intervals or (0, self._reached)
            self._input.hold((last + 1) * self._assignment.interval)

    def _report(self, interval: Interval, source: LiveSource, now: int) -> None:
        assert self._assignment
        length = self._assignment.interval
        start, end = interval.start + interval.epoch, interval.end + interval.epoch
        self._next = (end + length // 2) // length
        index = self._next - 1
        self._reached = None if interval.coverage is Coverage.VOID else index
        error = max(abs(start - index * length), abs(end - self._next * length))
        revision = self._counted_under([counts.placement for counts in interval.counts])
        if not self._plan or revision is None or self._reached is None or 2 * error > length:
            return
        first, _ = self._plan.open_intervals or (0, 0)
        self._samples.add(source.take_samples(), self._requests)
        if index >= first and self.is_led(now):
            layout = Layout(self._assignment)
            cells = layout.gather(interval.counts)
            report = SensorReport(
                self._process,
                self._plan.term,
                index,
                revision,
                tuple((each.packets, each.bytes, each.unjudged) for each in interval.counts),
                layout.pack(cells),
                interval.coverage is Coverage.LOSSY,
                interval.estimated,
                interval.weight,
                error,
            )
            report = self._abridged(report, layout, cells)
            self._send(wire.encode(replace(report, samples=self._samples.take(length))))

    def _abridged(self, report: SensorReport, layout: Layout, cells: Cells) -> SensorReport:
        assert self._plan
        is_recalled = report.index in range(*self._plan.recalled)
        if is_recalled or not self._spans or len(report.cells) < _WORTH_ABRIDGING:
            return report
        self._in_full.append(report)
        packed = layout.pack(self._spans.abridge(cells, report.index))
        return replace(report, cells=packed, abridged_by=self._plan.sequence)

    def _counted_under(self, placements: Sequence[Placement]) -> int | None:
        """Return the number of the revision with these placements, and forget the older ones."""
        for position, revision in enumerate(self._revisions):
            if all(a is b for a, b in zip(revision.placements, placements, strict=True)):
                for _ in range(position):
                    self._revisions.popleft()
                return revision.number
        return None

    def _beat(self, now: int) -> None:
        transit = min(sorted(self._transits)[-1 - _SLOW_TRANSITS :], default=0)
        heartbeat = Heartbeat(
            self._process,
            now,
            self._plan.term if self._plan and not self._is_lost else None,
            self._reached,
            self._echo,
            max(transit, 0) + _PREPARATION,
            __version__,
            tuple(map(_source, self.health()[: wire.MAX_SOURCES])),
        )
        self._spoke, self._echo = now, None
        self._send(wire.encode(heartbeat))


def _read_assignment(packed: bytes) -> Assignment:
    assignment = wire.unpack(packed, Assignment)
    for task in assignment.tasks:
        scope_of(task)
    return assignment


def _source(health: SourceHealth) -> wire.InputHealth:
    name, detail = health.name[: wire.MAX_TEXT], health.detail[: wire.MAX_TEXT]
    totals = health.ipv4, health.ipv6, health.bytes, health.dropped
    return wire.InputHealth(name, health.method, health.up, detail, *totals, dict(health.skipped))
