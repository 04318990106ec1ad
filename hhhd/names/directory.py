"""The operator's names for networks, with a database of autonomous systems behind them."""

from bisect import bisect_left
from collections.abc import Iterable
from functools import lru_cache
from itertools import islice, takewhile
from pathlib import Path

from hhhd.prefix import Prefix, outermost

_CACHED_PREFIXES = 4096
_LISTED_NAMES = 2


class Names:
    """Any thread may ask. A name is printable text, which its reader must not take for markup."""

    def __init__(
        self, networks: Iterable[tuple[str, tuple[Prefix, ...]]] = (), database: Path | None = None
    ) -> None:
        """Reads the database whole, so that it may be replaced at any time. Raises ValueError."""
        self.networks, self.database = tuple(networks), database
        self._names: dict[Prefix, str] = {}
        for name, prefixes in self.networks:
            for prefix in prefixes:
                if (other := self._names.setdefault(prefix, name)) != name:
                    raise ValueError(f"{prefix} is named both {other!r} and {name!r}")
        self._in_order = sorted(self._names)
        self._lengths = sorted({prefix.length for prefix in self._names}, reverse=True)
        self._systems = None
        if database:
            from hhhd.names.asn import AsnDatabase

            self._systems = AsnDatabase(database)
        self._cached = lru_cache(_CACHED_PREFIXES)(self._look_up)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Names) and self._settings == other._settings

    def __hash__(self) -> int:
        return hash(self._settings)

    def __bool__(self) -> bool:
        return any(self._settings)

    @property
    def _settings(self) -> tuple[object, ...]:
        return self.networks, self.database

    def of(self, prefix: Prefix) -> str:
        """As in "customer-a" or "AS64500 Example Net". Empty if nothing is known."""
        return self._cached(prefix) if self else ""

    def label(self, prefix: Prefix) -> str:
        """As in "198.18.8.0/22 (customer-a)", or the prefix alone."""
        return f"{prefix} ({name})" if (name := self.of(prefix)) else str(prefix)

    def known(self, prefixes: Iterable[Prefix]) -> dict[str, str]:
        """The names of those that have one, by their text."""
        return {str(p): name for p in (prefixes if self else ()) if (name := self.of(p))}

    def _look_up(self, prefix: Prefix) -> str:
        name = self._around(prefix) or self._inside(prefix)
        return name or (self._systems.name(prefix) if self._systems else "")

    def _around(self, prefix: Prefix) -> str:
        covers = (prefix.ancestor(length) for length in self._lengths if length <= prefix.length)
        return next(filter(None, map(self._names.get, covers)), "")

    def _inside(self, prefix: Prefix) -> str:
        """A flood over several named networks takes their names, if they are half of its range."""
        following = islice(self._in_order, bisect_left(self._in_order, prefix), None)
        inside = list(outermost(takewhile(prefix.covers, following)))
        if 2 * sum(1 << network.host_bits for network in inside) < 1 << prefix.host_bits:
            return ""
        names = list(dict.fromkeys(self._names[network] for network in inside))
        more = len(names) - _LISTED_NAMES
        return ", ".join(names[:_LISTED_NAMES]) + (f" and {more} more" if more > 0 else "")


NO_NAMES = Names()
