"""The whole file. But for detectors, each key is the field of that name in a part's settings."""

from collections.abc import Collection
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, get_args

import yaml

from hhhd import units
from hhhd.config import values
from hhhd.config.cluster import CLUSTER
from hhhd.config.detectors import Detectors
from hhhd.config.document import parse_file
from hhhd.config.flows import FLOWS, check_exporters
from hhhd.config.kinds import (
    ENDPOINT,
    PATH,
    SWITCH,
    TEXT,
    Entry,
    ListOf,
    Scalar,
    Section,
    choice,
    count,
    duration,
    size,
    suggestion,
)
from hhhd.config.mitigation import MITIGATION, check_detectors
from hhhd.config.model import FLOWS_SUFFIX, VERSION, Config
from hhhd.config.names import NAMES
from hhhd.config.outputs import OUTPUTS
from hhhd.counting import SECOND
from hhhd.detect.incidents.settings import IncidentSettings
from hhhd.detect.profile.settings import MAX_SAMPLE_PACKETS, SamplingSettings
from hhhd.export.settings import MAX_HISTORY, MIN_QUOTA, ArchiveSettings, HistorySettings
from hhhd.ingest.live import settings as live

MAX_INSTANCE_LENGTH = 255
"""Room for any host's name, and far inside what MQTT allows a topic or a client's id."""

_ONLY_FOR_THE_DAEMON = ("cluster", "mitigation")


def _filter(text: str) -> str:
    """One copied from a web page may hold no-break spaces, which libpcap refuses."""
    if not (words := " ".join(text.split())).isprintable():
        raise ValueError("cannot hold a control character")
    return words


_CAPTURE = Section(
    lambda **given: replace(Config().capture, **given),
    {
        "interfaces": ListOf(TEXT, live.MAX_INTERFACES),
        "method": choice(*get_args(live.Method)),
        "direction": choice(*get_args(live.Direction)),
        "promiscuous": SWITCH,
        "filter": Scalar(_filter),
        "threads": count(1, live.MAX_THREADS),
        "buffer": size(live.MIN_BUFFER, live.MAX_BUFFER),
    },
)


def _version(text: str) -> int:
    if text != str(VERSION):
        raise ValueError(f"this release reads version {VERSION} only")
    return VERSION


def _instance(text: str) -> str:
    if not text.isprintable() or len(text) > MAX_INSTANCE_LENGTH:
        raise ValueError(f"must be at most {MAX_INSTANCE_LENGTH} printable characters")
    return text


def _config(**given: Any) -> Config:
    if named := given.get("detectors"):
        given["detectors"] = tuple(settings for settings, _ in named)
        given["inputs"] = {settings.name: kind for settings, kind in named if kind}
    return Config(**given)


ROOT = Section(
    _config,
    {
        "version": Scalar(_version),
        "instance": Scalar(_instance),
        "listen": ENDPOINT,
        "state_dir": PATH,
        "interval": Scalar(values.interval, units.format_duration),
        "decap": SWITCH,
        "play": PATH,
        "capture": _CAPTURE,
        "flows": FLOWS,
        "detectors": Detectors(),
        "incidents": Section(IncidentSettings, {"together": duration()}),
        "sampling": Section(SamplingSettings, {"packets": count(0, MAX_SAMPLE_PACKETS)}),
        "archive": Section(
            ArchiveSettings, {"directory": PATH, "quota": size(MIN_QUOTA)}, required=("directory",)
        ),
        "history": Section(
            HistorySettings, {"retention": duration(SECOND), "incidents": count(0, MAX_HISTORY)}
        ),
        "names": NAMES,
        "cluster": CLUSTER,
        "outputs": OUTPUTS,
        "mitigation": MITIGATION,
    },
)


def read_config(path: Path, unused_outputs: Collection[str] = ()) -> Config:
    root = Entry(path, "", parse_file(path))
    if unused_outputs and isinstance(root.node.value, dict):
        for name in _ONLY_FOR_THE_DAEMON:
            root.node.value.pop(name, None)
    keys = root.children()
    if "outputs" in keys and isinstance(outputs := keys["outputs"].node.value, dict):
        for name in unused_outputs:
            outputs.pop(name, None)
    config: Config = ROOT.read(root)
    if config.play and config.capture.interfaces:
        raise keys["play"].error("takes the place of capture.interfaces: keep one of them")
    if config.archive and not config.sampling.packets:
        raise keys["archive"].error("would stay empty, since sampling.packets is 0")
    _check_names(config, root)
    check_exporters(config.flows, root)
    check_detectors(config, root)
    return config


def _check_names(config: Config, root: Entry) -> None:
    names = [detector.name for detector in config.detectors]
    copies = [name + FLOWS_SUFFIX for name in names if name not in config.inputs]
    for name in names:
        if name in copies:
            raise root.at("detectors", name).error(
                "is the name of another detector's copy on flows"
            )
    for hook in config.outputs.hooks:
        for name in hook.filter.detectors:
            if name not in names + copies:
                entry = root.at("outputs", "hooks", hook.name, "filter", "detectors")
                raise entry.error(f"there is no detector {name!r}; {suggestion(name, names)}")


class _Dumper(yaml.SafeDumper):
    def represent_list(self, data: Any) -> yaml.SequenceNode:
        is_short = len(data) <= 8 and not any(isinstance(item, dict) for item in data)
        return self.represent_sequence("tag:yaml.org,2002:seq", data, flow_style=is_short)

    def increase_indent(self, flow: bool = False, indentless: bool = False) -> None:
        super().increase_indent(flow, indentless=False)


_Dumper.add_representer(list, _Dumper.represent_list)


def effective_settings(config: Config) -> str:
    """As a config file that spells out every default, with its secrets hidden."""
    shown = {field.name: getattr(config, field.name) for field in fields(config)}
    shown["detectors"] = [(d, config.inputs.get(d.name)) for d in config.detectors]
    return yaml.dump(ROOT.show(shown), Dumper=_Dumper, sort_keys=False, allow_unicode=True)
