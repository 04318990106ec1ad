"""Two banks of counters: packets go to one while the other is read and moved. See tap.h."""

import mmap
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhhd.counting import Counts, Placement, SampledPacket, SampleRequest, Scope
from hhhd.errors import InputError
from hhhd.ingest.live.tap import DETECTOR, Shape, Tap
from hhhd.match import Term
from hhhd.native.counters.scopes import SEGMENT_BYTES, Table, scope_table
from hhhd.native.live import _tap
from hhhd.native.packet.classifier import MAX_TERMS, PAGE_BYTES, PAGES_AT, classifier
from hhhd.native.records import HEADER_BYTES, SKIP_REASONS
from hhhd.native.tally import Tally
from hhhd.prefix import WIDTH

OUTCOMES = ("ipv4", "ipv6", *SKIP_REASONS)
SAMPLE_SLOTS = 128
"""The most packets that a detector samples in one interval."""

_CONTROL_BYTES, _UNCLASSED_AT = 40, 16
_COUNT_BYTES = _LANE_HEAD = 16
_COUNTS_IN_CACHE_LINE = 4
_SAMPLING = struct.Struct("=4Q4I")
_SAMPLE = struct.Struct(f"=qIHH{HEADER_BYTES}s")
_SAMPLING_AT, _INDEX_BYTES = 16, 128 * 256 * 4
_SAMPLES_AT = _SAMPLING_AT + _SAMPLING.size
_SEGMENTS_AT = _SAMPLES_AT + SAMPLE_SLOTS * _SAMPLE.size + _INDEX_BYTES


Flip = tuple[int, int, int]
"""The monotonic time just before and just after, and the epoch."""


class Harvest(NamedTuple):
    counts: tuple[Counts, ...]
    has_packets: bool
    samples: list[list[SampledPacket]]


@dataclass(slots=True)
class _Part:
    """One detector's part in one bank."""

    tally: Tally
    terms: int
    """Its bits among the classifier's."""
    plan_at: int
    lane_at: int
    """Where its first lane is."""
    request: SampleRequest | None = None


def terms_of(scopes: Sequence[Scope]) -> list[tuple[Term, ...]]:
    """Each scope's. Raises InputError if one classifier cannot hold them all."""
    terms = [scope.match.terms if scope.match else (Term(),) for scope in scopes]
    if (total := sum(map(len, terms))) > MAX_TERMS:
        raise InputError(
            f"live capture takes at most {MAX_TERMS} alternatives in all detectors' `match`, "
            f"and these come to {total}; a detector without one counts as 1"
        )
    return terms


