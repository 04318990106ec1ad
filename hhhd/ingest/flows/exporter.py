"""One router: its decoder, and what its habits say about when its records are complete."""

from array import array

from hhhd.counting import SECOND
from hhhd.ingest.flows.health import ExporterHealth
from hhhd.ingest.flows.settings import ExporterSettings
from hhhd.native.flow._flows import Backlog, Decoder
from hhhd.native.flow.decoder import MAX_LEARNT_DELAY, totals_of

MEMORY = 600 * SECOND
"""How long a delay or a pause is remembered."""

_LEAST_FLOW_DELAY = 3 * SECOND
"""Leaves enough of the first long flow that an exporter ever sends to find a flood in it."""
_LEAST_PATIENCE = SECOND // 5
_LEAST_SILENCE = 10 * SECOND
"""To be shown as down."""


class _Peak:
    """The largest value noted over the last half to whole `MEMORY` of noting."""

    def __init__(self) -> None:
        self.value = self._newer = self._since = 0

    def note(self, value: int, now: int) -> None:
        if now - self._since > MEMORY // 2:
            self.value, self._newer, self._since = self._newer, 0, now
        self._newer = max(self._newer, value)
        self.value = max(self.value, value)


class Exporter:
    def __init__(
        self, backlog: Backlog, settings: ExporterSettings, default_rate: int, now: int
    ) -> None:
        self.decoder = Decoder(
            backlog,
            settings.sampling_rate or 0,
            settings.default_sampling_rate or default_rate,
            array("I", sorted(settings.input_interfaces)).tobytes(),
            array("I", sorted(settings.output_interfaces)).tobytes(),
            settings.direction == "egress",
            settings.direction == "ingress",
        )
        self.heard = now
        self.records = 0
        self.keeps_flows = False
        """It sums packets up in a cache, rather than sending each one that it samples."""
        self._age = _Peak()
        self._pause = _Peak()

    @property
    def delay(self) -> int:
        return max(self._age.value, _LEAST_FLOW_DELAY if self.keeps_flows else 0)

    @property
    def patience(self) -> int:
        """A longer silence than this is an outage."""
        return max(2 * self._pause.value, _LEAST_PATIENCE)

    def review(self, now: int) -> None:
        heard, pause, age, records, keeps_flows = self.decoder.review(now)
        if heard > self.heard:
            self.heard = heard
            self._pause.note(min(pause, MAX_LEARNT_DELAY), now)
        if records != self.records:
            self.records = records
            self.keeps_flows |= keeps_flows
            self._age.note(age, now)

    def health(self, address: str, now: int) -> ExporterHealth:
        totals, silence = totals_of(self.decoder), max(now - self.heard, 0)
        return ExporterHealth(
            address=address,
            protocols=totals.formats,
            up=silence <= max(self.patience, self.delay + _LEAST_SILENCE),
            silent_seconds=silence / SECOND,
            datagrams=totals.datagrams,
            records=totals.records,
            sequence_gaps=totals.sequence_gaps,
            missing_templates=totals.missing_templates,
            templates=totals.templates,
            sampling_rate=totals.rate,
            sampling_origin=totals.origin,
            delay_seconds=self._age.value / SECOND,
            drops=dict(totals.dropped),
        )
