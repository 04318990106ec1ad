"""The daemon's table of floods, which is measured on demand."""

import time
from collections.abc import Iterable

from hhhd.clock import steady_time
from hhhd.counting import SECOND
from hhhd.daemon.detection import Detection
from hhhd.daemon.flows import exporter_rows
from hhhd.detect.events import Event
from hhhd.detect.incidents.events import IncidentEvent
from hhhd.flood import Flood, Floods


class FloodKeeper:
    def __init__(self, detection: Detection) -> None:
        self.table = Floods(self._export_delay)
        self._detection = detection

    def restore(self, floods: Iterable[Flood], alerts: Iterable[Event]) -> None:
        """Go on from the floods and the alerts that were open when the last leader stopped."""
        incidents = [event.incident for event in alerts if isinstance(event, IncidentEvent)]
        self.table.configure(self._detection.sides, time.time_ns())
        self.table.restore(floods, incidents, time.time_ns())

    def forget(self) -> None:
        """Leave the floods to another leader."""
        self.table = Floods(self._export_delay)

    def measured(self) -> list[Flood]:
        """The open floods with their present rates, the heaviest first."""
        if self.table.open:
            for pipeline in self._detection.pipelines.values():
                self.table.measure(pipeline.engine.measurements(), steady_time())
        return sorted(self.table.open.values(), key=lambda flood: -flood.pps)

    def _export_delay(self, detector: str) -> int:
        delays = (
            exporter.delay_seconds
            for pipeline in self._detection.pipelines.values()
            if detector in pipeline.engine.names
            for exporter in exporter_rows(pipeline.source)
        )
        return round(max(delays, default=0) * SECOND)
