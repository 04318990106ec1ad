"""The daemon at one moment, as a plain value that any thread may read. It holds no secret.

Times are nanoseconds of Unix time.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal

from hhhd import __version__
from hhhd.counting import SECOND
from hhhd.detect.events import SCHEMA, rfc3339
from hhhd.detect.incidents.events import Incident
from hhhd.detect.status import DetectorStatus
from hhhd.export.health import OutputHealth
from hhhd.export.web.floods import flood_json, rule_json
from hhhd.flood import Flood, RuleStatus
from hhhd.names import NO_NAMES, Names
from hhhd.prefix import Prefix

DELAY_BOUNDS = (0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0)
"""The upper ends, in seconds, of the buckets of `Delays`."""


@dataclass(frozen=True, slots=True)
class SourceRow:
    """An interface, a collector or a file. `packets` is `ipv4 + ipv6` plus all of `skipped`."""

    name: str
    method: str
    up: bool = True
    detail: str = ""
    """The reason, if the source is down."""
    packets: int = 0
    ipv4: int = 0
    ipv6: int = 0
    bytes: int = 0
    dropped: int = 0
    skipped: Mapping[str, int] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class ExporterRow:
    """A router that sends flows."""

    address: str
    protocol: str
    """Several protocols are joined by commas."""
    datagrams: int = 0
    records: int = 0
    sequence_gaps: int = 0
    missing_templates: int = 0
    sampling_rate: float = 1
    dropped: Mapping[str, int] = field(default_factory=dict)
    """How many records were dropped, for each reason."""
    up: bool = True
    silent_seconds: float = 0.0
    templates: int = 0
    sampling_origin: str = "default"
    delay_seconds: float = 0.0


@dataclass(frozen=True, slots=True)
class LoopHealth:
    """The loop that reads one kind of source."""

    input: str
    """`packets` or `flows`."""
    interval_seconds: float
    intervals: int = 0
    overruns: int = 0
    """How often the loop was more than a whole interval late."""


@dataclass(frozen=True, slots=True)
class Delays:
    """The times from the start of the evidence for a prefix to its `detected` event."""

    counts: tuple[int, ...] = (0,) * (len(DELAY_BOUNDS) + 1)
    """There is one count for each of `DELAY_BOUNDS` and one for the rest. They do not cumulate."""
    seconds: float = 0.0
    """The sum of all the delays."""


@dataclass(frozen=True, slots=True)
class ReloadStatus:
    loaded_at: int = 0
    """When the settings in force were read."""
    ok: bool = True
    """Whether the latest reload took effect."""
    detail: str = ""
    failures: int = 0


@dataclass(frozen=True, slots=True)
class StoreHealth:
    path: str = ""
    """The path is empty when state is kept only in memory."""
    ok: bool = True
    detail: str = ""
    failures: int = 0


@dataclass(frozen=True, slots=True)
class SensorStatus:
    name: str
    input: str
    """`packets` or `flows`. A sensor with both has two rows."""
    up: bool
    """Whether the sensor's counts are included in the sums."""
    detail: str = ""
    """The reason, if they are not."""
    version: str = ""
    pps: float = 0.0
    delay_seconds: float = 0.0
    """The time from the end of an interval to the arrival of its counts."""
    round_trip_seconds: float = 0.0
    skew_seconds: float = 0.0
    """How far its clock is ahead of the detector's, give or take half the round trip."""
    skewed: bool = False
    """Whether the skew is surely over `max_skew`."""
    intervals: int = 0
    """How many intervals were summed with the sensor's counts."""
    missed_intervals: int = 0
    """How many were summed without them."""
    received_bytes: int = 0
    rejected: Mapping[str, int] = field(default_factory=dict)
    """How many messages were rejected, for each reason."""


@dataclass(frozen=True, slots=True)
class ClusterStatus:
    name: str
    role: Literal["leader", "standby", "sensor"]
    leader: str = ""
    """The instance that holds the lease, or empty if none is known to."""
    connected: bool = False
    server: str = ""
    detail: str = ""
    """What is wrong with NATS or JetStream."""
    terms: int = 0
    """How often this daemon began to lead."""
    dropped_messages: int = 0
    """Messages that could not be sent, or that came faster than they could be read."""
    sensors: tuple[SensorStatus, ...] = ()


