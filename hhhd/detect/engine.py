"""Several detectors on one source: what both replay and the daemon drive."""

from collections.abc import Iterable, Sequence
from functools import partial
from operator import attrgetter

from hhhd.counting import Interval, Placement, SampledPacket, SampleRequest, Scope
from hhhd.detect.detector import Detector
from hhhd.detect.events import ClearReason, Event, Hitter, PrefixEvent
from hhhd.detect.follow_up import FollowUp, Keep
from hhhd.detect.incidents.events import Incident, IncidentEvent, Measurement
from hhhd.detect.incidents.ingress import Ingress, with_sensors
from hhhd.detect.incidents.settings import IncidentSettings
from hhhd.detect.profile.settings import SamplingSettings
from hhhd.detect.signatures.background import BackgroundSampler
from hhhd.detect.take import LONG_AGO, NEVER, Take

_DEFAULT_INCIDENTS = IncidentSettings()
_DEFAULT_SAMPLING = SamplingSettings()
_placement = attrgetter("counters.placement")


class Engine:
    """Times in arguments are Unix time."""

    def __init__(
        self,
        detectors: Sequence[Detector],
        incidents: IncidentSettings = _DEFAULT_INCIDENTS,
        sampling: SamplingSettings = _DEFAULT_SAMPLING,
        keep: Keep | None = None,
        *,
        live: bool = False,
    ) -> None:
        """A `live` engine has time on its hands, and spends more of it on signatures."""
        self.keep, self._live = keep, live
        self.plans_defences = False
        """Whether incidents also get plans for defences that keep state."""
        self.ingress: Ingress | None = None
        self.detectors: tuple[Detector, ...] = ()
        self.names: list[str] = []
        self.sample_requests: tuple[SampleRequest, ...] = ()
        """The same tuple until the requests change."""
        self.due = LONG_AGO
        """Until an interval ends at or after this, only a detector can have anything to say."""
        self._follow_ups: list[FollowUp] = []
        self._backgrounds: dict[Scope, tuple[int, BackgroundSampler]] = {}
        """Detectors that differ only in their class share one. It samples through the first."""
        self._takes: dict[str, Take] = {}
        self._latest: Interval | None = None
        self.reconfigure(detectors, incidents, sampling, 0)

    @property
    def scopes(self) -> list[Scope]:
        return [detector.settings.scope for detector in self.detectors]

    @property
    def placements(self) -> tuple[Placement, ...]:
        return tuple(map(_placement, self.detectors))

    def incidents(self) -> list[Incident]:
        """Those that are open now."""
        return [each for f in self._follow_ups for each in f.tracker.incidents()]

    def measurements(self) -> list[Measurement]:
        return [each for f in self._follow_ups for each in f.tracker.measurements()]

    def outlines(self, fewest_members: int = 0, most: int | None = None) -> list[Incident]:
        """Their extent and rates as last reviewed: for each detector, the highest peaks first."""
        return [each for f in self._follow_ups for each in f.tracker.outlines(fewest_members, most)]

    def absorb(self, packets: Sequence[SampledPacket]) -> None:
        """Take sampled packets. The next `observe` or `finish` reports what they show."""
        if packets:
            takes = self._takes
            for packet in packets:
                if take := takes.get(packet.key):
                    take.packets.append(packet)
            self.due = min([self.due, *(take.due for take in takes.values())])

    def observe(self, interval: Interval) -> list[Event]:
        self._latest = interval
        found = [
            detector.observe(interval, counts)
            for detector, counts in zip(self.detectors, interval.counts, strict=True)
        ]
        return self._follow_up(interval, found) if interval.end >= self.due or any(found) else []

    def finish(self) -> list[Event]:
        """The updates still owed when the input ends. What is open stays open."""
        time = self._latest.end + self._latest.epoch if self._latest else 0
        events = [event for each in self._follow_ups for event in each.finish(time, self.keep)]
        self._refresh_requests()
        return events

    def restore(
        self, hitters: Iterable[Hitter], incidents: Iterable[Incident], time: int
    ) -> list[Event]:
        """Take over what was reported earlier. Call it before the first interval."""
        self.due = LONG_AGO
        return _hand_over(list(hitters), list(incidents), self._follow_ups, time)

    def reconfigure(
        self,
        detectors: Sequence[Detector],
        incidents: IncidentSettings,
        sampling: SamplingSettings,
        time: int,
    ) -> list[Event]:
        """A detector that stays keeps its state. A new one inherits by name and side."""
        old = {each.detector: each for each in self._follow_ups}
        old_samplers = {scope: sampler for scope, (_, sampler) in self._backgrounds.items()}
        self.detectors, self._follow_ups, self._backgrounds = tuple(detectors), [], {}
        self.names = [detector.settings.name for detector in detectors]
        newcomers = {}
        for position, detector in enumerate(detectors):
            scope = detector.settings.scope._replace(match=None)
            sampler = old_samplers.get(scope) or BackgroundSampler(scope.by)
            _, sampler = self._backgrounds.setdefault(scope, (position, sampler))
            if not (follow_up := old.pop(detector, None)):
                follow_up = FollowUp(detector, incidents, sampling, sampler.usual, self._live)
                newcomers[detector.settings.name, scope.by] = [follow_up]
            follow_up.configure(incidents, sampling)
            follow_up.tracker.annotate = partial(self._with_sensors, position)
            self._follow_ups.append(follow_up)
        if not sampling.packets:
            self._backgrounds = {}
        self._refresh_requests()

        events: list[Event] = []
        for detector, follow_up in old.items():
            heirs = newcomers.get((detector.settings.name, detector.settings.by), [])
            hitters = [event.hitter for event in detector.clear_all(time, "reconfigured")]
            events += _hand_over(hitters, follow_up.tracker.announced(), heirs, time)
        self.due = LONG_AGO
        return events

    def clear_all(self, time: int, reason: ClearReason) -> list[Event]:
        """End every alert and every incident."""
        events = [event for each in self._follow_ups for event in each.clear_all(time, reason)]
        self._refresh_requests()
        return events

    def _follow_up(self, interval: Interval, found: list[list[PrefixEvent]]) -> list[Event]:
        events: list[Event] = []
        due = NEVER
        for position, sampler in self._backgrounds.values():
            if interval.end >= sampler.due:
                sampler.advance(interval, str(position))
            due = min(due, sampler.due)
        for follow_up, counts, own in zip(self._follow_ups, interval.counts, found, strict=True):
            if own or interval.end >= (own_due := follow_up.due):
                events += follow_up.advance(interval, counts, own, self.keep)
                own_due = follow_up.due
            due = min(due, own_due)
        self.due = due
        self._refresh_requests()
        events.sort(key=attrgetter("time"))
        return events

    def _refresh_requests(self) -> None:
        takes = [(at, take) for at, each in enumerate(self._follow_ups) for take in each.takes]
        takes += [(at, each.take) for at, each in self._backgrounds.values() if each.take]
        requests = tuple(
            SampleRequest(take.key, position, take.prefix, take.limit, take.any_class)
            for position, take in takes
        )
        if requests != self.sample_requests:
            self.sample_requests = requests
            self._takes = {take.key: take for _, take in takes}

    def _with_sensors(self, position: int, incident: Incident) -> Incident:
        if self.ingress is None:
            return incident
        return with_sensors(incident, self.ingress(position, incident.prefixes))


def _hand_over(
    hitters: list[Hitter], incidents: list[Incident], heirs: Sequence[FollowUp], time: int
) -> list[Event]:
    """Give each alert to the heir of its detector's name, and end those that have none."""
    names = set()
    for heir in heirs:
        names.add(name := heir.detector.settings.name)
        own = [hitter for hitter in hitters if hitter.detector == name]
        heir.detector.restore(own)
        heir.tracker.restore(own, [incident for incident in incidents if incident.detector == name])
    events: list[Event] = [
        PrefixEvent("cleared", time, hitter, "reconfigured")
        for hitter in hitters
        if hitter.detector not in names
    ]
    return events + [
        IncidentEvent("incident_closed", time, incident, reason="reconfigured")
        for incident in incidents
        if incident.detector not in names
    ]
