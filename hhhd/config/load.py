"""Loads the settings. The file overrides the defaults, and the flags override the file."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

from hhhd.cluster.settings import ClusterSettings
from hhhd.config.model import Config, Flags
from hhhd.detect.settings import BaselineSettings, DetectorSettings, Threshold
from hhhd.errors import InputError
from hhhd.export.settings import MqttSettings
from hhhd.match import CLASSES


def load(
    path: Path | None, flags: Flags, unused_outputs: Collection[str] = (), rehearsal: bool = False
) -> Config:
    """Raises InputError.

    A command that names unused outputs is not the daemon. Neither they nor the daemon's own
    sections are read, so their secrets may be absent. A rehearsal does read `mitigation`, less
    the peers' passwords.
    """
    config = Config()
    if path:
        from hhhd.config.schema import read_config  # Only a file pays for importing YAML.

        config = read_config(path, unused_outputs, rehearsal)
    config = replace(config, **_given(flags, "interval", "decap", "listen", "state_dir"))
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


def _given(flags: Flags, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(flags, name)) is not None}


def _detectors(config: Config, flags: Flags) -> tuple[DetectorSettings, ...]:
    chosen = [detector for detector in config.detectors if flags.by in (None, detector.by)]
    if not chosen:
        raise InputError(f"--by {flags.by}: no detector in the config counts by {flags.by}")
    return tuple(_detector(detector, flags) for detector in chosen)


def _detector(detector: DetectorSettings, flags: Flags) -> DetectorSettings:
    names = ("threshold", "mode", "min_prefix", "min_prefix6", "search", "counters", "epsilon")
    changes = _given(flags, *names)
    if flags.baseline is not None:
        changes["baseline"] = (detector.baseline or BaselineSettings()) if flags.baseline else None
    if flags.match:
        changes["match"] = CLASSES[flags.match]
    try:
        changed = replace(detector, **changes)
    except ValueError as error:
        raise InputError(f"the detector {detector.name!r}: {error}") from None
    if flags.threshold:
        _check_threshold(replace(changed, threshold=detector.threshold), flags.threshold)
    return changed


def _check_threshold(detector: DetectorSettings, threshold: Threshold) -> None:
    unit, ceiling = detector.threshold.unit, detector.baseline and detector.baseline.ceiling
    if threshold.unit != unit and (detector.rules or ceiling or detector.local_test != "betting"):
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
