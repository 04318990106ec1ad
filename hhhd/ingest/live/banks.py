"""Two banks of counters: packets go to one while the other is read and moved. See tap.h."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhhd.counting import Counts, Placement, SampledPacket, SampleRequest, Scope
from hhhd.ingest.live.tap import Tap
from hhhd.native.counters.scopes import SEGMENT_BYTES, Table
from hhhd.native.live import _tap
from hhhd.native.records import HEADER_BYTES, SKIP_REASONS
from hhhd.native.tally import Tally
from hhhd.prefix import ROOTS, WIDTH

OUTCOMES = ("ipv4", "ipv6", *SKIP_REASONS)
SAMPLE_SLOTS = 128
"""The most packets that a detector samples in one interval."""

_CONTROL_BYTES = _COUNT_BYTES = 16
_COUNTS_IN_CACHE_LINE = 4
_PLAN_SCOPE, _PLAN_TABLE = struct.Struct("=6I"), struct.Struct("=4I")
_PLAN_SAMPLING = struct.Struct("=4Q3I4x")
_TABLE_AT = _PLAN_SCOPE.size
_SAMPLING_AT = _TABLE_AT + _PLAN_TABLE.size
_PLAN_BYTES = _SAMPLING_AT + _PLAN_SAMPLING.size
_SAMPLE = struct.Struct(f"=qIHH{HEADER_BYTES}s")


class Flip(NamedTuple):
    time: int
    doubt: int
    """How much later it may really have been, had the thread been stopped just then."""
    epoch: int


class Harvest(NamedTuple):
    counts: tuple[Counts, ...]
    outcomes: NDArray[np.uint64]
    """By interface, then as in OUTCOMES, then packets and bytes."""
    samples: list[SampledPacket]


@dataclass(slots=True)
class _Part:
    """One detector's part in one bank."""

    plan: int
    tally: Tally
    room: int
    """For segments, and for leaves: a block adds at most two of one, and a leaf to its cells."""
    first_segment: int
    first_leaf: int
    leaves: int = 0
    request: SampleRequest | None = None


