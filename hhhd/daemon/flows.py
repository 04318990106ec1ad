"""What the daemon does for a flow collector and for no other source."""

import base64
import logging
from collections.abc import Sequence
from dataclasses import asdict
from typing import Protocol, runtime_checkable

from hhhd.counting import RouterPort
from hhhd.daemon.pipeline import Pipeline
from hhhd.errors import InputError
from hhhd.export.snapshot import ExporterRow
from hhhd.export.store import Store
from hhhd.ingest.flows.health import ExporterHealth
from hhhd.ingest.source import LiveSource
from hhhd.prefix import Prefix

_SECTION, _KEY = "flows", "templates"

_Shares = dict[RouterPort, tuple[float, float]]

log = logging.getLogger(__name__)


@runtime_checkable
class _Collector(Protocol):
    def exporters(self) -> list[ExporterHealth]: ...
    def ingress(self, detector: int, prefixes: Sequence[Prefix]) -> _Shares: ...
    def save_templates(self) -> bytes: ...
    def restore_templates(self, data: bytes) -> None: ...


def save_templates(source: LiveSource, store: Store) -> None:
    if isinstance(source, _Collector):
        store.put(_SECTION, _KEY, base64.b64encode(source.save_templates()).decode())


def restore_templates(source: LiveSource, store: Store) -> None:
    if isinstance(source, _Collector) and (text := store.load(_SECTION).get(_KEY)):
        try:
            source.restore_templates(base64.b64decode(text))
        except (InputError, ValueError) as error:
            log.warning("waiting for the exporters to send their templates again: %s", error)


def ingress(pipeline: Pipeline, detector: int, prefixes: Sequence[Prefix]) -> _Shares:
    """Asks the pipeline's present source, since a reload may have replaced an earlier one."""
    source = pipeline.source
    return source.ingress(detector, prefixes) if isinstance(source, _Collector) else {}


def exporter_rows(source: LiveSource) -> list[ExporterRow]:
    return [_row(each) for each in source.exporters()] if isinstance(source, _Collector) else []


def _row(exporter: ExporterHealth) -> ExporterRow:
    columns = asdict(exporter)
    protocols, drops = columns.pop("protocols"), columns.pop("drops")
    return ExporterRow(protocol=",".join(protocols), dropped=drops, **columns)
