"""The daemon's table of floods: measured on demand, and kept across restarts."""

import logging
import time
from collections.abc import Callable, Iterable, Sequence

from hhhd.clock import steady_time
from hhhd.counting import SECOND
from hhhd.daemon.detection import Detection
from hhhd.daemon.flows import exporter_rows
from hhhd.daemon.saved import UNREADABLE, rebuild, to_saved
from hhhd.detect.incidents.events import Incident
from hhhd.export.documents import Documents
from hhhd.export.store import Store
from hhhd.flood import Flood, FloodChange, Floods

log = logging.getLogger(__name__)


class FloodKeeper:
    def __init__(self, detection: Detection, store: Store) -> None:
        self.table = Floods(self._export_delay)
        self.publish: Callable[[Sequence[FloodChange]], None] = lambda changes: None
        self._detection = detection
        self._saved = Documents(store, "floods", version=1)

    def restore(self, incidents: Iterable[Incident]) -> None:
        """Go on from the store, given the incidents that it holds as open."""
        floods = []
        for key, saved in self._saved.load().items():
            try:
                floods.append(rebuild(Flood, saved))
            except UNREADABLE:
                log.warning("the saved flood %s cannot be read, so it is dropped", key)
                self._saved.delete(key)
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

    def commit(self) -> None:
        """Save and publish what has changed in the table."""
        if changes := self.table.take_changes():
            for flood in {change.flood.id: change.flood for change in changes}.values():
                if flood.is_over:
                    self._saved.delete(flood.id)
                else:
                    self._saved.put(flood.id, to_saved(flood))
            self.publish(changes)

    def _export_delay(self, detector: str) -> int:
        delays = (
            exporter.delay_seconds
            for pipeline in self._detection.pipelines.values()
            if detector in pipeline.engine.names
            for exporter in exporter_rows(pipeline.source)
        )
        return round(max(delays, default=0) * SECOND)
