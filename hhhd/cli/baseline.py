"""`hhhd baseline`, which asks a running daemon or opens a stopped one's state directory."""

import asyncio
import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from hhhd import control, units
from hhhd.cli.interrupt import UntilInterrupted
from hhhd.cli.options import PATH, parsed, question_options, together
from hhhd.cli.playback import replay_source
from hhhd.cli.recording import Recording
from hhhd.config.load import load
from hhhd.config.model import Config, Flags
from hhhd.counting import SECOND
from hhhd.daemon.baselines import SUBJECT, SavedBaselines, execute
from hhhd.daemon.plans import flow_detectors
from hhhd.detect.detector import Detector
from hhhd.detect.engine import Engine
from hhhd.detect.settings import DetectorSettings
from hhhd.errors import HhhdError, InputError
from hhhd.export.store import Store
from hhhd.prefix import Prefix

_PREFIX = parsed("PREFIX", units.parse_network)["type"]
_stopped_daemon = together(
    click.option(
        "--state-dir",
        type=PATH,
        metavar="DIR",
        help="The state directory of a stopped daemon. Give its --config or its flags too.",
    ),
    question_options(),
)
_running_daemon = together(
    click.option("--detector", metavar="NAME", help="Only this detector."),
    click.option(
        "--socket", type=PATH, metavar="FILE", help="Which daemon, if several are running."
    ),
)
_any_daemon = together(_running_daemon, _stopped_daemon)


@click.group()
def baseline() -> None:
    """Show and change what a daemon has learned to be normal."""


@baseline.command()
@click.argument("prefix", type=_PREFIX, required=False)
@_any_daemon
def show(prefix: Prefix | None, as_json: bool, **options: Any) -> None:
    """List the normal and the threshold of each prefix, or of PREFIX and those inside it."""
    _print(_ask("show", prefix, **options), _table, as_json)


@baseline.command()
@click.argument("prefix", type=_PREFIX)
@_running_daemon
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of text.")
def accept(prefix: Prefix, as_json: bool, detector: str | None, socket: Path | None) -> None:
    """Take what PREFIX carries now as normal, and end the alerts inside it."""
    reply = _ask("accept", prefix, detector, socket)
    _print(reply, _accepted, as_json)
    for alert in () if as_json else reply["still_alerted"]:
        line = "{detector} still alerts on {prefix}, since {reason}".format_map(alert)
        click.echo(units.printable(line))


@baseline.command()
@click.argument("prefix", type=_PREFIX)
@_any_daemon
def forget(prefix: Prefix, as_json: bool, **options: Any) -> None:
    """Drop the past of PREFIX and of all inside it."""
    _print(_ask("forget", prefix, **options), _forgotten, as_json)


@baseline.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@click.option("--flows", is_flag=True, help="The capture holds sFlow, NetFlow or IPFIX.")
@_stopped_daemon
def prime(files: tuple[str, ...], flows: bool, as_json: bool, **options: Any) -> None:
    """Learn from captures of usual traffic, on top of what a stopped daemon knows."""
    config = _load(**options)
    settings = _flow_detectors(config) if flows else config.detectors_on("packets")
    recording = Recording(files, replace(config, detectors=_learners(settings)), flows)

    def learn(detectors: Sequence[Detector]) -> control.Message:
        engine = Engine(detectors, sampling=replace(config.sampling, packets=0))
        source = replay_source(recording, config)
        with recording.bar:
            source.place(engine.placements)
            for interval in (reading := UntilInterrupted(source.intervals(), recording.is_piped)):
                engine.observe(interval)
                source.place(engine.placements)
                recording.bar.tick()
        if reading.interrupted:
            raise click.Abort
        return execute({"command": "show"}, detectors)

    _print(asyncio.run(_with_state(config, recording.detectors, learn)), _progress, as_json)


