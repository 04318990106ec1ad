"""The sensors that a detector knows of: who they are, and how their links and clocks are."""

import logging
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from hhhd.cluster import wire
from hhhd.cluster.rejects import Rejects
from hhhd.cluster.sensor import HEARTBEAT
from hhhd.cluster.settings import ClusterSettings, is_name
from hhhd.counting import SECOND
from hhhd.export.snapshot import SensorStatus
from hhhd.ingest.source import SourceHealth
from hhhd.units import format_duration, printable

UNNAMED = "(others)"
"""This name stands for senders with an impossible name, and for those over the limit."""

_SILENT = 3 * HEARTBEAT
"""A sensor that is silent for this long is gone, and another process may take its name."""
_JOINING = 2 * SECOND
"""Once a sensor has announced itself, its counts are expected for this long."""
_ROUND_TRIPS = 16
_DELAY_DECAY = 0.99

log = logging.getLogger(__name__)


@dataclass(slots=True, eq=False)
class KnownSensor:
    """Times are Unix time, on the detector's clock."""

    name: str
    heard: int = 0
    process: int | None = None
    heartbeat: wire.Heartbeat | None = None
    awaited: bool = False
    """Whether intervals wait for it. After it misses one, they do not until it is on time again."""
    reached: int = 0
    """The end of the latest interval that it has counted."""
    progressed: int = 0
    """When `reached` last grew."""
    delay: int = 0
    """The longest recent time from the end of an interval to its report."""
    expected_for: int = 0
    """Sums that lack it are incomplete until this much more time has been summed."""
    summed: int = 0
    """When its counts were last in a sum."""
    up: bool = False
    pps: float = 0.0
    intervals: int = 0
    missed: int = 0
    received_bytes: int = 0
    skewed: bool = False
    rejects: Rejects = field(default_factory=Rejects)
    clock_readings: deque[tuple[int, int]] = field(
        default_factory=lambda: deque(maxlen=_ROUND_TRIPS)
    )
    """Recent round trips, each with the skew that it showed. The shortest is the most accurate."""

    def reject(self, reason: str, detail: str) -> None:
        self.rejects.add(f"the sensor {self.name}", reason, detail)

    def note_delay(self, delay: int) -> None:
        self.delay = max(delay, int(self.delay * _DELAY_DECAY))


