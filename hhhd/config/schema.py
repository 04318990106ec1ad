"""The whole file: reading it, checking that its sections fit together, and printing it."""

from collections.abc import Collection
from pathlib import Path

from hhhd.config.detectors import Detectors
from hhhd.config.document import Node, parse_file
from hhhd.config.entry import ConfigEntry, suggestion
from hhhd.config.hooks import Hooks
from hhhd.config.kinds import Section
from hhhd.config.model import FLOWS_SUFFIX, Config
from hhhd.config.printing import as_yaml
from hhhd.detect.settings import DetectorSettings
from hhhd.export.settings import OutputSettings
from hhhd.mitigation.settings import MitigationSettings
from hhhd.prefix import PrefixSet

ROOT = Section(
    Config,
    detectors=Detectors(),
    outputs=Section(OutputSettings, hooks=Hooks()),
    mitigation=Section(MitigationSettings),
)


def read_config(
    path: Path, unused_outputs: Collection[str] = (), rehearsal: bool = False
) -> Config:
    root = ConfigEntry(path, "", parse_file(path), cache={})
    if unused_outputs:
        unused = ["cluster", "mitigation.bgp.peers.password" if rehearsal else "mitigation"]
        for key in (*unused, *(f"outputs.{name}" for name in unused_outputs)):
            _remove(root.node, *key.split("."))
    config: Config = ROOT.read(root)
    if config.play and config.capture.interfaces:
        raise root.at("play").error("takes the place of capture.interfaces: keep one of them")
    if config.archive and not config.sampling.packets:
        raise root.at("archive").error("would stay empty, since sampling.packets is 0")
    _check_names(config, root)
    _check_exporters(config, root)
    _check_mitigation(config, root)
    return config


def effective_settings(config: Config, in_full: bool = False) -> str:
    """A config file that spells out every default, with its secrets hidden."""
    return as_yaml(ROOT.show(config), in_full)


def _remove(node: Node, key: str, *deeper: str) -> None:
    for section in node.value if isinstance(node.value, list) else [node]:
        if isinstance(section.value, dict) and key in section.value:
            if deeper:
                _remove(section.value[key], *deeper)
            else:
                del section.value[key]


def _copies_on_flows(detectors: Collection[DetectorSettings]) -> list[str]:
    return [detector.name + FLOWS_SUFFIX for detector in detectors if not detector.input]


def _check_names(config: Config, root: ConfigEntry) -> None:
    names = [detector.name for detector in config.detectors]
    copies = _copies_on_flows(config.detectors)
    for name in names:
        if name in copies:
            entry = root.at("detectors", name)
            raise entry.error("is the name of another detector's copy on flows")
    for hook in config.outputs.hooks:
        for name in hook.filter.detectors:
            if name not in names + copies:
                entry = root.at("outputs", "hooks", hook.name, "filter", "detectors")
                raise entry.error(f"there is no detector {name!r}; {suggestion(name, names)}")


def _check_exporters(config: Config, root: ConfigEntry) -> None:
    allowed, seen = PrefixSet(config.flows.allow), set()
    for position, exporter in enumerate(config.flows.exporters):
        address = exporter.address
        if address in seen or (allowed and not allowed.overlap(address)):
            cause = "is listed twice" if address in seen else "is outside flows.allow"
            raise root.at("flows", "exporters").items()[position].error(f"{address} {cause}")
        seen.add(address)


def _check_mitigation(config: Config, root: ConfigEntry) -> None:
    """A section that could never act is a mistake."""
    if config.mitigation is None:
        return
    usable = [each for each in config.detectors if each.by == "dst" or config.mitigation.outgoing]
    if not (names := [detector.name for detector in usable]):
        raise root.at("mitigation").error("needs a detector that counts by dst")
    for name in config.mitigation.detectors:
        if name not in names + _copies_on_flows(usable):
            entry = root.at("mitigation", "detectors")
            raise entry.error(f"no detector {name!r} counts by dst; {suggestion(name, names)}")
