"""Everything that an operator has said, and what the command line may say over the file."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from hhhd.cluster.settings import ClusterSettings
from hhhd.counting import Side
from hhhd.detect.incidents.settings import IncidentSettings
from hhhd.detect.profile.settings import SamplingSettings
from hhhd.detect.settings import INTERVAL, DetectorSettings, SearchKind, Threshold
from hhhd.detect.settings import Input as Input
from hhhd.export.settings import ArchiveSettings, HistorySettings, OutputSettings, Secret
from hhhd.ingest.flows.settings import FlowSettings
from hhhd.ingest.live.settings import CaptureSettings, Method
from hhhd.names import Names
from hhhd.values import Endpoint, Value, printable

if TYPE_CHECKING:
    from hhhd.mitigation.settings import MitigationSettings

VERSION = 1
FLOWS_SUFFIX = "-flows"
"""A daemon that takes both packets and flows adds this to the name of a detector's second copy."""


def _parse_version(text: str) -> int:
    if text != str(VERSION):
        raise ValueError(f"this release reads version {VERSION} only")
    return VERSION


@dataclass(frozen=True, slots=True)
class Config:
    version: Annotated[int, Value(_parse_version)] = VERSION
    instance: Annotated[str, printable(255)] = ""
    """If it is empty, the host's name is used."""
    listen: Endpoint = ("127.0.0.1", 9469)
    state_dir: Path | None = None
    interval: Annotated[int, INTERVAL] | None = None
    """None leaves the choice to the source."""
    decap: bool = False
    play: Path | None = None
    """A capture file, played in real time and looped, in place of interfaces."""
    capture: CaptureSettings = field(default_factory=CaptureSettings)
    flows: FlowSettings = field(default_factory=FlowSettings)
    detectors: tuple[DetectorSettings, ...] = (
        DetectorSettings("src", "src"),
        DetectorSettings("dst", "dst"),
    )
    incidents: IncidentSettings = field(default_factory=IncidentSettings)
    sampling: SamplingSettings = field(default_factory=SamplingSettings)
    archive: ArchiveSettings | None = None
    history: HistorySettings = field(default_factory=HistorySettings)
    names: Names = field(default_factory=Names)
    cluster: ClusterSettings = field(default_factory=ClusterSettings)
    outputs: OutputSettings = field(default_factory=OutputSettings)
    mitigation: "MitigationSettings | None" = None

    def detectors_on(self, kind: Input) -> tuple[DetectorSettings, ...]:
        return tuple(d for d in self.detectors if d.input in (None, kind))


@dataclass(frozen=True, slots=True)
class Flags:
    """Each field is named after its flag. None, or an empty tuple, leaves the file's value."""

    by: Side | None = None
    match: str | None = None
    threshold: Threshold | None = None
    mode: Literal["hhh", "hh"] | None = None
    min_prefix: int | None = None
    min_prefix6: int | None = None
    baseline: bool | None = None
    search: SearchKind | None = None
    counters: int | None = None
    epsilon: float | None = None
    interval: int | None = None
    decap: bool | None = None
    mqtt: Secret | None = None
    nats: tuple[Secret, ...] = ()
    interface: tuple[str, ...] = ()
    capture: Method | None = None
    collect: tuple[tuple[str, int], ...] = ()
    play: Path | None = None
    listen: tuple[str, int] | None = None
    state_dir: Path | None = None
