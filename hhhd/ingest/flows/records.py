"""The traffic that captured flow export describes, for counting exactly."""

from collections.abc import Generator

from hhhd.ingest.files.captures import Captures
from hhhd.ingest.flows.exporters import Exporters
from hhhd.ingest.flows.recorded import recorded
from hhhd.ingest.flows.settings import FlowSettings
from hhhd.ingest.source import SourceHealth
from hhhd.native.flow._flows import Backlog
from hhhd.native.flow.decoder import Releaser, span_of
from hhhd.native.records import Batch

_RECORDS_AT_ONCE = 8192
_MOST_IN_A_DATAGRAM = 1 << 18
"""One datagram can give this many records, since a template releases the sets that await it."""


class FlowRecords:
    """Gives each record whole, in batches that belong to no interval."""

    estimated = True

    def __init__(self, settings: FlowSettings, captures: Captures, decap: bool = False) -> None:
        self._settings = settings
        self._captures = captures
        self._backlog = Backlog(_RECORDS_AT_ONCE + _MOST_IN_A_DATAGRAM, decap)
        self._releaser = Releaser(self._backlog)
        self._exporters = Exporters(settings, self._backlog)

    @property
    def span(self) -> int:
        return span_of(self._backlog)

    def batches(self) -> Generator[Batch, None, None]:
        datagrams = recorded(self._captures, self._settings, self._exporters, self._backlog)
        for arrival, sender, port, payload, _ in datagrams:
            if self._exporters.receive(sender, port, payload, arrival) >= _RECORDS_AT_ONCE:
                yield from self._drain()
        self._exporters.finish()
        yield from self._drain()
        for _, text in self._exporters.advice():
            self._captures.warn(text)

    def health(self) -> SourceHealth:
        return self._exporters.health(self._captures.health().name)

    def _drain(self) -> Generator[Batch, None, None]:
        _, latest = self._backlog.extent()
        for batch, _ in self._releaser.release(latest + 1):
            yield batch.as_stray()
