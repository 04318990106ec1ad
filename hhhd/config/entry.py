"""A place in the config file, which can say where it is."""

import difflib
import os
from collections.abc import Collection, Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from hhhd.config.document import Node, key_name
from hhhd.errors import InputError
from hhhd.values import parse_name


class ConfigEntry(NamedTuple):
    file: Path
    key: str
    node: Node
    cache: dict[Hashable, Any]
    """All entries of one reading share this, so that a long list is parsed only once."""

    def error(self, message: str) -> InputError:
        place = f"{self.file}, line {self.node.line}"
        return InputError(": ".join(filter(None, [place, self.key, message])))

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Report a ValueError, or a fault in a file that this key names, as a mistake here."""
        try:
            yield
        except (ValueError, InputError) as error:
            raise self.error(str(error)) from None

    def text(self) -> str:
        if self.node.value is None:
            raise self.error("needs a value; leave the key out for its default")
        if not isinstance(self.node.value, str):
            raise self.error("expected a single value, not a list or a section")
        if "\0" in self.node.value:
            raise self.error("cannot hold a NUL character")
        return self.node.value

    def path(self) -> Path:
        """A relative path starts at the config's folder, wherever the program was started."""
        return self.file.absolute().parent / os.path.expanduser(self.text())

    def items(self) -> list["ConfigEntry"]:
        """A single value stands for a list of one."""
        if not isinstance(self.node.value, list):
            return [] if self.node.value is None else [self]
        nodes = enumerate(self.node.value)
        return [ConfigEntry(self.file, f"{self.key}[{n}]", node, self.cache) for n, node in nodes]

    def children(self) -> dict[str, "ConfigEntry"]:
        if isinstance(self.node.value, str | list):
            raise self.error("expected a section of `key: value` lines")
        return {
            key: ConfigEntry(self.file, f"{self.key}.{key_name(key)}".lstrip("."), node, self.cache)
            for key, node in (self.node.value or {}).items()
        }

    def at(self, *keys: str) -> "ConfigEntry":
        return self.children()[keys[0]].at(*keys[1:]) if keys else self

    def named(self) -> dict[str, "ConfigEntry"]:
        """The sections under names that the operator chose."""
        if isinstance(self.node.value, list):
            raise self.error("expected a section for each, under its name, not a list")
        children = self.children()
        for name, child in children.items():
            with child.blamed():
                parse_name(name)
            if isinstance(child.node.value, str):
                raise child.error(
                    f"expected a name here, with {key_name(name)!r} indented under it"
                )
        return children


def suggestion(word: str, valid: Collection[str]) -> str:
    near = difflib.get_close_matches(word.lower(), valid, n=1)
    return f"did you mean {near[0]!r}?" if near else f"expected one of {', '.join(valid)}"
