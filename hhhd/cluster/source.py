"""The sensors of one kind of input, as one `LiveSource`. It has no socket of its own.

An interval is summed as soon as every sensor that keeps up has reported it. Packet sensors count as
time passes, so a placement starts far enough ahead to reach them all. Flow sensors count behind the
clock, so the detector can allow them one interval at a time.

When a prefix turns out to be heavy where the reports were abridged, the reports are *recalled*: the
interval waits for one round trip, until the same reports have come in full.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from hhhd.cluster import wire
from hhhd.cluster.ingress import Shares
from hhhd.cluster.planner import PlanSender, Send
from hhhd.cluster.roster import KnownSensor, SensorRoster
from hhhd.cluster.sampling import Sampling
from hhhd.cluster.sensor import HEARTBEAT
from hhhd.cluster.summing import Sum, Summer
from hhhd.counting import SECOND, Focus, Interval, Placement, SampledPacket, SampleRequest
from hhhd.detect.settings import Threshold
from hhhd.ingest.source import SourceHealth
from hhhd.prefix import Prefix

_GRACE = SECOND // 10
"""A packet sensor may be this much later than twice its usual delay."""
_FLOW_TIMEOUT = 6 * HEARTBEAT
"""A flow sensor that makes no progress is waited for this long."""
_REVIEW = SECOND // 4
_MAX_WAITING_BYTES = 64 << 20
"""The limit on reports that wait to be summed. Each sensor has an equal part of it."""
_REPORT_OVERHEAD = 1024


class _Waiting(NamedTuple):
    since: int
    reports: dict[KnownSensor, wire.SensorReport]


class ClusterSource:
    def __init__(
        self,
        roster: SensorRoster,
        term: int,
        assignment: wire.Assignment,
        floors: Sequence[Threshold],
        send: Send,
        clock: Callable[[], int],
    ) -> None:
        """`clock` gives Unix time, by which sensors number their intervals."""
        self.interval = assignment.interval
        self._roster, self._clock = roster, clock
        self._trails = roster.kind == "flows"
        self._planner = PlanSender(term, assignment, send)
        self._summer = Summer(roster, self._planner, assignment, floors)
        self._sampling = Sampling(self._summer)
        self._is_open = False
        self._next: int | None = None
        """The number of the next interval to sum."""
        self._epoch = 0
        self._waiting: dict[int, _Waiting] = {}
        self._waiting_bytes: Counter[KnownSensor] = Counter()
        self._reviewed = self._recalled_at = 0

    def open(self) -> None:
        self._is_open = True
        self._forget_progress()

    def close(self) -> None:
        self._is_open = False

    def place(self, placements: Sequence[Placement]) -> None:
        if not self._is_open:
            self._planner.begin(placements)
        elif any(a is not b for a, b in zip(placements, self._planner.placements, strict=True)):
            now = self._clock()
            start = self._first_to_reach(now)
            lead = start - (self._next or start)
            self._summer.cuts.place(self._planner.placements, placements, lead)
            self._planner.move(placements, start, now)

    def focus(self, focus: Focus | None) -> None:
        """Sensors cannot be asked for this, so no interval of theirs has `focused` counts."""

    def sample(self, requests: Sequence[SampleRequest]) -> None:
        if self._sampling.request(requests, sum(m.up for m in self._roster.members.values())):
            self._planner.request(list(self._sampling.requests.values()), self._clock())

    def take_samples(self) -> list[SampledPacket]:
        return self._sampling.take()

    def health(self) -> list[SourceHealth]:
        return list(self._roster.health(self._clock()))

    def ingress(self, detector: int, prefixes: Sequence[Prefix]) -> Shares:
        """Return each sensor's share of the recent traffic of these prefixes."""
        return self._summer.shares(detector, prefixes)

    def receive(self, name: str, data: bytes) -> bool:
        """Take a sensor's message. Return whether it is worth calling `read` at once."""
        now = self._clock()
        match self._roster.admit(name, data, now):
            case (member, wire.Heartbeat() as heartbeat):
                self._take_heartbeat(member, heartbeat, now)
            case (member, wire.SensorReport() as report) if report.term == self._planner.term:
                self._take_report(member, report, now)
        waiting = None if self._next is None else self._waiting.get(self._next)
        return bool(self._waiting) and not (waiting and any(self._stragglers()))

    def read(self, now: int) -> Interval | None:
        """This source goes by its own clock, and ignores `now`."""
        now = self._clock()
        if self._summer.cuts.is_due:
            self._planner.divide(self._summer.cuts.cut, now)
        self._planner.repeat(now)
        if abs(now - self._reviewed) > _REVIEW:
            self._reviewed = now
            self._roster.review(now)
        if self._next is None:
            return None
        if self._trails:
            ahead = 2 * self._notice() // self.interval
            _, allowed = self._planner.open_intervals or (0, 0)
            self._planner.allow(self._next, max(self._next + ahead, allowed), now)

        members = self._roster.members.values()
        frontier = max((member.reached for member in members), default=0) // self.interval
        first = min(self._waiting, default=frontier)
        if frontier <= self._next:
            return None
        for member in self._stragglers():
            if now < self._deadline(member, self._waiting.get(first)):
                return None
            member.awaited = False
        if first > self._next:  # No sensor has reported the intervals up to there.
            passed = (member.reached // self.interval for member in members if member.awaited)
            return self._advance(min([first, *passed]), self._summer.nothing())
        if (summed := self._add_up(first, now)) is None:
            return None
        for member, report in self._waiting.pop(first).reports.items():
            self._waiting_bytes[member] -= _weight(report)
        return self._advance(first + 1, summed)

    def _add_up(self, index: int, now: int) -> Sum | None:
        """Return the sum of an interval, or None while its reports are recalled."""
        reports = self._waiting[index].reports
        if index in self._planner.recalled:
            owing = [member for member, report in reports.items() if _is_abridged(report)]
            if owing and now < self._recalled_at + self._notice() + max(map(self._timeout, owing)):
                return None
            for member in owing:
                member.reject("late", "it did not come in full when it was recalled")
            reports = {member: report for member, report in reports.items() if member not in owing}
        summed = self._summer.add_up(reports, now)
        if summed is None:  # Reports stay in full until a finer cut can have reached the sensors.
            stop = self._first_to_reach(now) + (2 * self._notice() + _GRACE) // self.interval
            self._planner.recall(range(index, max(stop, index + 1)), now)
            self._recalled_at = now
        return summed

    def _advance(self, end: int, summed: Sum) -> Interval:
        assert self._next is not None
        start, stop = (index * self.interval - self._epoch for index in (self._next, end))
        self._next = end
        return Interval(start, stop, epoch=self._epoch, **summed._asdict())

    def _stragglers(self) -> Iterator[KnownSensor]:
        """Yield the sensors that the next interval still waits for."""
        assert self._next is not None
        end = (self._next + 1) * self.interval
        return (m for m in self._roster.members.values() if m.awaited and m.reached < end)

    def _deadline(self, member: KnownSensor, waiting: _Waiting | None) -> int:
        """The wait also runs from the first report, in case the detector itself was held up."""
        assert self._next is not None
        others = waiting.since if waiting else member.progressed
        if self._trails:
            return max(member.progressed, others) + self._timeout(member)
        return max((self._next + 1) * self.interval + self._timeout(member), others + _GRACE)

    def _timeout(self, member: KnownSensor) -> int:
        if self._trails:
            return _FLOW_TIMEOUT
        return min(2 * member.delay + _GRACE, self._roster.settings.max_delay)

    def _notice(self) -> int:
        members = self._roster.members.values()
        notices = (m.heartbeat.notice for m in members if m.awaited and m.heartbeat)
        return min(max(notices, default=0), self._roster.settings.max_delay)

    def _first_to_reach(self, now: int) -> int:
        """Return the first interval for which a placement sent now reaches every sensor in time."""
        if not self._trails:
            return (now + self._notice()) // self.interval + 1
        _, allowed = self._planner.open_intervals or (0, 0)
        reached = max((member.reached for member in self._roster.members.values()), default=0)
        return max(allowed + 1, reached // self.interval)

    def _take_heartbeat(self, member: KnownSensor, heartbeat: wire.Heartbeat, now: int) -> None:
        if heartbeat.term != self._planner.term:
            self._planner.send_keyframe(member.name, now)
        elif heartbeat.reached is None:
            member.awaited = False
        else:
            self._note_progress(member, heartbeat.reached, now)

    def _take_report(self, member: KnownSensor, report: wire.SensorReport, now: int) -> None:
        index, end = report.index, (report.index + 1) * self.interval
        self._follow_clock_step(index, now)
        waiting = self._waiting.get(index)
        earlier = waiting.reports.get(member) if waiting else None
        if earlier and _is_abridged(earlier) and not _is_abridged(report):
            return self._keep(member, report, now)
        if earlier if waiting else end == member.reached:
            return member.reject("repeated", f"it has reported interval {index} before")
        if not self._note_progress(member, index, now):
            return member.reject("early", "its interval has not ended yet, by the detector's clock")
        member.note_delay(now - end)
        if report.samples:
            self._sampling.offer(member, report.samples)
        if self._next is None:
            self._next = index
        if index < self._next:
            return member.reject("late", "its interval has been summed without it")
        return self._keep(member, report, now)

    def _keep(self, member: KnownSensor, report: wire.SensorReport, now: int) -> None:
        if self._waiting_bytes[member] * len(self._roster.members) > _MAX_WAITING_BYTES:
            return member.reject("backlog", "too many of its reports are waiting")
        reports = self._waiting.setdefault(report.index, _Waiting(now, {})).reports
        if member in reports:
            self._waiting_bytes[member] -= _weight(reports[member])
        self._waiting_bytes[member] += _weight(report)
        reports[member] = replace(report, samples=b"")
        return None

    def _note_progress(self, member: KnownSensor, index: int, now: int) -> bool:
        """Note how far a sensor has counted. Return False if that lies in the future."""
        end, max_delay = (index + 1) * self.interval, self._roster.settings.max_delay
        if end > now + max_delay:
            return False
        if end > member.reached:
            member.reached, member.progressed = end, now
            member.awaited |= self._trails or now - end <= max_delay
        return True

    def _follow_clock_step(self, index: int, now: int) -> None:
        """When the clocks have been set back, number the intervals anew with no step in time."""
        max_delay = self._roster.settings.max_delay
        if self._next is None or self._next * self.interval <= now + 2 * max_delay:
            return
        if self._trails or abs(now - (index + 1) * self.interval) <= max_delay:
            self._epoch += (index - self._next) * self.interval
            self._next, self._planner.open_intervals = index, None
            self._forget_progress()

    def _forget_progress(self) -> None:
        self._waiting.clear()
        self._waiting_bytes.clear()
        for member in self._roster.members.values():
            member.awaited, member.reached = False, 0


def _is_abridged(report: wire.SensorReport) -> bool:
    return report.abridged_by is not None


def _weight(report: wire.SensorReport) -> int:
    return len(report.cells) + _REPORT_OVERHEAD
