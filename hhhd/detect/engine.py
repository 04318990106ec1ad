"""Several detectors on one source. Both replay and the daemon drive this."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import count, groupby
from operator import attrgetter

from hhhd.counting import Focus, Interval, Placement, SampledPacket, SampleRequest, Scope
from hhhd.detect.attackers.finder import AttackerFinder, Victim
from hhhd.detect.detector import Detector
from hhhd.detect.events import ClearReason, Event, Hitter, PrefixEvent
from hhhd.detect.follow_up import FollowUp, Keep
from hhhd.detect.incidents.events import Incident, IncidentEvent, Measurement
from hhhd.detect.incidents.ingress import Ingress, with_ingress
from hhhd.detect.incidents.settings import IncidentSettings
from hhhd.detect.profile.settings import SamplingSettings
from hhhd.detect.sampling.sampler import Order, PacketSampler
from hhhd.detect.sampling.usual import UsualFeed
from hhhd.detect.times import LONG_AGO, NEVER
from hhhd.signature.usual import UsualTraffic

_DEFAULT_INCIDENTS = IncidentSettings()
_DEFAULT_SAMPLING = SamplingSettings()
_placement, _has_new_requests = attrgetter("counters.placement"), attrgetter("sampler.has_changed")
_key, _time = attrgetter("key"), attrgetter("time")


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
        """A `live` engine has more time than a replay, and spends more of it on sampling."""
        self.keep, self._live = keep, live
        self.plans_defences = False
        """Whether incidents also get plans for defences that keep state."""
        self.serves_mitigation = False
        """Whether incidents are followed closely, and searched for where they come from."""
        self.ingress: Ingress | None = None
        self.detectors: tuple[Detector, ...] = ()
        self.names: list[str] = []
        self.sample_requests: tuple[SampleRequest, ...] = ()
        """The same tuple until the requests change."""
        self.due = LONG_AGO
        """Until an interval ends at or after this, only a detector can have anything to say."""
        self._follow_ups: list[FollowUp] = []
        self._feeds: dict[Scope, UsualFeed] = {}
        """By a scope without its class."""
        self._orders: dict[str, Order] = {}
        """By the keys of their requests."""
        self._serials = count()
        self._finder = AttackerFinder(self._victims)
        self._latest: Interval | None = None
        self.reconfigure(detectors, incidents, sampling, 0)

    @property
    def scopes(self) -> list[Scope]:
        return [detector.settings.scope for detector in self.detectors]

    @property
    def placements(self) -> tuple[Placement, ...]:
        return tuple(map(_placement, self.detectors))

    @property
    def focus(self) -> Focus | None:
        return self._finder.focus

    @property
    def usual_traffic(self) -> dict[str, UsualTraffic]:
        """By the name and side of the first detector that uses each."""
        return {feed.name: feed.traffic for feed in self._feeds.values()}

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
        for key, run in groupby(packets, _key):
            if (order := self._orders.get(key)) and key in order.samples:
                order.samples[key] += run
                order.update_due()
                self.due = min(self.due, order.due)

    def observe(self, interval: Interval) -> list[Event]:
        self._latest = interval
        found = [
            detector.observe(interval, counts)
            for detector, counts in zip(self.detectors, interval.counts, strict=True)
        ]
        if not self.serves_mitigation:
            self._finder.cancel()
        elif result := self._finder.observe(interval):
            self._follow_ups[result.victim.detector].name_attackers(result)
            self.due = LONG_AGO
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
        self.detectors, self._follow_ups = tuple(detectors), []
        self._feeds = self._feeds_for(detectors)
        self.names = [detector.settings.name for detector in detectors]
        self._finder.cancel()
        newcomers = {}
        for position, detector in enumerate(detectors):
            scope = detector.settings.scope._replace(match=None)
            if not (follow_up := old.pop(detector, None)):
                usual = self._feeds[scope].traffic
                follow_up = FollowUp(detector, incidents, usual, self._serials, self._live)
                newcomers[detector.settings.name, scope.by] = [follow_up]
            follow_up.configure(incidents, sampling)
            follow_up.tracker.annotate = partial(self._with_ingress, position)
            self._follow_ups.append(follow_up)
        for scope, feed in self._feeds.items():
            feed.attach(self._samplers_in(scope) if sampling.packets else [])
        self._refresh_requests()

        events: list[Event] = []
        for detector, follow_up in old.items():
            follow_up.stop_sampling()
            heirs = newcomers.get((detector.settings.name, detector.settings.by), [])
            hitters = [event.hitter for event in detector.clear_all(time, "reconfigured")]
            events += _hand_over(hitters, follow_up.tracker.announced(), heirs, time)
        self.due = LONG_AGO
        return events

    def clear_all(self, time: int, reason: ClearReason) -> list[Event]:
        """End every alert and every incident."""
        self._finder.cancel()
        events = [event for each in self._follow_ups for event in each.clear_all(time, reason)]
        self._refresh_requests()
        return events

    def _follow_up(self, interval: Interval, found: list[list[PrefixEvent]]) -> list[Event]:
        events: list[Event] = []
        due = NEVER
        for follow_up, own in zip(self._follow_ups, found, strict=True):
            if own or interval.end >= (own_due := follow_up.due):
                follow_up.surroundings.plans_defences = self.plans_defences
                follow_up.surroundings.serves_mitigation = self.serves_mitigation
                events += follow_up.advance(interval, own, self.keep)
                own_due = follow_up.due
            due = min(due, own_due)
        self.due = due
        if any(map(_has_new_requests, self._follow_ups)):
            self._refresh_requests()
        events.sort(key=_time)
        return events

    def _refresh_requests(self) -> None:
        asked: list[tuple[SampleRequest, Order]] = []
        for position, each in enumerate(self._follow_ups):
            asked += each.sampler.requests(position)
            each.sampler.has_changed = False
        if (requests := tuple([request for request, _ in asked])) != self.sample_requests:
            self.sample_requests = requests
            self._orders = {request.key: order for request, order in asked}

    def _feeds_for(self, detectors: Sequence[Detector]) -> dict[Scope, UsualFeed]:
        """A feed also passes on by name, so that a change to `watch` does not lose its sample."""
        names: dict[Scope, str] = {}
        for settings in (detector.settings for detector in detectors):
            names.setdefault(settings.scope._replace(match=None), f"{settings.name}/{settings.by}")
        unused = {feed.name: feed for scope, feed in self._feeds.items() if scope not in names}
        feeds = {}
        for scope, name in names.items():
            feed = self._feeds.get(scope) or unused.get(name) or UsualFeed(scope.by, self._live)
            feed.name, feeds[scope] = name, feed
        return feeds

    def _samplers_in(self, scope: Scope) -> list[tuple[PacketSampler, bool]]:
        """Of the detectors that differ from the scope only in their class, and if they have one."""
        return [
            (each.sampler, own.match is not None)
            for each in self._follow_ups
            if (own := each.detector.settings.scope)._replace(match=None) == scope
        ]

    def _victims(self) -> Iterator[Victim]:
        for position, each in enumerate(self._follow_ups):
            settings = each.detector.settings
            for group in each.tracker.opened() if settings.by == "dst" else ():
                assert group.announced
                yield Victim(group.announced.id, group.cover, group.pps, position, settings)

    def _with_ingress(self, position: int, incident: Incident) -> Incident:
        if self.ingress is None:
            return incident
        return with_ingress(
            incident, self.ingress(position, incident.prefixes or (incident.prefix,))
        )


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
