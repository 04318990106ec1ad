"""IP prefixes as small, hashable nodes of the binary trie."""

import ipaddress
from bisect import bisect_right
from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

WIDTH = {4: 32, 6: 128}


class Prefix(NamedTuple):
    """A canonical prefix. Sorting puts each prefix just before everything inside it."""

    version: int
    network: int
    length: int

    @classmethod
    def parse(cls, text: str) -> "Prefix":
        """Read CIDR or a bare address. Raises ValueError, also when host bits are set."""
        network = ipaddress.ip_network(text)
        return cls(network.version, int(network.network_address), network.prefixlen)

    def __str__(self) -> str:
        if self.version == 4:
            return "{}.{}.{}.{}/{}".format(*self.network.to_bytes(4), self.length)
        return f"{ipaddress.IPv6Address(self.network)}/{self.length}"

    @property
    def host_bits(self) -> int:
        return WIDTH[self.version] - self.length

    @property
    def is_host(self) -> bool:
        return self.length == WIDTH[self.version]

    def covers(self, other: "Prefix") -> bool:
        """Whether `other` is this prefix or lies inside it."""
        return (
            self.version == other.version
            and self.length <= other.length
            and (self.network ^ other.network) >> self.host_bits == 0
        )

    def overlaps(self, other: "Prefix") -> bool:
        return self.covers(other) or other.covers(self)

    def ancestor(self, length: int) -> "Prefix":
        """The prefix of the given length that covers this one."""
        shift = WIDTH[self.version] - length
        return Prefix(self.version, self.network >> shift << shift, length)

    def descendant(self, bits: int, position: int) -> "Prefix":
        """One of the 2**bits prefixes that lie `bits` levels below, in address order."""
        network = self.network | position << (self.host_bits - bits)
        return Prefix(self.version, network, self.length + bits)

    def halves(self) -> tuple["Prefix", ...]:
        """The two children, or none for a host."""
        version, network, length = self
        if length == WIDTH[version]:
            return ()
        upper = network | 1 << (WIDTH[version] - length - 1)
        return Prefix(version, network, length + 1), Prefix(version, upper, length + 1)


ROOTS = (Prefix(4, 0, 0), Prefix(6, 0, 0))


def outermost(prefixes: Iterable[Prefix]) -> Iterator[Prefix]:
    """Those that lie inside no other, in address order."""
    last = None
    for prefix in sorted(prefixes):
        if last is None or not last.covers(prefix):
            yield (last := prefix)


class PrefixSet:
    """A set of addresses, held as the fewest prefixes. A look-up takes logarithmic time."""

    __slots__ = ("_prefixes",)

    def __init__(self, prefixes: Iterable[Prefix] = ()) -> None:
        merged: list[Prefix] = []
        for prefix in outermost(prefixes):
            while merged and _are_siblings(merged[-1], prefix):
                prefix = merged.pop().ancestor(prefix.length - 1)
            merged.append(prefix)
        self._prefixes = tuple(merged)

    def __iter__(self) -> Iterator[Prefix]:
        return iter(self._prefixes)

    def __len__(self) -> int:
        return len(self._prefixes)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PrefixSet) and self._prefixes == other._prefixes

    def __hash__(self) -> int:
        return hash(self._prefixes)

    def covers(self, prefix: Prefix) -> bool:
        """Whether every address of `prefix` is in the set."""
        found = self.overlap(prefix)
        return found is not None and found.covers(prefix)

    def overlap(self, prefix: Prefix) -> Prefix | None:
        """The prefix of the set that covers this one, or else the first that lies inside it."""
        after = bisect_right(self._prefixes, prefix)
        if after and (before := self._prefixes[after - 1]).covers(prefix):
            return before
        if after < len(self._prefixes) and prefix.covers(self._prefixes[after]):
            return self._prefixes[after]
        return None

    def outside(self, prefix: Prefix) -> Iterator[Prefix]:
        """The parts of `prefix` that are not in the set, the widest first."""
        parts = deque([prefix])
        while parts:
            part = parts.popleft()
            if (found := self.overlap(part)) is None:
                yield part
            elif not found.covers(part):
                parts += part.halves()


def _are_siblings(low: Prefix, high: Prefix) -> bool:
    return (
        low.length == high.length
        and low.version == high.version
        and low.network ^ high.network == 1 << low.host_bits
    )
