"""From a config to its inputs: which detectors read which source."""

import logging
from collections.abc import Callable, Container, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from hhhd.config.model import FLOWS_SUFFIX, Config
from hhhd.counting import SECOND, Scope
from hhhd.detect.settings import DEFAULT_INTERVAL, DetectorSettings, Input, Unit, thresholds_of
from hhhd.errors import InputError
from hhhd.ingest.flows.settings import FlowSettings
from hhhd.ingest.live.settings import CaptureSettings
from hhhd.ingest.source import LiveSource
from hhhd.units import format_duration

MIN_INTERVAL = SECOND // 500
"""The event loop's timers count whole milliseconds."""

log = logging.getLogger(__name__)


class Recipe(NamedTuple):
    """Says how to make a source. A reload keeps a source open if its recipe has not changed."""

    factory: Callable[..., LiveSource]
    arguments: tuple[Any, ...]

    def make(self) -> LiveSource:
        return self.factory(*self.arguments)


class InputPlan(NamedTuple):
    detectors: tuple[DetectorSettings, ...]
    recipe: Recipe
    punctual: bool = False
    """Whether the source owes an interval at every tick. One that waits for others does not."""


def plan_inputs(config: Config) -> dict[Input, InputPlan]:
    if config.interval and config.interval < MIN_INTERVAL:
        raise InputError(f"the daemon needs an interval of {format_duration(MIN_INTERVAL)} or more")
    plans: dict[Input, InputPlan] = {}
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
    for detector in config.detectors:
        if (kind := detector.input) and kind not in plans:
            name = detector.name
            log.warning("the detector %s is idle, since there is no source of %s", name, kind)


def _packets(config: Config) -> InputPlan:
    detectors = config.detectors_on("packets")
    budgets = [detector.counters for detector in detectors]
    recipe = packet_recipe(config, _scopes(detectors), config.interval or DEFAULT_INTERVAL, budgets)
    return InputPlan(detectors, recipe, punctual=True)


def _flows(config: Config, beside_packets: bool) -> InputPlan:
    detectors = flow_detectors(config, beside_packets)
    thresholds = thresholds_of(detectors)
    return InputPlan(
        detectors, flow_recipe(config, _scopes(detectors), thresholds, config.interval)
    )


def flow_detectors(config: Config, beside_packets: bool) -> tuple[DetectorSettings, ...]:
    return tuple(
        replace(detector, name=detector.name + FLOWS_SUFFIX)
        if beside_packets and not detector.input
        else detector
        for detector in config.detectors_on("flows")
    )


def packet_recipe(
    config: Config, scopes: Sequence[Scope], interval: int, budgets: Sequence[int]
) -> Recipe:
    if config.play:
        return Recipe(_play, (config.play, scopes, interval, config.decap))
    return Recipe(_capture, (config.capture, scopes, interval, budgets))


def flow_recipe(
    config: Config,
    scopes: Sequence[Scope],
    thresholds: Sequence[tuple[float, Unit]],
    interval: int | None,
) -> Recipe:
    return Recipe(_collect, (config.flows, scopes, thresholds, interval, config.decap))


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
