"""Two banks of counters: packets go to one while the other is read and moved. See tap.h."""

import mmap
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhhd.counting import Counts, Focus, Placement, SampledPacket, SampleRequest, Scope
from hhhd.errors import InputError
from hhhd.ingest.live.tap import DETECTOR, Dimensions, Tap
from hhhd.match import Term
from hhhd.native.counters.scopes import SEGMENT_BYTES, SegmentTable, networks_table
from hhhd.native.live import _tap
from hhhd.native.packet.classifier import MAX_TERMS, PAGE_BYTES, PAGES_AT, classifier
from hhhd.native.records import HEADER_BYTES, SKIP_REASONS
from hhhd.native.tally import Tally
from hhhd.prefix import WIDTH, Prefix

OUTCOMES = ("ipv4", "ipv6", *SKIP_REASONS)
SAMPLE_SLOTS = 128
"""The most packets that a detector samples in one interval."""

_RANGE = "4QI4x"
_FOCUS = struct.Struct(f"=Q{_RANGE}")
_UNCLASSED_AT, _FOCUS_AT = 16, 40
_CONTROL_BYTES = _FOCUS_AT + 2 * _FOCUS.size
_EVERY_TERM = (1 << MAX_TERMS) - 1
_COUNT_BYTES = _LANE_HEAD = 16
_COUNTS_IN_CACHE_LINE = 4
_SAMPLING = struct.Struct(f"={_RANGE}3I4x")
_SAMPLE = struct.Struct(f"=qIHH{HEADER_BYTES}s")
_SAMPLING_AT, _INDEX_BYTES = 16, 128 * 256 * 4
_SAMPLES_AT = _SAMPLING_AT + _SAMPLING.size
_SEGMENTS_AT = _SAMPLES_AT + SAMPLE_SLOTS * _SAMPLE.size + _INDEX_BYTES


Flip = tuple[int, int, int]
"""The monotonic times just before and just after the banks changed places, and the epoch."""


class BankContents(NamedTuple):
    counts: tuple[Counts, ...]
    has_packets: bool
    samples: list[list[SampledPacket]]


@dataclass(slots=True)
class _Share:
    """What one detector has in one bank."""

    tally: Tally
    terms: int
    """Its bits among those of the classifier."""
    plan_at: int
    lane_at: int
    """The offset of its first lane."""
    request: SampleRequest | None = None


@dataclass(slots=True)
class _Bank:
    detectors: list[_Share]
    by_source: _Share
    """It counts the focus, as one more detector."""
    focus: Focus | None = None


def terms_of(scopes: Sequence[Scope]) -> list[tuple[Term, ...]]:
    """Return the terms of each scope. Raises InputError if one classifier cannot hold them all."""
    terms = [scope.match.terms if scope.match else (Term(),) for scope in scopes]
    if (total := sum(map(len, terms))) > MAX_TERMS:
        raise InputError(
            f"live capture takes at most {MAX_TERMS} alternatives in all detectors' `match`, "
            f"and these come to {total}; a detector without one counts as 1"
        )
    return terms