class Banks:
    """Use in rounds: `prepare`, `flip`, wait until the tap has settled, `harvest`."""

    def __init__(self, tap: Tap, scopes: Sequence[Scope], budgets: Sequence[int]) -> None:
        self._tap, self._scopes = tap, scopes
        self._outcomes = len(tap.settings.interfaces) * len(OUTCOMES)
        self._idle: list[_Part] = []
        self._busy: list[_Part] = []
        self._segments_end, self._leaves_end = 0, self._outcomes
        for detector, (scope, budget) in enumerate(zip(scopes, budgets, strict=True)):
            room = 2 * budget + 2
            for plan, bank in enumerate((self._busy, self._idle), 2 * detector):
                bank.append(_Part(plan, Tally(scope), room, self._segments_end, self._leaves_end))
                self._segments_end += room
            self._leaves_end += room

    def open(self, placements: Sequence[Placement]) -> Flip:
        """Set both banks up, and begin the first interval."""
        scopes = [
            part.tally.scope_table if scope.watch or scope.ignore else Table(b"", 0, 0)
            for part, scope in zip(self._idle, self._scopes, strict=True)
        ]
        self._allocate(sum(len(table.segments) for table in scopes) // SEGMENT_BYTES)
        first = self._segments_end
        for scope, table, *parts in zip(self._scopes, scopes, self._busy, self._idle, strict=True):
            spans = self._write_segments(first, table)
            first += len(table.segments) // SEGMENT_BYTES
            for part in parts:
                fields = *spans, part.first_leaf, scope.by == "src"
                _PLAN_SCOPE.pack_into(self._plans, part.plan * _PLAN_BYTES, *fields)
                self._write_table(part)
        self.prepare(placements, [None] * len(scopes))
        return self.flip()

    def prepare(
        self, placements: Sequence[Placement], requests: Sequence[SampleRequest | None]
    ) -> None:
        """Set the idle bank up for the next interval. Both have an entry for each detector."""
        for part, placement, request in zip(self._idle, placements, requests, strict=True):
            if placement is not part.tally.placement:
                part.tally.place(placement)
                self._write_table(part)
            if request or part.request:
                self._write_request(part, request)

    def flip(self) -> Flip:
        earliest, latest, epoch = self._native.flip()
        self._idle, self._busy = self._busy, self._idle
        return Flip(earliest, latest - earliest, epoch)

    def harvest(self) -> Harvest:
        """Empty the idle bank."""
        counts, samples = [], []
        for part in self._idle:
            part.tally.add_leaves(self._gather(part.first_leaf, part.leaves))
            counts.append(part.tally.take())
            if part.request:
                samples += self._read_samples(part.plan, part.request.key)
        outcomes = self._gather(0, self._outcomes).reshape(-1, len(OUTCOMES), 2)
        return Harvest(tuple(counts), outcomes, samples)

    def _allocate(self, scope_segments: int) -> None:
        tap, plans = self._tap, 2 * len(self._scopes)
        stride = self._leaves_end + -self._leaves_end % _COUNTS_IN_CACHE_LINE
        control = tap.allocate("control", _CONTROL_BYTES, 1)
        self._plans = tap.allocate("plans", _PLAN_BYTES, plans)
        self._samples = tap.allocate("samples", _SAMPLE.size, plans * SAMPLE_SLOTS)
        self._segments = tap.allocate(
            "segments", SEGMENT_BYTES, self._segments_end + scope_segments
        )
        counts = tap.allocate("counts", _COUNT_BYTES, 2 * tap.count_lanes() * stride)
        regions = control, self._plans, self._samples, self._segments, counts
        self._native = _tap.Banks(*regions, stride, tap.settings.decap)
        tap.open(self._native, stride)

    def _gather(self, first: int, count: int) -> NDArray[np.uint64]:
        sums = np.empty((count, 2), np.uint64)
        self._native.gather(sums.data, first, self._outcomes)
        return sums

    def _write_segments(self, first: int, table: Table) -> tuple[int, ...]:
        """Gives the start and length of IPv4's, and of IPv6's."""
        start = first * SEGMENT_BYTES
        self._segments[start : start + len(table.segments)] = table.segments
        ipv6 = len(table.segments) // SEGMENT_BYTES - table.ipv4
        return first, table.ipv4, first + table.ipv4, ipv6

    def _write_table(self, part: _Part) -> None:
        table = part.tally.table()
        if max(table.leaves, len(table.segments) // SEGMENT_BYTES) > part.room:
            raise ValueError("a placement has more counters than its detector's budget")
        spans = self._write_segments(part.first_segment, table)
        _PLAN_TABLE.pack_into(self._plans, part.plan * _PLAN_BYTES + _TABLE_AT, *spans)
        part.leaves = table.leaves

    def _write_request(self, part: _Part, request: SampleRequest | None) -> None:
        first = last = version = quota = 0
        if request:
            version, network, length = request.prefix or ROOTS[0]
            first = network << 128 - WIDTH[version]
            last = first | (1 << 128 - length) - 1
            quota = min(request.limit, SAMPLE_SLOTS)
        fields = *divmod(first, 2**64), *divmod(last, 2**64), version, quota, 0
        _PLAN_SAMPLING.pack_into(self._plans, part.plan * _PLAN_BYTES + _SAMPLING_AT, *fields)
        part.request = request

    def _read_samples(self, plan: int, key: str) -> list[SampledPacket]:
        *_, quota, taken = _PLAN_SAMPLING.unpack_from(
            self._plans, plan * _PLAN_BYTES + _SAMPLING_AT
        )
        start = plan * SAMPLE_SLOTS * _SAMPLE.size
        slots = self._samples[start : start + min(quota, taken) * _SAMPLE.size]
        return [
            SampledPacket(key, time, wire_length, header[:captured], packets)
            for time, wire_length, packets, captured, header in _SAMPLE.iter_unpack(slots)
        ]