class Banks:
    """Use in rounds: `prepare`, `flip`, wait until the tap has settled, `harvest`."""

    def __init__(self, tap: Tap, scopes: Sequence[Scope], budgets: Sequence[int]) -> None:
        self._tap, self._scopes = tap, scopes
        self.outcomes: NDArray[np.uint64] = np.zeros(
            (tap.settings.positions, len(OUTCOMES), 2), np.uint64
        )
        """Running totals: by link, then as in OUTCOMES, then packets and bytes."""
        self._outcome_bytes = self.outcomes.data
        # A block adds at most two segments, and one leaf to its cells. Lanes are whole cache lines.
        self._room = (2 * max(budgets) + 2) | _COUNTS_IN_CACHE_LINE - 1
        self._plan_bytes = _SEGMENTS_AT + self._room * SEGMENT_BYTES
        self._lane_bytes = _LANE_HEAD + self._room * _COUNT_BYTES
        self._lane_step = 2 * len(scopes) * self._lane_bytes
        self._terms = terms_of(scopes)
        self._parts = self._bank(0), self._bank(1)
        self._idle = 1

    def open(self, placements: Sequence[Placement]) -> Flip:
        """Set both banks up, and begin the first interval."""
        self._allocate()
        for part in self._parts[0] + self._parts[1]:
            self._write_table(part)
        self.prepare(placements, [None] * len(placements))
        return self.flip()

    def prepare(
        self, placements: Sequence[Placement], requests: Sequence[SampleRequest | None]
    ) -> None:
        """Set the idle bank up for the next interval. Both have an entry for each detector."""
        unclassed = 0
        for part, placement, request in zip(
            self._parts[self._idle], placements, requests, strict=True
        ):
            if placement is not part.tally.placement:
                part.tally.place(placement)
                self._write_table(part)
            if request or part.request:
                self._write_request(part, request)
                unclassed |= part.terms if request and request.any_class else 0
        struct.pack_into("=Q", self._control, _UNCLASSED_AT + 8 * self._idle, unclassed)

    def schedule(self, time: int) -> None:
        """Between `prepare` and `flip`: packets change banks at this time. Zero calls it off."""
        self._native.schedule(time)

    def flip(self) -> Flip:
        self._idle ^= 1
        return self._native.flip()

    def harvest(self) -> Harvest:
        """Empty the idle bank."""
        counts, samples = [], []
        has_packets = self._native.gather(self._outcome_bytes)
        for part in self._parts[self._idle]:
            if has_packets:
                part.tally.drain(self._lanes, part.lane_at, self._lane_step)
                if part.request and (sample := self._read_sample(part.plan_at, part.request.key)):
                    samples.append(sample)
            counts.append(part.tally.take())
        return Harvest(tuple(counts), has_packets, samples)

    def _bank(self, bank: int) -> list[_Part]:
        parts, first_term = [], 0
        for position, (scope, terms) in enumerate(zip(self._scopes, self._terms, strict=True)):
            bits = (1 << len(terms)) - 1 << first_term
            plan, lane = 2 * position + bank, bank * len(self._scopes) + position
            parts.append(
                _Part(Tally(scope), bits, plan * self._plan_bytes, lane * self._lane_bytes)
            )
            first_term += len(terms)
        return parts

    def _allocate(self) -> None:
        tap, count = self._tap, len(self._scopes)
        detectors, networks = self._describe_detectors()
        terms = [term for each in self._terms for term in each]
        classes = classifier(terms) if any(scope.match for scope in self._scopes) else b""
        outcomes = self.outcomes.size // 2
        pages = max(len(classes) - PAGES_AT, 0) // PAGE_BYTES
        has_networks = [bool(scope.watch or scope.ignore) for scope in self._scopes]
        shape = Shape(pages, self._room, outcomes + -outcomes % _COUNTS_IN_CACHE_LINE, has_networks)

        def filled(role: str, item_size: int, content: bytes) -> mmap.mmap:
            memory = tap.allocate(role, item_size, max(len(content) // item_size, 1))
            memory[: len(content)] = content
            return memory

        self._control = tap.allocate("control", _CONTROL_BYTES, 1)
        self._plans = tap.allocate("plans", self._plan_bytes, 2 * count)
        self._lanes = tap.allocate("lanes", self._lane_bytes, 2 * count * tap.count_lanes())
        memory = (
            self._control,
            filled("detectors", DETECTOR.size, detectors),
            filled("networks", SEGMENT_BYTES, networks),
            filled("classifier", 8, classes),
            self._plans,
            self._lanes,
            tap.allocate("outcomes", _COUNT_BYTES, 2 * tap.count_lanes() * shape.outcome_stride),
        )
        self._native = _tap.Banks(memory, self._room, shape.outcome_stride, tap.settings.decap)
        tap.open(self._native, shape)

    def _describe_detectors(self) -> tuple[bytes, bytes]:
        """A `struct detector` for each, and the segments of their networks, each list once."""
        detectors, networks = b"", b""
        starts: dict[Table, int] = {}
        for position, (scope, part) in enumerate(zip(self._scopes, self._parts[0], strict=True)):
            table = scope_table(scope) if scope.watch or scope.ignore else Table(b"", 0, 0)
            if table not in starts:
                starts[table] = len(networks) // SEGMENT_BYTES
                networks += table.segments
            ipv6 = len(table.segments) // SEGMENT_BYTES - table.ipv4
            spans = starts[table], table.ipv4, starts[table] + table.ipv4, ipv6
            detectors += DETECTOR.pack(part.terms, position, scope.by == "src", *spans)
        return detectors, networks

    def _write_table(self, part: _Part) -> None:
        table = part.tally.table()
        if table.leaves > self._room:
            raise ValueError("a placement has more counters than its detector's budget")
        self._native.write_table(part.plan_at // self._plan_bytes, table.segments, table.ipv4)

    def _write_request(self, part: _Part, request: SampleRequest | None) -> None:
        version, network, length = (request and request.prefix) or (0, 0, 0)
        first = network << 128 - WIDTH[version] if version else 0
        last = first | (1 << 128 - length) - 1
        quota, any_class = (
            (min(request.limit, SAMPLE_SLOTS), request.any_class) if request else (0, 0)
        )
        fields = *divmod(first, 2**64), *divmod(last, 2**64), version, quota, 0, any_class
        _SAMPLING.pack_into(self._plans, part.plan_at + _SAMPLING_AT, *fields)
        part.request = request

    def _read_sample(self, plan_at: int, key: str) -> list[SampledPacket]:
        *_, quota, taken, _ = _SAMPLING.unpack_from(self._plans, plan_at + _SAMPLING_AT)
        start = plan_at + _SAMPLES_AT
        slots = self._plans[start : start + min(quota, taken) * _SAMPLE.size]
        return [
            tuple.__new__(
                SampledPacket, (key, time, wire_length, header[:captured], packets, False)
            )
            for time, wire_length, packets, captured, header in _SAMPLE.iter_unpack(slots)
        ]
