"""The part of hhhd's table that one mitigation needs, and the places where its rules can go."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

from hhhd.counting import SECOND, Side
from hhhd.flood import Mitigation
from hhhd.mitigation.target import LEASE_SECONDS
from hhhd.prefix import Prefix
from hhhd.signature import Rule

TABLE_NAME = "hhhd_mitigation"
TABLE = f"inet {TABLE_NAME}"
SET_SIZE = 65_535
"""The most elements in a set that packets fill. When it is full, nothing is added to it."""
HANDSHAKE_SECONDS = 5
"""For so long after a SYN proxy has answered, the handshake can be completed without it."""
IP = {4: "ip", 6: "ip6"}
ADDRESS: dict[Side, str] = {"src": "saddr", "dst": "daddr"}


class Stage(Enum):
    """A point on a packet's way, with the side on which the operator's address usually is there."""

    ARRIVAL = "dst", ("prerouting",), -450
    """It comes before reassembly, which would hide fragments, and before connection tracking."""
    TRACKED = "dst", ("prerouting",), -199
    BEFORE_FIREWALL = "dst", ("input", "forward"), -190
    AFTER_FIREWALL = "dst", ("input", "forward"), 1000
    FROM_THIS_HOST = "dst", ("output",), -450
    BEFORE_NAT = "src", ("postrouting",), 99
    DEPARTURE = "src", ("postrouting",), 300

    def __init__(self, side: Side, hooks: tuple[str, ...], priority: int) -> None:
        self.side, self.hooks, self.priority = side, hooks, priority


class ChainEntry(NamedTuple):
    stage: Stage
    prefix: Prefix | None
    """Only packets with this prefix on the stage's side need meet the rule. None means all."""
    rule: str


@dataclass(slots=True)
class TableSection:
    """Sets, counters and limits keep their contents for as long as a section has their names."""

    name: str
    objects: dict[str, str] = field(default_factory=dict)
    """Definitions, by kind and name, such as "set known"."""
    elements: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """What a set holds when it is made, by the same keys."""
    chains: dict[str, list[str]] = field(default_factory=dict)
    entries: list[ChainEntry] = field(default_factory=list)

    def counter(self, purpose: str) -> str:
        """Declares a counter, and gives the statement that counts in it."""
        return f"counter name {self._declare('counter', purpose, '')}"

    def limit(self, purpose: str, rate: str) -> str:
        """Declares a limit, and gives the statement that applies it. A new rate is a new limit."""
        figures = "_".join(word for word in rate.replace("/", " ").split() if word != "second")
        return f"limit name {self._declare('limit', f'{purpose}_{figures}', f'rate {rate};')}"

    def set(self, purpose: str, definition: str, elements: tuple[str, ...] = ()) -> str:
        name = self._declare("set", purpose, definition)
        if elements:
            self.elements[f"set {name}"] = elements
        return f"@{name}"

    def dynamic_set(self, purpose: str, key: str, seconds: int, size: int = SET_SIZE) -> str:
        """Declares a set that packets fill, whose elements last for so many seconds."""
        flags = f"flags dynamic, timeout; timeout {seconds}s"
        return self.set(purpose, f"typeof {key}; {flags}; size {size};")

    def chain(self, purpose: str, *rules: str) -> str:
        self.chains[name := f"{self.name}_{purpose}"] = list(filter(None, rules))
        return name

    def _declare(self, kind: str, purpose: str, definition: str) -> str:
        self.objects[f"{kind} {self.name}_{purpose}"] = definition
        return f"{self.name}_{purpose}"


class LeasedSection(TableSection):
    """A rule has no timeout, so each is entered through a set whose one element has: the lease."""

    def __init__(self, mitigation: Mitigation) -> None:
        super().__init__(section_name(mitigation.id))
        self._mitigation = mitigation
        version = mitigation.prefix.version
        self.ip = IP[version]
        flags = "timeout" if mitigation.prefix.is_host else "interval, timeout"
        self._lease = self.set("lease", f"type ipv{version}_addr; flags {flags};")

    def entries_for(self, stage: Stage, matches: Iterable[str], statement: str) -> list[ChainEntry]:
        side = "src" if self._mitigation.outgoing else stage.side
        prefix = self._mitigation.prefix if side == stage.side else None
        lease = f"{self.ip} {ADDRESS[side]} {self._lease}"
        return [ChainEntry(stage, prefix, f"{match} {lease} {statement}") for match in matches]

    def enter(self, stage: Stage, rule: Rule, statement: str) -> None:
        self.entries += self.entries_for(stage, rule.nftables, statement)


def section_name(mitigation_id: str) -> str:
    return f"rule_{mitigation_id}"


def as_element(prefix: Prefix) -> str:
    """A set of bare addresses is a hash table, which is quicker than a tree of prefixes."""
    return str(prefix).partition("/")[0] if prefix.is_host else str(prefix)


def longest_lease(mitigation: Mitigation) -> int:
    """In seconds. A proxy's is shorter, so that its last handshakes too are over in time."""
    return LEASE_SECONDS - (HANDSHAKE_SECONDS if mitigation.kind == "syn_proxy" else 0)


def lease_seconds(mitigation: Mitigation, now: int) -> int:
    return max(1, min(longest_lease(mitigation), math.ceil((mitigation.expires - now) / SECOND)))


def renewal(mitigation: Mitigation, now: int) -> list[str]:
    lease = f"{TABLE} {section_name(mitigation.id)}_lease"
    element = f"{as_element(mitigation.prefix)} timeout {lease_seconds(mitigation, now)}s"
    return [f"flush set {lease}", f"add element {lease} {{ {element} }}"]