class Banks:
    """For each interval, call `prepare` and `flip`, and then `collect` once the tap has settled."""

    def __init__(self, tap: Tap, scopes: Sequence[Scope], budgets: Sequence[int]) -> None:
        self._tap, self._scopes = tap, (*scopes, Scope("src"))
        self.outcomes: NDArray[np.uint64] = np.zeros(
            (tap.settings.positions, len(OUTCOMES), 2), np.uint64
        )
        """Running totals: by link, then as in OUTCOMES, then packets and bytes."""
        self._outcome_bytes = self.outcomes.data
        # A block adds at most two segments, and one leaf to its cells. Lanes are whole cache lines.
        self._room = (2 * max(budgets) + 2) | _COUNTS_IN_CACHE_LINE - 1
        self._plan_bytes = _SEGMENTS_AT + self._room * SEGMENT_BYTES
        self._lane_bytes = _LANE_HEAD + self._room * _COUNT_BYTES
        self._lane_step = 2 * len(self._scopes) * self._lane_bytes
        self._terms = terms_of(scopes)
        self._banks = self._make_bank(0), self._make_bank(1)
        self._idle = 1

    def open(self, placements: Sequence[Placement]) -> Flip:
        """Set both banks up, and begin the first interval."""
        self._allocate()
        for bank in self._banks:
            for share in (*bank.detectors, bank.by_source):
                self._write_table(share)
        self.prepare(placements, [None] * len(placements), None)
        return self.flip()

    def prepare(
        self,
        placements: Sequence[Placement],
        requests: Sequence[SampleRequest | None],
        focus: Focus | None,
    ) -> None:
        """Set the idle bank up for the next interval. Each detector has an entry in both lists."""
        bank, unclassed = self._banks[self._idle], 0
        for share, placement, request in zip(bank.detectors, placements, requests, strict=True):
            self._place(share, placement)
            if request or share.request:
                self._write_request(share, request)
                unclassed |= share.terms if request and request.any_class else 0
        struct.pack_into("=Q", self._control, _UNCLASSED_AT + 8 * self._idle, unclassed)
        if focus is not bank.focus:
            self._write_focus(bank, focus)

    def schedule(self, time: int) -> None:
        """Have packets change banks at this time, before `flip` is called. Zero calls that off."""
        self._native.schedule(time)

    def flip(self) -> Flip:
        self._idle ^= 1
        return self._native.flip()

    def collect(self) -> BankContents:
        """Empty the idle bank."""
        bank, counts, samples = self._banks[self._idle], [], []
        has_packets = self._native.gather(self._outcome_bytes)
        for share in bank.detectors:
            counts.append(self._take_counts(share, has_packets))
            if has_packets and share.request and (sample := self._read_sample(share)):
                samples.append(sample)
        if focus := bank.focus:
            focused = focus, self._take_counts(bank.by_source, has_packets)
            counts[focus.detector] = counts[focus.detector]._replace(focused=focused)
        return BankContents(tuple(counts), has_packets, samples)

    def _take_counts(self, share: _Share, has_packets: bool) -> Counts:
        if has_packets:
            share.tally.drain(self._lanes, share.lane_at, self._lane_step)
        return share.tally.take()

    def _make_bank(self, number: int) -> _Bank:
        def share(position: int, terms: int) -> _Share:
            plan, lane = 2 * position + number, number * len(self._scopes) + position
            # The tap chooses the packets, so this tally only adds up lanes and needs no networks.
            tally = Tally(Scope(self._scopes[position].by))
            return _Share(tally, terms, plan * self._plan_bytes, lane * self._lane_bytes)

        detectors, first_term = [], 0
        for position, terms in enumerate(self._terms):
            detectors.append(share(position, (1 << len(terms)) - 1 << first_term))
            first_term += len(terms)
        return _Bank(detectors, share(len(detectors), _EVERY_TERM))

    def _allocate(self) -> None:
        tap, count = self._tap, len(self._scopes)
        detectors, networks = self._describe_detectors()
        terms = [term for each in self._terms for term in each]
        classes = classifier(terms) if any(scope.match for scope in self._scopes) else b""
        outcomes = self.outcomes.size // 2
        sizes = Dimensions(
            pages=max(len(classes) - PAGES_AT, 0) // PAGE_BYTES,
            room=self._room,
            outcome_stride=outcomes + -outcomes % _COUNTS_IN_CACHE_LINE,
            has_networks=[bool(scope.watch or scope.ignore) for scope in self._scopes[:-1]],
        )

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
            tap.allocate("outcomes", _COUNT_BYTES, 2 * tap.count_lanes() * sizes.outcome_stride),
        )
        self._native = _tap.NativeBanks(
            memory, self._room, sizes.outcome_stride, tap.settings.decap
        )
        tap.open(self._native, sizes)

    def _describe_detectors(self) -> tuple[bytes, bytes]:
        """Return a `struct detector` for each, and their networks, with no table stored twice."""
        detectors, networks = b"", b""
        starts: dict[SegmentTable, int] = {}
        shares = *self._banks[0].detectors, self._banks[0].by_source
        for position, (scope, share) in enumerate(zip(self._scopes, shares, strict=True)):
            lists = scope.watch, scope.ignore
            table = networks_table(*lists) if any(lists) else SegmentTable(b"", 0, 0)
            if table not in starts:
                starts[table] = len(networks) // SEGMENT_BYTES
                networks += table.segments
            ipv6 = len(table.segments) // SEGMENT_BYTES - table.ipv4
            spans = starts[table], table.ipv4, starts[table] + table.ipv4, ipv6
            detectors += DETECTOR.pack(share.terms, position, scope.by == "src", *spans)
        return detectors, networks

    def _place(self, share: _Share, placement: Placement) -> None:
        if placement is not share.tally.placement:
            share.tally.place(placement)
            self._write_table(share)

    def _write_table(self, share: _Share) -> None:
        table = share.tally.table()
        if table.leaves > self._room:
            raise ValueError("a placement has more counters than its detector's budget")
        self._native.write_table(share.plan_at // self._plan_bytes, table.segments, table.ipv4)

    def _write_focus(self, bank: _Bank, focus: Focus | None) -> None:
        if focus:
            self._place(bank.by_source, focus.placement)
        terms = bank.detectors[focus.detector].terms if focus else 0
        place = _FOCUS_AT + _FOCUS.size * self._idle
        _FOCUS.pack_into(self._control, place, terms, *_range(focus.prefix if focus else None))
        bank.focus = focus

    def _write_request(self, share: _Share, request: SampleRequest | None) -> None:
        if request:
            quota = min(request.limit, SAMPLE_SLOTS)
            fields = *_range(request.prefix), quota, 0, request.any_class
        else:
            fields = *_range(None), 0, 0, False
        _SAMPLING.pack_into(self._plans, share.plan_at + _SAMPLING_AT, *fields)
        share.request = request

    def _read_sample(self, share: _Share) -> list[SampledPacket]:
        assert share.request
        *_, quota, taken, _ = _SAMPLING.unpack_from(self._plans, share.plan_at + _SAMPLING_AT)
        key, start = share.request.key, share.plan_at + _SAMPLES_AT
        slots = self._plans[start : start + min(quota, taken) * _SAMPLE.size]
        return [
            SampledPacket(key, time, wire_length, header[:captured], packets)
            for time, wire_length, packets, captured, header in _SAMPLE.iter_unpack(slots)
        ]


def _range(prefix: Prefix | None) -> tuple[int, int, int, int, int]:
    """Return the fields of a `struct range`. None stands for every address of both families."""
    version, network, length = prefix or (0, 0, 0)
    first = network << 128 - WIDTH[version] if version else 0
    last = first | (1 << 128 - length) - 1
    return *divmod(first, 2**64), *divmod(last, 2**64), version
