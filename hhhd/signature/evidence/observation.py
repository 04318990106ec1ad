"""What all the signs look at, what they find, and the scales that they share."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from hhhd.counting import Side
from hhhd.prefix import Prefix
from hhhd.signature.evidence.vectors import Flows, Present, Vector, chance_of_repeat
from hhhd.signature.headers import Mask, Table, first_alike, join
from hhhd.signature.services import UsualService
from hhhd.signature.table import OTHER_SIDE
from hhhd.signature.verdict import Verdict

FEW, SEVERAL, CROWD, BOTNET = 3, 10, 50, 250
"""Numbers of sources."""
SMALL, LARGE, FULL = 200, 512, 1200
"""Sizes in bytes: the most for a query or ping, the least for an amplified DNS answer, and the
least for a packet of a bulk transfer."""
EXCESSIVE_PPS = 20_000
"""Retries, lookups and pings that look ordinary get the benefit of the doubt up to this rate."""
NEARLY_ALL = 0.95


class Finding(NamedTuple):
    vector: Vector
    verdict: Verdict
    is_provisional: bool = False
    """More packets, or more time, may yet show it to be hostile."""


def hostile(vector: Vector, reason: str) -> Finding:
    return Finding(vector, Verdict("hostile", reason))


def honest(vector: Vector, reason: str, *, is_provisional: bool = False) -> Finding:
    return Finding(vector, Verdict("honest", reason), is_provisional)


def unclear(vector: Vector, reason: str, *, is_provisional: bool = False) -> Finding:
    return Finding(vector, Verdict("unclear", reason), is_provisional)


class Observation:
    """One incident's sample beside its prefix's past. `usual` and `services` may be empty."""

    def __init__(
        self,
        prefix: Prefix,
        by: Side,
        present: Present,
        usual: Table,
        services: Sequence[UsualService],
    ) -> None:
        self.prefix, self.by, self.present, self._usual = prefix, by, present, usual
        self.services = {service.key: service for service in services}
        self.sample = Flows(present.packets)
        self.chance_of_repeat = chance_of_repeat(present)

    @cached_property
    def all_traffic(self) -> Flows:
        """The prefix's packets of every class."""
        present = self.present
        return self.sample if present.any_class is present.packets else Flows(present.any_class)

    @cached_property
    def is_known(self) -> Mask:
        """Whether each row's peer has used that same port before, or that protocol without one."""
        rows = join([self._usual, self.sample.rows])
        firsts = first_alike(rows, OTHER_SIDE[self.by], "protocol", "src_port")
        return firsts[len(self._usual) :] < len(self._usual)

    def is_excessive(self, rows: Table) -> bool:
        share = rows["weight"].sum() / self.sample.rows["weight"].sum()
        return bool(share * self.present.pps >= EXCESSIVE_PPS)
