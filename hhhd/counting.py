"""What passes between a source and a detector: where counters go, and what they counted.

These are plain values, and counts add, so several sensors can be summed.
Times are integer nanoseconds.
"""

from __future__ import annotations

import builtins
import enum
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple, Protocol

from hhhd.prefix import Prefix

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

    from hhhd.match import Match

SECOND = 1_000_000_000
PACKETS, BYTES = 0, 1
MAX_BLOCK_BITS = 8
TYPICAL_PACKET_BYTES = 1000
"""By which a threshold in bits is taken to allow so many packets."""

Side = Literal["src", "dst"]


class Scope(NamedTuple):
    """The packets that one detector counts, judged by the address on its side.

    The longest matching network decides, and `ignore` wins a tie. An address that
    matches nothing is counted only if `watch` is empty.
    """

    by: Side
    watch: tuple[Prefix, ...] = ()
    ignore: tuple[Prefix, ...] = ()
    match: Match | None = None
    """The class of traffic. None is all of it."""


class Block(NamedTuple):
    """2**bits counters, one for each prefix that lies `bits` levels below `prefix`.

    They fill the cells from `slot` on, in address order.
    """

    prefix: Prefix
    bits: int
    slot: int


class Placement(NamedTuple):
    """Where one detector's counters are.

    Blocks may nest, overlap or repeat in address space, at any length; their cells never
    overlap. `size` is past the last cell in use. `serial` grows with every change.
    """

    blocks: tuple[Block, ...] = ()
    size: int = 0
    serial: int = 0


class Focus(NamedTuple):
    """Asks for the packets that a detector counts under a prefix to be counted by source too."""

    key: str
    detector: int
    """Position among the source's scopes."""
    prefix: Prefix
    placement: Placement
    """It has no more cells than that detector may have."""


class Counts(NamedTuple):
    """One detector's counts for one interval, all of it spent under `placement`.

    `cells[PACKETS]` and `cells[BYTES]` have `placement.size` entries. A cell holds all
    of its prefix's traffic, whichever other blocks count it too; unused cells hold zero.
    `packets` and `bytes` are the totals within the detector's scope. From sensors, a light cell
    may hold its neighbours' traffic too.
    """

    placement: Placement
    cells: NDArray[np.uint64]
    packets: int
    bytes: int
    unjudged: int = 0
    """Packets left out because they lacked a field that the scope's `match` asks about."""
    focused: tuple[Focus, Counts] | None = None
    """The counts by source, if the whole interval was spent under a focus on this detector."""


class TickCounts(NamedTuple):
    """One detector's counts for a few sparse ticks. The lists have a total for each tick."""

    packets: list[int]
    bytes: list[int]
    unjudged: list[int]
    cells: builtins.bytes = b""
    """Those that are not zero, as native/ticks.h lays them out."""

    def first(self, ticks: int) -> TickCounts:
        """The totals alone."""
        return TickCounts(self.packets[:ticks], self.bytes[:ticks], self.unjudged[:ticks])


class Ticks(NamedTuple):
    """Whole intervals in a row, counted ahead under one placement. Each is still a sample."""

    edges: list[int]
    """Where the first begins, and then where each ends, in Unix time."""
    counts: tuple[TickCounts, ...]

    def first(self, ticks: int) -> Ticks:
        return Ticks(self.edges[: ticks + 1], tuple([each.first(ticks) for each in self.counts]))


class Coverage(enum.Enum):
    """How far an interval's counts can be taken for a sample of the traffic."""

    WHOLE = enum.auto()
    LOSSY = enum.auto()
    """Some packets were dropped: evidence of a rise, never of a fall."""
    VOID = enum.auto()
    """An outage: no evidence either way, and no time passes for a hold."""
    LULL = enum.auto()
    """A long stretch, taken in one step, in which nothing could have been heavy."""


@dataclass(slots=True)  # not frozen, which would make it four times as slow to build
class Interval:
    """The time from `start` up to but not including `end`, on a clock that never steps.

    Intervals follow each other without gaps, `earlier` ticks included, and may differ in length.
    """

    start: int
    end: int
    counts: tuple[Counts, ...]
    """One for each detector, in the order of the source's scopes."""
    coverage: Coverage = Coverage.WHOLE
    estimated: bool = False
    """The counts were scaled up from samples or spread out from flow records."""
    epoch: int = 0
    """What to add to `start` and `end` to get Unix time."""
    weight: float = 1.0
    """The packets that one sampled packet stands for."""
    earlier: Ticks | None = None
    """Set if the detectors ran on to this interval: the ticks in which nothing happened on the way.
    They have then tested this one too, and its counts have no cells."""


class RouterPort(NamedTuple):
    """A place where traffic enters, as flow export names it."""

    exporter: str
    """The address that the router's datagrams come from."""
    interface: int | None
    """The input ifIndex, if the router states one."""


class SampleRequest(NamedTuple):
    """Asks a source for the next few packets that a detector counts under a prefix."""

    key: str
    detector: int
    """Position among the source's scopes."""
    prefix: Prefix | None
    """None is anywhere in the detector's scope."""
    limit: int
    any_class: bool = False
    """Take packets whatever the scope's `match`. Its `watch` and `ignore` still apply."""


class SampledPacket(NamedTuple):
    """The start of one packet, taken for a `SampleRequest`."""

    key: str
    time: int
    """Unix time."""
    wire_length: int
    header: bytes
    """At most 128 bytes, from the IP header that was counted."""
    weight: int = 1
    """How many packets it stands for."""
    synthetic: bool = False
    """The header was rebuilt from a flow record, not seen on the wire."""


class Runner(Protocol):
    """Takes the ticks of a replay in runs, so that those in which nothing happens cost little."""

    def reach(self, edges: list[int]) -> int:
        """How many of these ticks are worth counting ahead."""

    def run_on(self, ticks: Ticks, packets: Sequence[SampledPacket]) -> int:
        """Test ticks until something happens, and say how many. The last must be observed next.

        `packets` are those that would be sampled if it took them all, request by request.
        """
