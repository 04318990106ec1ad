"""An incident's sampled packets, split into vectors: the kinds of traffic that are judged apart.

Splitting comes first so that honest traffic never excuses a flood beside it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhhd.counting import SECOND
from hhhd.match import ranges
from hhhd.match.terms import ICMP, TCP, UDP
from hhhd.signature.headers import ABSENT, Mask, Table, first_alike
from hhhd.signature.services import (
    QUERY_PORTS,
    RARE_PROTOCOLS,
    Role,
    key_of,
    parts_of,
    service_keys,
)
from hhhd.signature.table import (
    ACK,
    FIN,
    RST,
    SYN,
    Column,
    among,
    flow_of,
    has_flags,
    ip_header_bytes,
    is_record,
)

FEWEST_PACKETS = 12
"""A vector with fewer sampled packets is not judged."""
BUSY_FLOW = 8
"""A flow with this many packets in one sample is a steady stream."""

_EVERYDAY = ranges.of(ICMP, TCP, UDP)
_LEAST_SHARE = 0.02
"""Smaller vectors are pooled by protocol, which is where a flood with random ports ends up."""
_SLOWEST_CLIENT, _SHORTEST_SESSION = 10, 9
"""An honest flow sends at least this many packets a second, and this many in all."""
_SHORTEST_SYN, _LONGEST_SYN = 24, 60
"""In bytes of TCP. Every real stack sends at least the option for its segment size."""
_MOST_UNDERSTATED = 4
"""The factor by which an incident's measured rate may lag behind a rise."""


class TcpStage(IntEnum):
    """Where in a TCP connection a packet belongs. Other protocols have only DATA."""

    DATA = 0
    SYN = 1
    SYN_ACK = 2
    END = 3
    FORGED = 4
    """No real TCP stack sends it."""


class Present(NamedTuple):
    """What has been sampled of an open incident."""

    packets: Table
    """Of its detector's class."""
    any_class: Table
    """Of all the traffic of its prefix."""
    both_ways: Table
    """Of the whole link, if what the prefix sends can be seen there."""
    pps: float
    age: int
    """How long ago its traffic began to rise."""


