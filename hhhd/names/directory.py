"""The operator's names for networks, with a database of autonomous systems behind them."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from hhhd.prefix import Prefix, outermost
from hhhd.values import Name, Networks

_CACHED_PREFIXES = 4096
_LISTED_NAMES = 2


@dataclass(unsafe_hash=True)
class Names:
    """Any thread may ask. A name is printable text, which its reader must not take for markup."""

    networks: Sequence[tuple[Name, Networks]] = ()
    database: Path | None = None
    """It is read whole at once, so the file may be replaced at any time."""

    def __post_init__(self) -> None:
        self.networks = tuple(self.networks)
        self._names: dict[Prefix, str] = {}
        for name, prefixes in self.networks:
            for prefix in prefixes:
                if (other := self._names.setdefault(prefix, name)) != name:
                    raise ValueError(f"{prefix} is named both {other!r} and {name!r}")
        self._in_order = sorted(self._names)
        self._lengths = sorted({prefix.length for prefix in self._names}, reverse=True)
        self._systems = None
        if self.database:
            from hhhd.names.asn import AsnDatabase

            self._systems = AsnDatabase(self.database)
        self._cached = lru_cache(_CACHED_PREFIXES)(self._look_up)

    def __bool__(self) -> bool:
        return bool(self.networks or self.database)

    def of(self, prefix: Prefix) -> str:
        """A name such as "customer-a" or "AS64500 Example Net", or "" if none is known."""
        return self._cached(prefix) if self else ""

    def label(self, prefix: Prefix) -> str:
        """The prefix with its name if it has one, as in "198.18.8.0/22 (customer-a)"."""
        return f"{prefix} ({name})" if (name := self.of(prefix)) else str(prefix)

    def known(self, prefixes: Iterable[Prefix]) -> dict[str, str]:
        """Maps the text of each prefix that has a name to that name."""
        return {str(p): name for p in (prefixes if self else ()) if (name := self.of(p))}

    def _look_up(self, prefix: Prefix) -> str:
        name = self._around(prefix) or self._inside(prefix)
        return name or (self._systems.name(prefix) if self._systems else "")

    def _around(self, prefix: Prefix) -> str:
        covers = (prefix.ancestor(length) for length in self._lengths if length <= prefix.length)
        return next(filter(None, map(self._names.get, covers)), "")

    def _inside(self, prefix: Prefix) -> str:
        """A flood over several named networks takes their names, if they are half of its range."""
        after = Prefix(prefix.version, prefix.network + (1 << prefix.host_bits), 0)
        first, last = bisect_left(self._in_order, prefix), bisect_left(self._in_order, after)
        inside = list(outermost(self._in_order[first:last]))
        if 2 * sum(1 << network.host_bits for network in inside) < 1 << prefix.host_bits:
            return ""
        names = list(dict.fromkeys(self._names[network] for network in inside))
        more = len(names) - _LISTED_NAMES
        return ", ".join(names[:_LISTED_NAMES]) + (f" and {more} more" if more > 0 else "")


NO_NAMES = Names()
