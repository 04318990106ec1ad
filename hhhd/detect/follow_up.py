"""What follows one detector's events: profiles, incidents and signatures."""

from collections.abc import Callable, Iterator, Sequence

from hhhd.counting import SECOND, Interval, SampledPacket
from hhhd.detect.attackers.finder import Found
from hhhd.detect.detector import Detector
from hhhd.detect.events import ClearReason, Event, Hitter, PrefixEvent
from hhhd.detect.incidents.group import AlertGroup
from hhhd.detect.incidents.settings import IncidentSettings
from hhhd.detect.incidents.tracker import Tracker
from hhhd.detect.profile.settings import SamplingSettings
from hhhd.detect.sampling.investigation import Investigation
from hhhd.detect.sampling.profiles import Profiler
from hhhd.detect.sampling.sampler import PacketSampler
from hhhd.detect.sampling.surroundings import Surroundings
from hhhd.detect.times import LONG_AGO
from hhhd.prefix import Prefix
from hhhd.signature.usual import UsualTraffic

Keep = Callable[[Hitter, Sequence[SampledPacket]], None]
"""Is handed each finished sample."""

_LIVE_INCOME, _REPLAY_INCOME = 512, 8
"""The work that the sampler earns in each second, or each review if those are rarer. It is counted
in sampled packets. A replay earns less, because its seconds pass much faster."""
_INCOME_FOR_PACKET = 1 / 128
"""The incidents' own traffic earns some more, up to `_MOST_FOR_PACKETS` at each review."""
_MOST_FOR_PACKETS = 384
_INCOME_UNDER_ATTACK = 2048
"""This much more is earned at each review of what may be an attack, to follow its changes."""


class FollowUp:
    def __init__(
        self,
        detector: Detector,
        incidents: IncidentSettings,
        usual: UsualTraffic,
        serials: Iterator[int],
        live: bool,
    ) -> None:
        self.detector = detector
        self.tracker = Tracker(detector, incidents)
        self.sampler = PacketSampler(serials)
        self.surroundings = Surroundings(
            detector.settings, self.tracker, self.sampler, usual, self._incidents_inside
        )
        self._profiler = Profiler(self.sampler, detector.settings.by)
        self._investigations: dict[AlertGroup, Investigation] = {}
        self._packets = 0
        self._has_events = False
        self._income = _LIVE_INCOME if live else _REPLAY_INCOME

    @property
    def due(self) -> int:
        """When `advance` must be called even if the detector has nothing to say."""
        return LONG_AGO if self._has_events else min(self.tracker.due, self.sampler.due)

    def configure(self, incidents: IncidentSettings, sampling: SamplingSettings) -> None:
        self.tracker.timing.settings = incidents
        self._packets = sampling.packets
        if not sampling.packets:
            self.stop_sampling()

    def advance(
        self, interval: Interval, found: list[PrefixEvent], keep: Keep | None
    ) -> list[Event]:
        timing, sampler = self.tracker.timing, self.sampler
        timing.follow(interval)
        self._has_events = False
        sampler.earn(self._income * (interval.end - sampler.now) / timing.review_every)
        sampler.now, sampler.interval = interval.end, interval.end - interval.start
        if found:
            self._profiler.observe(found, self._packets)
        sampler.deliver("usual", "usual_class", "profile")
        events = self._with_profiles(found, keep)
        if found or interval.end >= self.tracker.due:
            self.tracker.advance(interval, found)
        if self._packets:
            self._follow_incidents()
        sampler.deliver("signature")
        sampler.start()
        return events + self.tracker.take_events()

    def name_attackers(self, found: Found) -> None:
        """Gives an incident the networks that it comes from, each with a rule if it is sampled."""
        for group in self.tracker.opened():
            if group.announced and group.announced.id == found.victim.incident:
                attackers = found.attackers
                if investigation := self._investigations.get(group):
                    attackers = tuple(map(investigation.signer.with_rule, attackers))
                self.tracker.name_attackers(group, attackers)
                self._has_events = True

    def finish(self, time: int, keep: Keep | None) -> list[Event]:
        self.tracker.timing.end_at(time)
        self._profiler.finish()
        events = self._with_profiles((), keep)
        for investigation in self._investigations.values():
            investigation.finish()
        self.tracker.finish()
        return events + self.tracker.take_events()

    def clear_all(self, time: int, reason: ClearReason) -> list[Event]:
        self.tracker.close_all(time, reason)
        self.stop_sampling()
        return [*self.detector.clear_all(time, reason), *self.tracker.take_events()]

    def stop_sampling(self) -> None:
        """Drops what is being sampled for alerts and incidents. Those still open begin anew."""
        self._profiler.finish()
        self._profiler = Profiler(self.sampler, self.detector.settings.by)
        for investigation in self._investigations.values():
            investigation.close()
        self._investigations, self.tracker.reshaped = {}, True

    def _follow_incidents(self) -> None:
        tracker, earlier = self.tracker, self._investigations
        if tracker.reshaped:
            tracker.reshaped = False
            self._investigations = {
                group: earlier.pop(group)
                if group in earlier
                else Investigation(group, self.surroundings)
                for group in tracker.opened()
            }
            for investigation in earlier.values():
                investigation.close()
            for investigation in self._investigations.values():
                investigation.follow_cover()
        if reviewed := tracker.reviewed:
            tracker.reviewed = []
            packets = sum(group.pps for group in reviewed) * tracker.timing.review_every / SECOND
            self.sampler.earn(min(_INCOME_FOR_PACKET * packets, _MOST_FOR_PACKETS))
            investigations = list(filter(None, map(self._investigations.get, reviewed)))
            if any(each.may_be_attack for each in investigations):
                self.sampler.earn(_INCOME_UNDER_ATTACK)
            for investigation in investigations:
                investigation.review()

    def _incidents_inside(self, prefix: Prefix) -> list[Prefix]:
        covers = () if prefix.is_host else (group.cover for group in self._investigations)
        return [cover for cover in covers if cover != prefix and prefix.covers(cover)]

    def _with_profiles(self, found: Sequence[PrefixEvent], keep: Keep | None) -> list[Event]:
        """Adds an update for each new profile. That of a prefix which clears comes just before."""
        if not (results := self._profiler.take()) and not found:
            return []
        samples = {sample.hitter.id: sample for sample, _ in results}
        for sample, packets in results:
            self.tracker.add_sample(sample)
            if keep and packets:
                keep(sample.hitter, packets)
        events: list[PrefixEvent] = []
        for event in found:
            if event.event == "cleared" and (last := samples.pop(event.id, None)):
                events.append(PrefixEvent("updated", event.time, event.hitter, None, last.profile))
            events.append(event)
        time = self.tracker.timing.time
        for sample in samples.values():
            hitter = self.tracker.latest(sample.hitter)
            events.append(PrefixEvent("updated", time, hitter, None, sample.profile))
        # A provisional range is only a member of its incident. It is no alert.
        return [event for event in events if not event.hitter.provisional]
