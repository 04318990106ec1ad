"""The defaults, then the file, then the flags."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from hhhd.cluster.settings import ClusterSettings
from hhhd.config.model import Config, Flags
from hhhd.detect.settings import BaselineSettings, BettingSettings, DetectorSettings, Threshold
from hhhd.errors import InputError
from hhhd.export.settings import MqttSettings
from hhhd.match import CLASSES

_Settings = TypeVar("_Settings", Config, DetectorSettings)


def load(path: Path | None, flags: Flags, unused_outputs: Collection[str] = ()) -> Config:
    """Raises InputError.

    A command that names unused outputs is not the daemon. Neither they nor the daemon's own
    sections are read, so their secrets may be absent.
    """
    config = Config()
    if path:
        from hhhd.config.schema import read_config  # Only a file pays for importing YAML.

        config = read_config(path, unused_outputs)
    config = _with_given(config, flags, "interval", "decap", "listen", "state_dir")
    capture = replace(
        config.capture,
        interfaces=flags.interface or (() if flags.play else config.capture.interfaces),
        method=flags.capture or config.capture.method,
        decap=config.decap,
    )
    if flags.play and flags.interface:
        raise InputError("--play takes the place of --interface: give one of them")
    return replace(
        config,
        play=flags.play or (None if flags.interface else config.play),
        capture=capture,
        flows=replace(config.flows, collect=flags.collect or config.flows.collect),
        detectors=_detectors(config, flags),
        cluster=_cluster(config, flags),
        outputs=replace(config.outputs, mqtt=_mqtt(config, flags)),
    )


def _with_given(settings: _Settings, flags: Flags, *names: str) -> _Settings:
    given = {name: value for name in names if (value := getattr(flags, name)) is not None}
    return replace(settings, **given)


def _detectors(config: Config, flags: Flags) -> tuple[DetectorSettings, ...]:
    chosen = [detector for detector in config.detectors if flags.by in (None, detector.by)]
    if not chosen:
        raise InputError(f"--by {flags.by}: no detector in the config counts by {flags.by}")
    return tuple(_detector(detector, flags) for detector in chosen)


def _detector(detector: DetectorSettings, flags: Flags) -> DetectorSettings:
    if flags.baseline is not None:
        baseline = (detector.baseline or BaselineSettings()) if flags.baseline else None
        detector = replace(detector, baseline=baseline)
    if flags.match:
        detector = replace(detector, match=CLASSES[flags.match])
    if flags.threshold:
        _check_threshold(detector, flags.threshold)
    names = ("threshold", "mode", "min_prefix", "min_prefix6", "search", "counters", "epsilon")
    return _with_given(detector, flags, *names)


def _check_threshold(detector: DetectorSettings, threshold: Threshold) -> None:
    unit, ceiling = detector.threshold.unit, detector.baseline and detector.baseline.ceiling
    if threshold.unit != unit and (detector.rules or ceiling or detector.test != BettingSettings()):
        raise InputError(
            f"--threshold is in {threshold.unit}, but the rules, the ceiling or the test "
            f"of the detector {detector.name!r} are in {unit}"
        )
    if ceiling and threshold.value >= ceiling.value:
        raise InputError(f"--threshold must be under the ceiling of the detector {detector.name!r}")


def _cluster(config: Config, flags: Flags) -> ClusterSettings:
    try:
        return replace(config.cluster, servers=flags.nats or config.cluster.servers)
    except ValueError as error:
        raise InputError(f"--nats: {error}") from None


def _mqtt(config: Config, flags: Flags) -> MqttSettings | None:
    mqtt = config.outputs.mqtt
    if flags.mqtt:
        try:
            mqtt = replace(mqtt, url=flags.mqtt) if mqtt else MqttSettings(flags.mqtt)
        except ValueError as error:
            raise InputError(f"--mqtt: {error}") from None
    return mqtt and replace(mqtt, instance=config.instance)