def _ask(
    command: str, prefix: Prefix | None, detector: str | None, socket: Path | None, **options: Any
) -> control.Message:
    request = {"command": command, "prefix": prefix and str(prefix), "detector": detector}
    if all(value is None for value in options.values()):
        return control.ask(socket or control.find_socket(SUBJECT), request)
    config = _load(**options)
    if config.state_dir and not config.state_dir.is_dir():
        raise InputError(f"{config.state_dir} is not a directory")
    by_name = {d.name: d for d in (*config.detectors_on("packets"), *_flow_detectors(config))}
    settings = _learners(list(by_name.values()))
    return asyncio.run(_with_state(config, settings, lambda found: execute(request, found)))


def _load(path: Path | None, **flags: Any) -> Config:
    """With no config, the detectors are those of `hhhd run --baseline`."""
    return load(path, Flags(baseline=None if path else True, **flags), ("hooks", "mqtt"))


def _flow_detectors(config: Config) -> Sequence[DetectorSettings]:
    """The detectors of flow export, under the names that the daemon gives them."""
    has_flows = config.flows.collect or config.cluster.servers
    has_packets = config.play or config.capture.interfaces or config.cluster.servers
    return flow_detectors(config, beside_packets=bool(has_flows and has_packets))


def _learners(detectors: Sequence[DetectorSettings]) -> tuple[DetectorSettings, ...]:
    if not (learners := tuple(detector for detector in detectors if detector.baseline)):
        raise InputError("no detector of this input has `baseline` in the config")
    return learners


async def _with_state(
    config: Config,
    settings: Sequence[DetectorSettings],
    work: Callable[[Sequence[Detector]], control.Message],
) -> control.Message:
    """Nothing is saved unless the work is finished."""
    if config.state_dir is None:
        raise InputError("give the stopped daemon's --state-dir; the service's is /var/lib/hhhd")
    store, detectors = Store(config.state_dir), [Detector(each) for each in settings]
    store.open()
    try:
        saved = SavedBaselines(store)
        saved.follow(detectors)
        reply = work(detectors)
        saved.save(thorough=True)
    finally:
        await store.close()
    if problem := store.health().detail:
        raise HhhdError(problem)
    return reply


def _print(
    reply: control.Message, describe: Callable[[control.Message], Iterator[str]], as_json: bool
) -> None:
    lines = (line for detector in reply["detectors"] for line in describe(detector))
    for line in [json.dumps(reply)] if as_json else lines:
        click.echo(units.printable(line))


def _progress(detector: control.Message) -> Iterator[str]:
    watched, left = detector["watched_seconds"], detector["learning_seconds_left"]
    learning = f", and learns for {units.round_duration(left * SECOND)} more" if left else ""
    yield f"{detector['name']} has watched for {units.round_duration(watched * SECOND)}{learning}"


def _rates(detector: control.Message, row: control.Message) -> tuple[str, ...]:
    """A prefix's normal and its threshold."""
    unit, rates = detector["unit"], (row["normal"], row["threshold"])
    return tuple(
        units.round_share(r) if unit == "share" else units.round_amount(r, unit) for r in rates
    )


def _table(detector: control.Message) -> Iterator[str]:
    yield from _progress(detector)
    if not (rows := detector["prefixes"]):
        yield "  No prefix has come near the floor."
        return
    width = max(len(row["prefix"]) for row in rows)
    yield f"  {'prefix':{width}}  {'usually under':>13}  {'threshold':>10}"
    for row in rows:
        rates = "{:>13}  {:>10}".format(*_rates(detector, row))
        yield f"  {row['prefix']:{width}}  {rates}{'' if row['learned'] else '  the floor'}"


def _accepted(detector: control.Message) -> Iterator[str]:
    name, row = detector["name"], detector["prefixes"][0]
    normal, threshold = _rates(detector, row)
    if row["learned"]:
        yield f"{name} takes {normal} as normal for {row['prefix']}, and alerts over {threshold}"
    else:
        yield f"{name} keeps its floor of {threshold} for {row['prefix']}"
    for alert in detector["cleared"]:
        yield f"  The alert on {alert['prefix']} has ended."


def _forgotten(detector: control.Message) -> Iterator[str]:
    count = detector["forgotten"]
    yield f"{detector['name']} forgot {count:,} prefix{'' if count == 1 else 'es'}"
