"""All the exporters, each known by the address that its datagrams come from."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from hhhd.counting import SECOND
from hhhd.ingest.flows.advice import Advice, on_exporter
from hhhd.ingest.flows.exporter import Exporter
from hhhd.ingest.flows.health import ExporterHealth
from hhhd.ingest.flows.settings import ExporterSettings, FlowSettings
from hhhd.ingest.source import SourceHealth
from hhhd.native.flow._flows import Backlog, is_flow_export
from hhhd.native.flow.decoder import totals_of
from hhhd.prefix import Prefix, PrefixSet

MAX_EXPORTERS = 1024
FORGOTTEN_AFTER = 3600 * SECOND
"""When there is no room for another exporter, those silent for this long make way."""

_END_OF_TIME = 2**63 - 1


class Exporters:
    def __init__(self, settings: FlowSettings, backlog: Backlog) -> None:
        self.known: dict[str, Exporter] = {}
        self.addresses: dict[int, str] = {}
        """The address of each exporter, by the number of its decoder."""
        self._settings = settings
        self._allowed = PrefixSet(settings.allow)
        self._backlog = backlog
        self._others = SourceHealth("", "flows")
        """The totals of refused senders and of forgotten exporters."""

    def receive(self, sender: str, port: int, datagram: bytes, arrival: int) -> int:
        """Decode a datagram, or count why not. Returns the length of the backlog."""
        exporter = self.known.get(sender)
        if exporter is None:
            refusal = self.refusal(sender) if is_flow_export(datagram) else "not_flow_export"
            if refusal:
                self._others.skipped[refusal] += 1
                return len(self._backlog)
            exporter = self.enrol(sender, arrival)
        return exporter.decoder.decode(port, datagram, arrival)

    def refusal(self, sender: str) -> str | None:
        """Returns the reason why an address cannot become an exporter, if there is one."""
        if self._settings.allow and not self._allowed.covers(Prefix.parse(sender)):
            return "not_allowed"
        return "too_many_exporters" if len(self.known) >= MAX_EXPORTERS else None

    def enrol(self, sender: str, now: int) -> Exporter:
        host = Prefix.parse(sender)
        matches = [each for each in self._settings.exporters if each.address.covers(host)]
        own = max(matches, key=lambda each: each.address.length, default=ExporterSettings(host))
        exporter = Exporter(self._backlog, own, self._settings.default_sampling_rate, now)
        self.known[sender] = exporter
        self.addresses[exporter.decoder.number()] = sender
        return exporter

    def review(self, now: int) -> None:
        for exporter in self.known.values():
            exporter.review(now)
        if len(self.known) >= MAX_EXPORTERS:
            for sender, exporter in list(self.known.items()):
                if now - exporter.heard > FORGOTTEN_AFTER:
                    _add(self._others, self.known.pop(sender))

    def finish(self) -> None:
        """Count the sets that are still waiting for their templates."""
        for exporter in self.known.values():
            exporter.decoder.review(_END_OF_TIME)

    def health(self, name: str) -> SourceHealth:
        health = replace(self._others, name=name, skipped=Counter(self._others.skipped))
        for exporter in list(self.known.values()):
            _add(health, exporter)
        return health

    def advice(self) -> Iterator[Advice]:
        for sender, exporter in self.known.items():
            totals = totals_of(exporter.decoder)
            yield from on_exporter(sender, totals, exporter.settings, self._settings.delay)

    def rows(self, now: int) -> list[ExporterHealth]:
        rows = (self.known[sender].health(sender, now) for sender in sorted(self.known))
        return [row for row in rows if row.datagrams]


def _add(health: SourceHealth, exporter: Exporter) -> None:
    totals = totals_of(exporter.decoder)
    health.ipv4 += totals.ipv4
    health.ipv6 += totals.ipv6
    health.bytes += totals.bytes
    health.skipped.update(totals.dropped_packets)
