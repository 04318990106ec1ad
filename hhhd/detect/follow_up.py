"""What follows one detector's events: profiles, incidents and signatures."""

from collections.abc import Callable, Sequence

from hhhd.counting import Counts, Interval, SampledPacket
from hhhd.detect.detector import Detector
from hhhd.detect.events import ClearReason, Event, Hitter, PrefixEvent
from hhhd.detect.incidents.settings import IncidentSettings
from hhhd.detect.incidents.tracker import Tracker
from hhhd.detect.profile.sampler import Result, Sampler
from hhhd.detect.profile.settings import SamplingSettings
from hhhd.detect.signatures.scheduler import LIVE_CREDIT, REPLAY_CREDIT, Scheduler
from hhhd.detect.take import Take
from hhhd.signature.usual import UsualTraffic

Keep = Callable[[Hitter, Sequence[SampledPacket]], None]
"""Is handed each finished sample."""


class FollowUp:
    def __init__(
        self,
        detector: Detector,
        incidents: IncidentSettings,
        sampling: SamplingSettings,
        usual: UsualTraffic,
        live: bool,
    ) -> None:
        self.detector = detector
        self.tracker = Tracker(detector, incidents)
        self._usual, self._income = usual, LIVE_CREDIT if live else REPLAY_CREDIT
        self._start_sampling(sampling)

    @property
    def takes(self) -> list[Take]:
        return self._profiles.takes + self._signatures.takes

    @property
    def due(self) -> int:
        """When `advance` must be called even if the detector has nothing to say."""
        signatures = self._signatures
        return min(self.tracker.due, self._profiles.due, signatures.due, signatures.takes_due)

    def configure(self, incidents: IncidentSettings, sampling: SamplingSettings) -> None:
        self.tracker.timing.settings = incidents
        if bool(sampling.packets) != bool(self._profiles.settings.packets):
            self._start_sampling(sampling)
        self._profiles.settings = sampling

    def advance(
        self, interval: Interval, counts: Counts, found: list[PrefixEvent], keep: Keep | None
    ) -> list[Event]:
        self.tracker.timing.follow(interval)
        events = self._with_profiles(self._profiles.advance(interval.end, found), found, keep)
        if found or interval.end >= self.tracker.due:
            self.tracker.advance(interval, counts, found)
        if self._profiles.settings.packets:
            self._signatures.advance()
        return events + self.tracker.take_events()

    def finish(self, time: int, keep: Keep | None) -> list[Event]:
        self.tracker.timing.end_at(time)
        events = self._with_profiles(self._profiles.finish(), (), keep)
        self._signatures.finish()
        self.tracker.finish()
        return events + self.tracker.take_events()

    def clear_all(self, time: int, reason: ClearReason) -> list[Event]:
        self.tracker.close_all(time, reason)
        self._start_sampling(self._profiles.settings)
        return [*self.detector.clear_all(time, reason), *self.tracker.take_events()]

    def _start_sampling(self, sampling: SamplingSettings) -> None:
        self._profiles = Sampler(self.detector.settings, sampling)
        self._signatures = Scheduler(
            self.detector.settings, self.tracker, self._usual, self._income
        )
        self.tracker.reshaped = True

    def _with_profiles(
        self, results: list[Result], found: Sequence[PrefixEvent], keep: Keep | None
    ) -> list[Event]:
        """Add an update for each sample. That of a prefix which has cleared comes just before."""
        samples = {sample.hitter.id: sample for sample, _ in results}
        for sample, packets in results:
            self.tracker.add_sample(sample)
            if keep and packets:
                keep(sample.hitter, packets)
        events: list[Event] = []
        for event in found:
            if event.event == "cleared" and (last := samples.pop(event.id, None)):
                events.append(PrefixEvent("updated", event.time, event.hitter, None, last.profile))
            events.append(event)
        time = self.tracker.timing.time
        for sample in samples.values():
            hitter = self.tracker.latest(sample.hitter)
            events.append(PrefixEvent("updated", time, hitter, None, sample.profile))
        return events