class SensorRoster:
    """The sensors of one kind of input. It is kept across reloads and changes of leader."""

    def __init__(self, kind: str, settings: ClusterSettings) -> None:
        self.kind = kind
        self.settings = settings
        self.members: dict[str, KnownSensor] = {}
        self._others = KnownSensor(UNNAMED)

    def expected(self) -> list[str]:
        return sorted(name for name, member in self.members.items() if member.expected_for > 0)

    def expect(self, names: Iterable[str]) -> None:
        """Expect the sensors that the last leader knew of, so that no sum is whole without them."""
        for member in self.members.values():
            member.expected_for = min(member.expected_for, _JOINING)
        for name in names:
            member = self.members.setdefault(name, KnownSensor(name))
            member.expected_for = self.settings.forget_after

    def admit(
        self, name: str, data: bytes, now: int
    ) -> tuple[KnownSensor, wire.SensorReport | wire.Heartbeat] | None:
        """Decode a message. If it cannot be used, count the reason and return None."""
        member = self.members.get(name) or self._enrol(name)
        if member is None:
            return None
        member.received_bytes += len(data)
        try:
            message = wire.decode(data)
            if isinstance(message, wire.SensorPlan):
                raise wire.WireError("it is a plan")
        except wire.WireError as error:
            member.reject(error.reason, str(error))
            member.heard = now if member.process is None else member.heard
            return None
        if message.process != member.process:
            if member.process is not None and abs(now - member.heard) < _SILENT:
                member.reject("duplicate_name", "another sensor has that name, or has just left")
                return None
            member.process = message.process
            member.expected_for = max(member.expected_for, _JOINING)
            member.clock_readings.clear()
        member.heard = now
        if isinstance(message, wire.Heartbeat):
            member.heartbeat = message
            self._read_clock(member, message, now)
        return member, message

    def note_summed(self, member: KnownSensor, pps: float, now: int) -> None:
        if not member.up:
            log.info("the sensor %s is counting %s", member.name, self.kind)
        member.up, member.summed, member.pps = True, now, pps
        member.intervals += 1
        member.expected_for = self.settings.forget_after

    def note_missed(self, member: KnownSensor, length: int) -> None:
        """A sensor is forgotten only after time that other sensors have counted without it."""
        member.missed += 1
        member.expected_for -= length
        if member.expected_for <= 0 and member.intervals:
            log.warning("going on without the sensor %s: alerts can clear again", member.name)

    def review(self, now: int) -> None:
        for name, member in list(self.members.items()):
            # Flow sensors may go unsummed for long, while the slowest of them is waited for.
            last = member.heard if self.kind == "flows" and member.awaited else member.summed
            if member.up and now - last > _SILENT:
                member.up, member.pps = False, 0.0
                log.warning("the sensor %s is missing: %s", name, self._trouble(member, now))
            if member.expected_for <= 0 and now - member.heard > self.settings.forget_after:
                del self.members[name]

    def status(self, now: int) -> Iterator[SensorStatus]:
        self.review(now)
        others = [self._others] if self._others.rejects else []
        for member in sorted(self.members.values(), key=lambda member: member.name) + others:
            round_trip, skew = min(member.clock_readings, default=(0, 0))
            yield SensorStatus(
                member.name,
                self.kind,
                member.up,
                "" if member.up else self._trouble(member, now),
                printable(member.heartbeat.version) if member.heartbeat else "",
                round(member.pps, 3),
                member.delay / SECOND,
                round_trip / SECOND,
                skew / SECOND,
                member.skewed,
                member.intervals,
                member.missed,
                member.received_bytes,
                dict(member.rejects),
            )

    def health(self, now: int) -> Iterator[SourceHealth]:
        """Yield the health of each source of each sensor."""
        for member in self.members.values():
            is_silent = now - member.heard > _SILENT
            sources = member.heartbeat.sources if member.heartbeat else ()
            for name, source in {printable(source.name): source for source in sources}.items():
                yield SourceHealth(
                    f"{member.name}/{name}",
                    printable(source.method),
                    source.up and not is_silent,
                    "its sensor is silent" if is_silent else printable(source.detail),
                    source.ipv4,
                    source.ipv6,
                    source.bytes,
                    source.dropped,
                    Counter(source.skipped),
                )

    def _enrol(self, name: str) -> KnownSensor | None:
        if not is_name(name):
            self._others.reject("malformed", f"no sensor can be called {name[:80]!r}")
            return None
        if len(self.members) >= wire.MAX_SENSORS:
            spare = [member for member in self.members.values() if member.expected_for <= 0]
            if not spare:
                self._others.reject("too_many", f"{name} comes after {wire.MAX_SENSORS} others")
                return None
            del self.members[min(spare, key=lambda member: member.heard).name]
        self.members[name] = KnownSensor(name)
        return self.members[name]

    def _read_clock(self, member: KnownSensor, heartbeat: wire.Heartbeat, now: int) -> None:
        """Measure the skew as NTP does, from when a plan and its answer were sent and received."""
        if heartbeat.echo is None:
            return
        out, back = heartbeat.echo[1] - heartbeat.echo[0], now - heartbeat.sent
        member.clock_readings.append((max(out + back, 0), (out - back) // 2))
        round_trip, skew = min(member.clock_readings)
        was_skewed, member.skewed = (
            member.skewed,
            abs(skew) - round_trip // 2 > self.settings.max_skew,
        )
        if member.skewed and not was_skewed:
            log.warning("the sensor %s %s; run NTP on both", member.name, _describe_skew(skew))

    def _trouble(self, member: KnownSensor, now: int) -> str:
        if member.process is None:
            return "its messages cannot be read" if member.rejects else "not heard from yet"
        if now - member.heard > _SILENT or member.heartbeat is None:
            return f"silent for {(now - member.heard) / SECOND:.0f} s"
        if member.skewed:
            return f"it {_describe_skew(min(member.clock_readings)[1])}"
        if member.heartbeat.term is None:
            return "it has not taken its assignment"
        if member.heartbeat.reached is None:
            details = (source.detail for source in member.heartbeat.sources if not source.up)
            return printable(next(details, "")) or "it has nothing to count"
        return "its counts come too late"


def _describe_skew(skew: int) -> str:
    amount = format_duration(round(abs(skew), -6))
    return f"has a clock {amount} {'ahead of' if skew > 0 else 'behind'} the detector's"
