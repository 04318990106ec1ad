"""A recording's way through the detectors, from its first interval to its summary."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from hhhd.cli.interrupt import UntilInterrupted
from hhhd.cli.ledger import Ledger
from hhhd.cli.narrator import Narrator
from hhhd.cli.recording import Recording
from hhhd.cli.summary import Summary
from hhhd.config.model import Config
from hhhd.detect.detector import Detector
from hhhd.detect.engine import Engine
from hhhd.detect.events import Event
from hhhd.detect.settings import DEFAULT_INTERVAL, thresholds_of
from hhhd.ingest.files.pacing import Pacing
from hhhd.ingest.files.replay import ReplaySource

if TYPE_CHECKING:
    from hhhd.ingest.flows.replay import FlowReplay

_Listener = Callable[[Sequence[Event]], None]


def play_back(
    recording: Recording, config: Config, as_json: bool, top: int | None, report_path: Path | None
) -> int:
    """Gives the exit status."""
    detectors = [Detector(settings) for settings in recording.detectors]
    engine = Engine(detectors, config.incidents, config.sampling)
    source = replay_source(recording, config)
    ledger = Ledger(detectors)
    narrator = Narrator(engine.outlines, recording.detectors, config.names, everything=top == 0)
    report = None
    if report_path:
        from hhhd.export.web.report import Report

        report = Report(report_path, engine, recording.files, config.names)
        report.open()

    with ExitStack() as stack:
        listeners = [ledger.record, _printer(recording, narrator, as_json)]
        if config.outputs.mqtt:
            from hhhd.export.mqtt.replay import ReplayPublisher

            listeners.append(stack.enter_context(ReplayPublisher(config.outputs.mqtt)).publish)
        stack.enter_context(recording.bar)

        source.place(engine.placements)
        for interval in (reading := UntilInterrupted(source.intervals(), recording.is_piped)):
            engine.absorb(source.take_samples())
            events = engine.observe(interval)
            source.place(engine.placements)
            source.sample(engine.sample_requests)
            ledger.observe(interval)
            _tell(listeners, events)
            if report:
                report.observe(interval, events)
            recording.bar.tick()
        engine.absorb(source.take_samples())
        events = engine.finish()
        _tell(listeners, events)
        recording.print_text(narrator.owed_lines())

    summary = Summary(
        source.health()[0], ledger.close(), ledger.span, estimated=recording.has_flows
    )
    summary.interrupted = reading.interrupted
    has_verdict = any(answer.findings for answer in summary.answers)
    summary.too_short = source.too_short and not has_verdict
    if summary.too_short and (census := source.short_input()):
        summary.add_exact(census)
    if report:
        report.write(events, summary.as_json(), [*summary.notes(), *recording.warnings])
    return recording.conclude(summary, as_json, top)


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


def _printer(recording: Recording, narrator: Narrator, as_json: bool) -> _Listener:
    if as_json:
        return lambda events: recording.print_json(event.as_json() for event in events)
    return lambda events: recording.print_text(narrator.lines(events))


def _tell(listeners: Sequence[_Listener], events: Sequence[Event]) -> None:
    if events:
        for listener in listeners:
            listener(events)
