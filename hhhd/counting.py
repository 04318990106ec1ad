"""What passes between a source and a detector: where counters go, and what they counted.

These are plain values, and counts add, so several sensors can be summed.
Times are integer nanoseconds.
"""

from __future__ import annotations

import enum
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple

from hhhd.prefix import Prefix

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

    from hhhd.match import Match

SECOND = 1_000_000_000
PACKETS, BYTES = 0, 1
MAX_BLOCK_BITS = 8
TYPICAL_PACKET_BYTES = 1000
"""A threshold in bits is converted to packets of this size where a number of packets is needed."""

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
    """The class of traffic. None counts all traffic."""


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
    """The detector's position among the source's scopes."""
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
    """These packets were left out because they lacked a field that the scope's `match` tests."""
    focused: tuple[Focus, Counts] | None = None
    """The counts by source, if the whole interval was spent under a focus on this detector."""


class Coverage(enum.Enum):
    """How far an interval's counts can be taken for a sample of the traffic."""

    WHOLE = enum.auto()
    LOSSY = enum.auto()
    """Some traffic is missing from the counts, so they can prove a rise but never a fall."""
    VOID = enum.auto()
    """The source was down. The counts prove nothing, and the time does not count towards a hold."""
    LULL = enum.auto()
    """This is a long stretch, taken in one step, in which nothing could have been heavy."""


WHOLE, LOSSY, VOID, LULL = Coverage
"""For code that runs in every interval, since Python 3.11 is slow to look up an enum's member."""


@dataclass(slots=True)  # A frozen class would be four times as slow to build.
class Interval:
    """The time from `start` up to but not including `end`, on a clock that never steps.

    Intervals follow each other without gaps, and may differ in length.
    """

    start: int
    end: int
    counts: tuple[Counts, ...]
    """There is one for each detector, in the order of the source's scopes."""
    coverage: Coverage = Coverage.WHOLE
    estimated: bool = False
    """The counts were scaled up from samples or spread out from flow records."""
    epoch: int = 0
    """Adding this to `start` and `end` gives Unix time."""
    weight: float = 1.0
    """One sampled packet stands for this many packets."""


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
    """The detector's position among the source's scopes."""
    prefix: Prefix | None
    """With None, packets from anywhere in the detector's scope are taken."""
    limit: int
    any_class: bool = False
    """With this the scope's `match` is ignored. Its `watch` and `ignore` still apply."""


class SampledPacket(NamedTuple):
    """The start of one packet, taken for a `SampleRequest`."""

    key: str
    time: int
    """When it was seen, in Unix time."""
    wire_length: int
    header: bytes
    """At most 128 bytes, which begin with the IP header that was counted."""
    weight: int = 1
    """How many packets it stands for."""
    synthetic: bool = False
    """The header was rebuilt from a flow record, not seen on the wire."""
