"""The `names` section."""

from hhhd.config.kinds import MAX_NAME_LENGTH, NETWORK, PATH, Entry, ListOf, Pairs, Section
from hhhd.names import Names
from hhhd.prefix import Prefix


class _Networks(Pairs):
    def read(self, entry: Entry) -> tuple[tuple[str, tuple[Prefix, ...]], ...]:
        for name, child in entry.children().items():
            if not (name.isprintable() and 0 < len(name) <= MAX_NAME_LENGTH):
                raise child.error(f"a name is 1 to {MAX_NAME_LENGTH} printable characters")
        return super().read(entry)


NAMES = Section(Names, {"networks": _Networks(ListOf(NETWORK)), "database": PATH})