@dataclass(frozen=True, slots=True)
class Snapshot:
    instance: str
    time: int
    started_at: int
    ready: bool = True
    """Whether detection is running and at least one source is up."""
    detectors: tuple[DetectorStatus, ...] = ()
    floods: tuple[Flood, ...] = ()
    """The floods that are not over, the heaviest first."""
    sources: tuple[SourceRow, ...] = ()
    exporters: tuple[ExporterRow, ...] = ()
    outputs: tuple[OutputHealth, ...] = ()
    loops: tuple[LoopHealth, ...] = ()
    events: Mapping[tuple[str, str], int] = field(default_factory=dict)
    """How many events have been raised, for each detector and kind of event."""
    delays: Mapping[str, Delays] = field(default_factory=dict)
    """The delays of each detector."""
    unjudged: Mapping[str, int] = field(default_factory=dict)
    """For each detector, the packets that lacked a field which its class needs."""
    unwritten_lines: int = 0
    """Lines that were lost because nothing was reading standard output or standard error."""
    reload: ReloadStatus = ReloadStatus()
    store: StoreHealth = StoreHealth()
    cluster: ClusterStatus | None = None
    mitigation: Mapping[str, Any] | None = None
    """The JSON form, with `mode`, `paused`, `rules`, `targets`, `events` and `refusals`."""
    rules: tuple[RuleStatus, ...] = ()
    """Every rule that stands or is proposed, whether or not it belongs to a flood."""
    names: Names = NO_NAMES
    version: str = __version__

    @property
    def incidents(self) -> list[Incident]:
        return [incident for flood in self.floods for incident in flood.open_incidents]

    def prefixes(self) -> Iterator[Prefix]:
        yield from (flood.prefix for flood in self.floods)
        yield from (incident.prefix for incident in self.incidents)
        yield from (hitter.prefix for detector in self.detectors for hitter in detector.hitters)

    def as_json(self) -> dict[str, Any]:
        return {
            "schema": SCHEMA,
            "instance": self.instance,
            "version": self.version,
            "time": rfc3339(self.time),
            "started_at": rfc3339(self.started_at),
            "ready": self.ready,
            "detectors": [_detector_json(detector) for detector in self.detectors],
            "incidents": [incident.as_json() for incident in self.incidents],
            "sources": [_row_json(source) for source in self.sources],
            "exporters": [_row_json(exporter) for exporter in self.exporters],
            "outputs": [_row_json(output) for output in self.outputs],
            "loops": [_row_json(loop) for loop in self.loops],
            "unjudged": dict(self.unjudged),
            "unwritten_lines": self.unwritten_lines,
            "reload": _row_json(self.reload) | {"loaded_at": rfc3339(self.reload.loaded_at)},
            "store": _row_json(self.store),
            "floods": [
                [each.id for each in flood.open_incidents]
                for flood in self.floods
                if flood.open_incidents
            ],
            "flood_records": [flood_json(flood) for flood in self.floods],
            "names": self.names.known(self.prefixes()),
            **({"cluster": _cluster_json(self.cluster)} if self.cluster else {}),
            **(
                {"mitigation": _mitigation_json(self.mitigation, self.rules)}
                if self.mitigation
                else {}
            ),
        }


def _row_json(row: Any) -> dict[str, Any]:
    return {column.name: getattr(row, column.name) for column in fields(row)}


def _mitigation_json(
    mitigation: Mapping[str, Any], rules: tuple[RuleStatus, ...]
) -> dict[str, Any]:
    """Each rule also gets the fields that it has in a flood's record."""
    known = {rule["id"]: rule for rule in mitigation["rules"]}
    merged = [rule_json(each) | known.get(each.mitigation.id, {}) for each in rules]
    return {**mitigation, "rules": merged}


def _cluster_json(cluster: ClusterStatus) -> dict[str, Any]:
    return _row_json(cluster) | {"sensors": [_row_json(sensor) for sensor in cluster.sensors]}


def detector_head(status: DetectorStatus) -> dict[str, Any]:
    """What every view says of a detector."""
    settings, left = status.settings, status.learning_left
    return {
        "name": settings.name,
        "by": settings.by,
        "search": settings.search,
        "threshold": {"value": settings.threshold.value, "unit": settings.threshold.unit},
        **({"match": str(settings.match)} if settings.match else {}),
        **({} if left is None else {"learning_seconds_left": round(left / SECOND, 3)}),
        "pps": round(status.pps, 3),
        "bps": round(status.bps, 3),
        "counters_in_use": status.counters_in_use,
        "counters": settings.counters,
        "withheld": status.withheld,
    }


def _detector_json(status: DetectorStatus) -> dict[str, Any]:
    return detector_head(status) | {
        "walks": len(status.walks),
        "hitters": [
            hitter.as_json() | {"detected_at": rfc3339(hitter.detected_at)}
            for hitter in status.hitters
        ],
    }
