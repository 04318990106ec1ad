"""Turns a snapshot into a scrape. Nothing is kept, so a series goes when its row does."""

from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import accumulate
from typing import Any

from prometheus_client import ProcessCollector, generate_latest
from prometheus_client.metrics_core import Metric as Family
from prometheus_client.registry import Collector
from prometheus_client.samples import Sample
from prometheus_client.utils import floatToGoString

from hhhd.export.metrics.cluster import CLUSTER, SENSORS
from hhhd.export.metrics.floods import FLOODS
from hhhd.export.metrics.inputs import EXPORTERS, LOOPS, SOURCES
from hhhd.export.metrics.mitigation import COUNTERS, MITIGATION, RULES, TARGETS
from hhhd.export.metrics.service import DAEMON, OUTPUTS
from hhhd.export.metrics.table import Metric, Table
from hhhd.export.metrics.traffic import DETECTORS, HITTERS, INCIDENTS, NAMES
from hhhd.export.snapshot import DELAY_BOUNDS, Delays, Snapshot

TABLES: tuple[Table[Any], ...] = (
    FLOODS,
    HITTERS,
    INCIDENTS,
    NAMES,
    DETECTORS,
    SOURCES,
    EXPORTERS,
    SENSORS,
    CLUSTER,
    LOOPS,
    MITIGATION,
    RULES,
    COUNTERS,
    TARGETS,
    OUTPUTS,
    DAEMON,
)
OMITTED = Metric[Counter[str]](
    "gauge",
    "hhhd_omitted_series",
    "Series that max_series kept out of this scrape.",
    lambda omitted: {table.cap: omitted[table.cap] for table in TABLES if table.cap},
    by="cap",
)


def scrape(snapshot: Snapshot, max_series: int) -> bytes:
    return generate_latest(_Scrape(snapshot, max_series))


class _Scrape(Collector):
    def __init__(self, snapshot: Snapshot, max_series: int) -> None:
        self._snapshot = snapshot
        self._max_series = max_series
        self._shown: Counter[str] = Counter()
        self._omitted: Counter[str] = Counter()

    def collect(self) -> Iterator[Family]:
        for table in TABLES:
            yield from self._families(table)
        omitted = _family(OMITTED)
        omitted.samples = _samples(OMITTED, {}, self._omitted)
        yield omitted
        yield from ProcessCollector(registry=None).collect()

    def _families(self, table: Table[Any]) -> list[Family]:
        families = [_family(metric) for metric in table.metrics]
        for row in table.rows(self._snapshot):
            labels = {name: _as_utf8(value(row)) for name, value in table.labels.items()}
            cells = [_samples(metric, labels, row) for metric in table.metrics]
            if not table.cap or self._fits(table.cap, sum(map(len, cells))):
                for family, samples in zip(families, cells, strict=True):
                    family.samples += samples
        return families

    def _fits(self, cap: str, series: int) -> bool:
        """A row is shown whole or not at all."""
        fits = self._shown[cap] + series <= self._max_series
        (self._shown if fits else self._omitted)[cap] += series
        return fits


def _as_utf8(label: str) -> str:
    """The name of a file or an interface may be any bytes, and one bad label fails a scrape."""
    return label.encode(errors="backslashreplace").decode()


def _family(metric: Metric[Any]) -> Family:
    return Family(metric.name.removesuffix("_total"), metric.help, metric.type)


def _samples(metric: Metric[Any], labels: dict[str, str], row: object) -> list[Sample]:
    value = metric.value(row)
    if value is None:
        return []
    if isinstance(value, Delays):
        return _histogram(metric.name, labels, value)
    if isinstance(value, Mapping):
        return [
            Sample(metric.name, labels | {metric.by: _as_utf8(key)}, n) for key, n in value.items()
        ]
    return [Sample(metric.name, labels, value)]


def _histogram(name: str, labels: dict[str, str], delays: Delays) -> list[Sample]:
    bounds = map(floatToGoString, (*DELAY_BOUNDS, float("inf")))
    buckets = zip(bounds, accumulate(delays.counts), strict=True)
    return [
        *(Sample(f"{name}_bucket", labels | {"le": bound}, count) for bound, count in buckets),
        Sample(f"{name}_count", labels, sum(delays.counts)),
        Sample(f"{name}_sum", labels, delays.seconds),
    ]
