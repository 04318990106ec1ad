"""From a config to its inputs: which detectors read which source."""

import logging
from collections.abc import Callable, Container, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from hhhd.config.model import FLOWS_SUFFIX, Config, Input
from hhhd.counting import SECOND, Scope
from hhhd.detect.settings import DEFAULT_INTERVAL, DetectorSettings, thresholds_of
from hhhd.errors import InputError
from hhhd.ingest.flows.settings import FlowSettings
from hhhd.ingest.live.settings import CaptureSettings
from hhhd.ingest.source import LiveSource
from hhhd.units import format_duration

MIN_INTERVAL = SECOND // 500
"""The event loop's timers count whole milliseconds."""

log = logging.getLogger(__name__)


class Recipe(NamedTuple):
    """How to make a source. One that is open stays open for as long as its recipe is equal."""

    factory: Callable[..., LiveSource]
    arguments: tuple[Any, ...]

    def make(self) -> LiveSource:
        return self.factory(*self.arguments)


class Plan(NamedTuple):
    detectors: tuple[DetectorSettings, ...]
    recipe: Recipe


def plan_inputs(config: Config) -> dict[Input, Plan]:
    if config.interval and config.interval < MIN_INTERVAL:
        raise InputError(f"the daemon needs an interval of {format_duration(MIN_INTERVAL)} or more")
    plans: dict[Input, Plan] = {}
    if config.play or config.capture.interfaces:
        plans["packets"] = _packets(config)
    if config.flows.collect:
        plans["flows"] = _flows(config, beside_packets=bool(plans))
    if not plans:
        raise InputError(
            "nothing to watch: give --interface, --collect or --play, or set one in the config"
        )
    for kind, plan in plans.items():
        if not plan.detectors:
            raise InputError(f"no detector reads the {kind}: change a detector's `input`")
    return plans


def warn_of_idle_detectors(config: Config, plans: Container[Input]) -> None:
    for name, kind in config.inputs.items():
        if kind not in plans:
            log.warning("the detector %s is idle, since there is no source of %s", name, kind)


def _packets(config: Config) -> Plan:
    detectors = config.detectors_on("packets")
    shared = (_scopes(detectors), config.interval or DEFAULT_INTERVAL)
    if config.play:
        return Plan(detectors, Recipe(_play, (config.play, *shared, config.decap)))
    budgets = [detector.counters for detector in detectors]
    return Plan(detectors, Recipe(_capture, (config.capture, *shared, budgets)))


def _flows(config: Config, beside_packets: bool) -> Plan:
    detectors = tuple(
        replace(detector, name=detector.name + FLOWS_SUFFIX)
        if beside_packets and detector.name not in config.inputs
        else detector
        for detector in config.detectors_on("flows")
    )
    rates = thresholds_of(detectors)
    arguments = (config.flows, _scopes(detectors), rates, config.interval, config.decap)
    return Plan(detectors, Recipe(_collect, arguments))


def _scopes(detectors: Sequence[DetectorSettings]) -> list[Scope]:
    return [detector.scope for detector in detectors]


# Each source is imported only by a daemon that uses it.


def _play(path: Path, scopes: Sequence[Scope], interval: int, decap: bool) -> LiveSource:
    from hhhd.ingest.paced import PacedCapture

    return PacedCapture(path, scopes, interval, decap=decap)


def _capture(settings: CaptureSettings, *arguments: Any) -> LiveSource:
    from hhhd.ingest.live.source import CaptureSource

    return CaptureSource(settings, *arguments)


def _collect(settings: FlowSettings, *arguments: Any) -> LiveSource:
    from hhhd.ingest.flows.collector import Collector

    return Collector(settings, *arguments)
