"""What the daemon says of itself: its snapshot, and whether it is healthy and ready."""

import socket
import time
from collections.abc import Callable
from dataclasses import fields

from hhhd.counting import SECOND
from hhhd.daemon.detection import Detection
from hhhd.daemon.floods import FloodKeeper
from hhhd.daemon.flows import exporter_rows
from hhhd.daemon.totals import Totals
from hhhd.detect.incidents.events import Incident
from hhhd.detect.status import Traffic
from hhhd.export.outputs import Outputs
from hhhd.export.snapshot import ReloadStatus, Snapshot, SourceRow
from hhhd.export.store import Store
from hhhd.ingest.source import SourceHealth
from hhhd.names import NO_NAMES

_FRESH = SECOND // 10
"""Readers share a snapshot for this long, which bounds what they can cost detection."""


class Monitor:
    def __init__(
        self,
        detection: Detection,
        floods: FloodKeeper,
        outputs: Outputs,
        store: Store,
        unwritten_lines: Callable[[], int],
    ) -> None:
        self.instance = ""
        self.names = NO_NAMES
        self.totals = Totals()
        self.reload = ReloadStatus(time.time_ns())
        self._started_at = self.reload.loaded_at
        self._detection = detection
        self._floods = floods
        self._outputs = outputs
        self._store = store
        self._unwritten_lines = unwritten_lines
        self._latest: Snapshot | None = None
        self._taken_at = 0

    def why_unhealthy(self) -> str:
        stalled = [name for name, p in self._detection.pipelines.items() if p.stalled]
        return f"the loop for {' and '.join(stalled)} is stalled" if stalled else ""

    def why_unready(self) -> str:
        sources = self._sources()
        if any(source.up for source in sources):
            return self.why_unhealthy()
        return "no source is up: " + "; ".join(f"{s.name}: {s.detail}" for s in sources)

    def traffic(self) -> dict[str, list[Traffic]]:
        return {each.settings.name: each.traffic() for each in self._detection.detectors}

    def outlines(self, most: int) -> list[Incident]:
        """The heaviest open incidents of each detector, which costs less than measuring all."""
        return [i for p in self._detection.pipelines.values() for i in p.engine.outlines(most=most)]

    def outdate(self) -> None:
        """Whoever has just heard of an event must find it in the next snapshot."""
        self._latest = None

    def snapshot(self) -> Snapshot:
        if self._latest is None or time.monotonic_ns() - self._taken_at > _FRESH:
            self._latest, self._taken_at = self._take(), time.monotonic_ns()
        return self._latest

    def _take(self) -> Snapshot:
        pipelines = self._detection.pipelines.values()
        return Snapshot(
            instance=self.instance or socket.gethostname(),
            time=time.time_ns(),
            started_at=self._started_at,
            ready=not self.why_unready(),
            detectors=tuple(detector.status() for detector in self._detection.detectors),
            floods=tuple(self._floods.measured()),
            sources=tuple(map(source_row, self._sources())),
            exporters=tuple(row for p in pipelines for row in exporter_rows(p.source)),
            outputs=tuple(self._outputs.health()),
            loops=tuple(pipeline.health() for pipeline in pipelines),
            events=dict(self.totals.events),
            delays=dict(self.totals.delays),
            unjudged=dict(self.totals.unjudged),
            unwritten_lines=self._unwritten_lines(),
            reload=self.reload,
            store=self._store.health(),
            names=self.names,
        )

    def _sources(self) -> list[SourceHealth]:
        return [row for p in self._detection.pipelines.values() for row in p.source.health()]


def source_row(health: SourceHealth) -> SourceRow:
    columns = {column.name: getattr(health, column.name) for column in fields(SourceRow)}
    columns["skipped"] = dict(health.skipped)
    return SourceRow(**columns)
