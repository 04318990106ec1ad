"""The kinds of defence, and a plan of them. The fields of these classes are a stored format."""

from dataclasses import dataclass
from typing import Literal

from hhhd.match import TCP_FLAGS, FlagTest, Term, ranges
from hhhd.match.terms import HIGHEST, TCP, UDP
from hhhd.signature import Rule, Shares

DefenceKind = Literal["syn_proxy", "drop_invalid", "limit_sources", "limit_new_sources"]

_CONTROL_FLAGS = sum(TCP_FLAGS[name] for name in ("fin", "syn", "rst", "ack"))
_ONLY_SYN = FlagTest(_CONTROL_FLAGS, TCP_FLAGS["syn"]).accepted()
OPENINGS = Term(ranges.of(TCP), tcp_flags=_ONLY_SYN)
SEGMENTS = Term(ranges.of(TCP), tcp_flags=ranges.complement(_ONLY_SYN, HIGHEST["tcp_flags"]))
"""All the TCP that cannot open a connection."""
DATAGRAMS = Term(ranges.of(UDP))

BAN_SECONDS = 30
"""How long `limit_sources` drops a source that keeps exceeding its limit."""


@dataclass(frozen=True, slots=True)
class Defence:
    """How one defence is sized."""

    cost: str
    """Whom it costs what, as a phrase for people."""
    pps: int = 0
    """The limit of each source, or the limit that all new sources share."""
    known: tuple[str, ...] = ()
    """The addresses of the usual clients to which the limit does not apply."""

    def is_as_mild_as(self, other: "Defence") -> bool:
        return self.pps >= other.pps and set(self.known) >= set(other.known)


@dataclass(frozen=True, slots=True)
class DefenceStep:
    kind: DefenceKind
    defence: Defence
    shares: Shares
    reason: str
    """What in the flood calls for it, as a phrase for people."""
    needs_approval: bool = False
    """It could cost honest senders, and the traffic has not been shown to be hostile."""


@dataclass(frozen=True, slots=True)
class DefencePlan:
    """The steps that could stop one kind of packet at one service, the mildest first."""

    rule: Rule
    steps: tuple[DefenceStep, ...]
    honest_pps: float
    """How many of the rule's packets should still pass when a step works."""
    is_covered: bool = False
    """The signature's own rules take these packets, so no step is needed while they stand."""
