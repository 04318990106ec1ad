"""A `match` key: the name of a class, a term, or a list of alternatives."""

from typing import Any

from hhhd.config.entry import ConfigEntry, suggestion
from hhhd.match import Match, dump, parse
from hhhd.match.notation import KEYS, parse_values


class MatchKind:
    def read(self, entry: ConfigEntry) -> Match:
        data = _plain(entry)
        with entry.blamed():
            return parse(data)

    def show(self, value: Match) -> Any:
        return dump(value)


def _plain(entry: ConfigEntry) -> Any:
    """The value as plain data. Each part is checked, so that a mistake names its own line."""
    data: Any
    if isinstance(entry.node.value, list):
        data = [_plain(item) for item in entry.items()]
    elif isinstance(entry.node.value, dict):
        data = {key: _plain_value(key, child) for key, child in entry.children().items()}
    else:
        data = entry.text()
    with entry.blamed():
        parse(data)
    return data


def _plain_value(key: str, entry: ConfigEntry) -> Any:
    if key not in KEYS:
        raise entry.error(f"unknown key; {suggestion(key, KEYS)}")
    if key in ("class", "not"):
        return _plain(entry)
    items = [item.text() for item in entry.items()]
    with entry.blamed():
        parse_values(key, items)
    return items