class Flows:
    """The service, stage and flow of each row of one sample."""

    def __init__(self, rows: Table) -> None:
        self.rows = rows
        self.service = service_keys(rows)
        self.stage = _stages(rows)
        self.flow = flow_of(rows)
        self.seen = self._times_seen()
        """For each row, how many packets of its flow are in the sample."""

    def _times_seen(self) -> NDArray[np.intp]:
        records = is_record(self.rows)
        if not records.any():
            return np.bincount(self.flow)[self.flow]
        # `tabulate` makes several rows of one record, and they all have its time.
        moments = np.unique(self.rows["time"], return_inverse=True)[1]
        pieces = np.bincount(np.unique(self.flow * len(moments) + moments) // len(moments))
        # A record may stand for many packets. The lightest flow is taken to have one.
        weights = np.bincount(self.flow, self.rows["weight"] * records)[self.flow]
        by_weight = weights / max(weights[records].min(), 1)
        return np.maximum(pieces[self.flow], by_weight.round()).astype(np.intp)


def _stages(rows: Table) -> Column:
    syn, ack, ends = has_flags(rows, SYN), has_flags(rows, ACK), has_flags(rows, FIN | RST)
    stage = np.select(
        [syn & ack, syn, ends], [TcpStage.SYN_ACK, TcpStage.SYN, TcpStage.END], TcpStage.DATA
    )
    size = rows["length"] - ip_header_bytes(rows)
    is_odd_size = (size < _SHORTEST_SYN) | ((size % 4 > 0) & (size < _LONGEST_SYN))
    is_odd = (syn & ends) | ~has_flags(rows, SYN | ACK | RST) | (syn & ~ack & is_odd_size)
    # Some routers export no flags, and a record's flags are those of all its packets together.
    is_bare = (stage == TcpStage.SYN) & (
        rows["wire_length"] < ip_header_bytes(rows) + _SHORTEST_SYN
    )
    stage[np.where(is_record(rows), is_bare, is_odd & (rows["tcp_flags"] != ABSENT))] = (
        TcpStage.FORGED
    )
    return stage.astype(np.int32)


@dataclass(frozen=True, eq=False)
class Vector:
    """The rows of a sample that have one service and stage, or a pool of small such groups."""

    sample: Flows
    positions: NDArray[np.intp]
    key: int
    """A pool's has the number 0."""
    stage: TcpStage

    def __len__(self) -> int:
        return len(self.positions)

    def only(self, chosen: Mask) -> "Vector":
        return Vector(self.sample, self.positions[chosen], self.key, self.stage)

    @property
    def protocol(self) -> int:
        return parts_of(self.key)[0]

    @property
    def role(self) -> Role:
        return parts_of(self.key)[1]

    @property
    def number(self) -> int:
        return parts_of(self.key)[2]

    @cached_property
    def rows(self) -> Table:
        return self.sample.rows.take(self.positions)

    @cached_property
    def seen(self) -> NDArray[np.intp]:
        return self.sample.seen[self.positions]

    @cached_property
    def flows(self) -> "Vector":
        """One row of each flow, so that a single heavy flow cannot outvote many light ones."""
        _, firsts = np.unique(self.sample.flow[self.positions], return_index=True)
        return Vector(self.sample, self.positions[firsts], self.key, self.stage)

    @cached_property
    def lone_flows(self) -> int:
        """How many of its flows have a single packet in the sample."""
        return int(np.count_nonzero(self.seen == 1))

    @property
    def repeated_flows(self) -> int:
        return len(self.flows) - self.lone_flows

    @cached_property
    def sources(self) -> int:
        return self.count("src")

    @cached_property
    def light(self) -> "Vector":
        """Its rows without those of steady streams."""
        return self.only(self.seen < BUSY_FLOW)

    @property
    def where(self) -> str:
        """A phrase, such as "to port 443"."""
        if self.role == Role.NONE:
            return "to scattered ports"
        return f"{'to' if self.role == Role.TO_PORT else 'from'} port {self.number}"

    @property
    def mean_size(self) -> float:
        return float(self.rows["wire_length"].mean())

    def count(self, field: str) -> int:
        """How many values the field has."""
        return int(np.count_nonzero(first_alike(self.rows, field) == np.arange(len(self))))

    def commonest(self, field: str) -> tuple[int, float]:
        """The value that most of its flows have, and the share of them that have it."""
        values, counts = np.unique(self.flows.rows[field], return_counts=True)
        return int(values[counts.argmax()]), counts.max() / counts.sum()


def split(sample: Flows) -> Iterator[Vector]:
    """Each row is in one vector."""
    rows, keys = sample.rows, sample.service
    _, group, sizes = np.unique(keys << 3 | sample.stage, return_inverse=True, return_counts=True)
    is_small = sizes[group] < max(FEWEST_PACKETS, _LEAST_SHARE * len(rows))
    is_answer = (rows["protocol"] == UDP) & among(rows["src_port"], QUERY_PORTS)
    protocol = np.where(among(rows["protocol"], _EVERYDAY), rows["protocol"], RARE_PROTOCOLS)
    pools = key_of(protocol, np.where(is_answer, Role.FROM_PORT, Role.NONE), 0)
    groups = np.where(is_small, pools, keys) << 3 | sample.stage
    for each in np.unique(groups).tolist():
        yield Vector(sample, np.flatnonzero(groups == each), each >> 3, TcpStage(each & 7))


def chance_of_repeat(present: Present) -> float:
    """The least chance that an honest flow which has one packet in the sample has a second.

    It is 0 while the sample is too short for a slow client to have sent twice.
    """
    rows = present.packets
    times = np.sort(rows["time"])
    seconds = (times[-1] - times[0]) / SECOND
    others = min(_SLOWEST_CLIENT * seconds, _SHORTEST_SESSION) - 1
    if others <= 0:
        return 0.0
    # The sample is a few runs of consecutive packets. The longest gaps lie between the runs.
    gaps = np.sort(np.diff(times))[: -(len(rows) // 50 + 1)]
    in_runs = rows["weight"].mean() * SECOND / max(gaps.mean(), 1) if len(gaps) else 0
    pps = np.clip(in_runs, present.pps, _MOST_UNDERSTATED * present.pps)
    sampled = min(len(rows) / max(pps * seconds, 1), 1)
    return float(1 - (1 - sampled) ** others)
