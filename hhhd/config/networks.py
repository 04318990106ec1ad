"""A key that holds a list of networks, any of which may be {file: PATH}."""

from typing import NamedTuple

from hhhd.config.addresses import parse_networks
from hhhd.config.document import MAX_ITEMS
from hhhd.config.entry import ConfigEntry
from hhhd.prefix import Prefix
from hhhd.values import Networks


class NetworkList(NamedTuple):
    empty_means_all: bool

    def read(self, entry: ConfigEntry) -> Networks:
        # Every alias of a list has the same value object, and so gets the same tuple.
        key = id(entry.node.value)
        if key not in entry.cache:
            entry.cache[key] = _read_list(entry)
        networks: Networks = entry.cache[key]
        if self.empty_means_all and not networks and entry.node.value:
            raise entry.error(
                "the file holds no network, and an empty list here would mean every address: "
                "add a network to the file, or leave the key out"
            )
        return networks

    def show(self, value: Networks) -> Networks:
        return value


def _read_list(entry: ConfigEntry) -> Networks:
    items = entry.items()
    if len(items) == 1 and isinstance(items[0].node.value, dict):
        return _read_file(items[0])
    networks: list[Prefix] = []
    for item in items:
        if isinstance(item.node.value, dict):
            networks += _read_file(item)
        else:
            try:
                networks += parse_networks(item.text())
            except ValueError as error:
                raise item.error(str(error)) from None
        if len(networks) > MAX_ITEMS:
            raise entry.error(f"a list can have at most {MAX_ITEMS:,} networks")
    return tuple(dict.fromkeys(networks))


def _read_file(entry: ConfigEntry) -> Networks:
    from hhhd.config.address_plan import read_address_plan

    keys = entry.children()
    if "file" not in keys or keys.keys() - {"file", "column"}:
        raise entry.error("expected a network, {file: PATH} or {file: PATH, column: NAME}")
    source = keys["file"].path(), keys["column"].text() if "column" in keys else None
    if source not in entry.cache:
        with entry.blamed():
            entry.cache[source] = read_address_plan(*source)
    networks: Networks = entry.cache[source]
    return networks
