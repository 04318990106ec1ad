"""A recording's way through the detectors, from its first interval to its summary."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from hhhd.cli.detections import Detections
from hhhd.cli.interrupt import UntilInterrupted
from hhhd.cli.narrator import Narrator
from hhhd.cli.recording import Recording
from hhhd.cli.signatures import SignedFloods
from hhhd.cli.summary import Summary
from hhhd.config.model import Config
from hhhd.counting import Interval
from hhhd.detect.detector import Detector
from hhhd.detect.engine import Engine
from hhhd.detect.events import Event
from hhhd.detect.settings import DEFAULT_INTERVAL, thresholds_of
from hhhd.flood import FloodChange, Floods
from hhhd.ingest.files.pacing import Pacing
from hhhd.ingest.files.replay import ReplaySource

if TYPE_CHECKING:
    from hhhd.export.mqtt.replay import ReplayPublisher
    from hhhd.export.web.report import Report
    from hhhd.ingest.flows.replay import FlowReplay
    from hhhd.mitigation.rehearsal import Rehearsal


class ReplayOptions(NamedTuple):
    as_json: bool
    top: int | None
    """Zero shows everything."""
    report: Path | None
    dry_run: bool


class Playback:
    def __init__(self, recording: Recording, config: Config, options: ReplayOptions) -> None:
        self._recording, self._config, self._options = recording, config, options
        detectors = [Detector(each, is_drawn=bool(options.report)) for each in recording.detectors]
        self._engine = engine = Engine(detectors, config.incidents, config.sampling)
        self._detections = Detections(detectors)
        self._floods = Floods()
        self._floods.configure({each.name: each.by for each in recording.detectors}, 0)
        self._narrator = Narrator(recording.detectors, config.names)
        self._signed = SignedFloods(recording.detectors, everything=options.top == 0)
        self._now = 0
        self._publisher: ReplayPublisher | None = None
        self._rehearsal: Rehearsal | None = None
        self._report: Report | None = None
        if options.dry_run and config.mitigation:
            from hhhd.mitigation import rehearsal

            self._rehearsal = rehearsal.Rehearsal(config.mitigation, self._floods, engine)
        if options.report:
            from hhhd.export.web import report

            self._report = report.Report(
                options.report, engine, recording.files, config.names, self._floods
            )
            self._report.open()
        self._needs_floods = bool(self._rehearsal or self._report or not options.as_json)

    def run(self) -> int:
        """Gives the exit status."""
        recording, engine = self._recording, self._engine
        source = replay_source(recording, self._config)
        if not isinstance(source, ReplaySource):
            engine.ingress = source.ingress
        with ExitStack() as stack:
            if mqtt := self._config.outputs.mqtt:
                from hhhd.export.mqtt import replay

                self._publisher = stack.enter_context(replay.ReplayPublisher(mqtt))
            stack.enter_context(recording.bar)
            source.place(engine.placements)
            for interval in (reading := UntilInterrupted(source.intervals(), recording.is_piped)):
                if samples := source.take_samples():
                    engine.absorb(samples)
                events = engine.observe(interval)
                source.place(engine.placements)
                source.sample(engine.sample_requests)
                source.focus(engine.focus)
                self._observe(interval, events)
            engine.absorb(source.take_samples())
            events = engine.finish()
            self._tell(events)
            recording.print_text(self._narrator.last_lines(self._now))

        summary = self._summarise(source, is_interrupted=reading.interrupted)
        if self._report:
            self._report.write(summary.as_json(), [*summary.notes(), *recording.warnings])
        status = recording.conclude(summary, self._options.as_json, self._options.top)
        if not self._options.as_json:
            recording.print_text(self._signed.lines(self._config.names))
            if self._rehearsal:
                recording.print_text(["", self._rehearsal.summary()])
        return status

    def _observe(self, interval: Interval, events: list[Event]) -> None:
        self._now = interval.end + interval.epoch
        self._detections.observe(interval)
        if events or self._floods.open or self._rehearsal:
            self._tell(events, interval)
        if self._report:
            self._report.observe(interval, events)
        self._recording.bar.tick()

    def _tell(self, events: list[Event], interval: Interval | None = None) -> list[FloodChange]:
        decisions: Sequence[Event] = ()
        if self._needs_floods:
            self._floods.observe(events)
            if interval:
                self._floods.count(interval, self._engine.names)
        if self._rehearsal:
            decisions = self._rehearsal.advance(events, self._now)
        changes = self._floods.take_changes()
        if self._report:
            self._report.follow(changes)
        if not self._options.as_json:
            self._print_text(events, changes, decisions)
        if events := [*events, *decisions]:
            self._detections.record(events)
            if self._options.as_json:
                self._recording.print_json(event.as_json() for event in events)
            if self._publisher:
                # A subscriber could take a rehearsed rule for one that it should act on.
                self._publisher.publish(events[: len(events) - len(decisions)])
        return changes

    def _print_text(
        self, events: list[Event], changes: list[FloodChange], decisions: Sequence[Event]
    ) -> None:
        self._signed.follow(changes)
        narrator, print_text = self._narrator, self._recording.print_text
        if self._options.top == 0:
            print_text(narrator.event_lines(events))
        else:
            print_text(narrator.flood_lines(changes, self._now))
        if decisions:
            print_text(narrator.event_lines(decisions))

    def _summarise(self, source: "ReplaySource | FlowReplay", *, is_interrupted: bool) -> Summary:
        answers, span = self._detections.close(), self._detections.span
        summary = Summary(source.health()[0], answers, span, estimated=self._recording.has_flows)
        summary.interrupted = is_interrupted
        summary.too_short = source.too_short and not any(answer.findings for answer in answers)
        if summary.too_short and (census := source.short_input()):
            summary.add_exact(census)
        return summary


def replay_source(recording: Recording, config: Config) -> "ReplaySource | FlowReplay":
    scopes = [detector.scope for detector in recording.detectors]
    thresholds = thresholds_of(recording.detectors)
    if recording.has_flows:
        from hhhd.ingest.flows.replay import FlowReplay

        captures = recording.captures
        return FlowReplay(config.flows, scopes, thresholds, captures, config.interval, config.decap)
    lowest: dict[str, float] = {unit: value for value, unit in reversed(thresholds)}
    pacing = Pacing(config.interval or DEFAULT_INTERVAL, config.interval is not None, **lowest)
    return ReplaySource(recording.captures, scopes, pacing)
