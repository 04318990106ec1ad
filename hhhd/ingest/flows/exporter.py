"""One router: its decoder, and what has been learned about how late its records come."""

from array import array

from hhhd.counting import SECOND
from hhhd.ingest.flows.health import ExporterHealth
from hhhd.ingest.flows.settings import ExporterSettings
from hhhd.native.flow._flows import Backlog, Decoder
from hhhd.native.flow.decoder import MAX_LEARNT_DELAY, PROMPT_DELAY, totals_of

MEMORY = 600 * SECOND
"""A delay or a pause is remembered for up to this long."""

_SLEW = 50
"""A shift that is too long shrinks by a fiftieth of the time that passes, adding 2% to rates."""
_SHORTEST_OUTAGE = SECOND // 5
_DOWN_AFTER = 10 * SECOND
"""An exporter is shown as down once it has been silent for its delay and this much more."""


class _Peak:
    """The largest recent value. Each counts for between half of `MEMORY` and all of it."""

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
            settings.addresses == "post_nat",
            settings.addresses in ("post_nat", "inside"),
            (None, "egress", "reply").index(settings.out_counters),
        )
        self.settings = settings
        self.heard = now
        self.records = 0
        self.keeps_flows = False
        """Whether it sums packets up in a flow cache, rather than sending each sample."""
        self.shift = 0
        """Live, its slowest flows are counted this much later than their own time."""
        self.leap = 0
        """A shift that has just more than doubled, or 0. The shifts of quiet exporters make
        smaller leaps so often that heeding them all would put off every clear."""
        self._shifts = 0, 0
        self._ages = _Peak(), _Peak()
        """The age on arrival of its oldest short flows, and of its oldest long flows."""
        self._pause = _Peak()
        self._reviewed = now

    @property
    def age(self) -> int:
        return max(self._ages[0].value, self._ages[1].value)

    @property
    def delay(self) -> int:
        return max(self.age, PROMPT_DELAY if self.keeps_flows else 0)

    @property
    def longest_silence(self) -> int:
        """A longer silence than this is an outage."""
        return max(2 * self._pause.value, _SHORTEST_OUTAGE)

    def review(self, now: int) -> None:
        heard, pause, outage, ages, shifts, records, keeps_flows = self.decoder.review(now)
        if heard > self.heard:
            self.heard = heard
            # An outage is no habit, and must not excuse the next. But some exporters always
            # misnumber their datagrams, so their pauses are learned by doubling.
            pause = max(pause, min(outage, self.longest_silence))
            self._pause.note(min(pause, MAX_LEARNT_DELAY), now)
        if records != self.records:
            self.records = records
            self.keeps_flows |= keeps_flows
            for peak, age in zip(self._ages, ages, strict=True):
                peak.note(age, now)
        self.shift, self.leap = max(shifts), 0
        for old, new in zip(self._shifts, shifts, strict=True):
            if new - old > max(old, PROMPT_DELAY):
                self.leap = max(self.leap, new)
        self._shifts = shifts
        if self.shift:
            self._shrink(shifts, (now - self._reviewed) // _SLEW)
        self._reviewed = now

    def _shrink(self, shifts: tuple[int, int], step: int) -> None:
        needed = (peak.value for peak in self._ages)
        pairs = zip(shifts, needed, strict=True)
        self.decoder.set_shifts(*(min(shift, max(shift - step, need)) for shift, need in pairs))

    def health(self, address: str, now: int) -> ExporterHealth:
        totals, silence = totals_of(self.decoder), max(now - self.heard, 0)
        return ExporterHealth(
            address=address,
            protocols=totals.formats,
            up=silence <= max(self.longest_silence, self.delay + _DOWN_AFTER),
            silent_seconds=silence / SECOND,
            datagrams=totals.datagrams,
            records=totals.records,
            sequence_gaps=totals.sequence_gaps,
            missing_templates=totals.missing_templates,
            templates=totals.templates,
            sampling_rate=totals.rate,
            sampling_origin=totals.origin,
            delay_seconds=self.age / SECOND,
            drops=dict(totals.dropped),
        )
