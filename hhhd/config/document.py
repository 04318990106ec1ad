"""YAML as a tree of text that remembers its lines.

No scalar is given a type here. YAML 1.1 would read `no` as false, `010` as eight and
`1:2:3:4:5:6:7:8` as a number in base 60; only the key knows what its text means.
"""

import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import yaml

from hhhd.config.text import read_yaml_text, with_bare_values_mended, with_plain_indents
from hhhd.errors import InputError

MAX_DEPTH = 16
MAX_ITEMS = 250_000
"""The most items in one list."""
MAX_VALUES = 3_000_000
"""An alias counts as everything that it stands for, and a long value counts as several."""
CHARACTERS_IN_A_VALUE = 64
MAX_VALUE_LENGTH = 65_536

_NULLS = ("", "~", "null", "Null", "NULL")
_MERGE = "<<"
_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_QUOTE_IT = "put quotes around a value that begins with one of * & ! % @ ` [ { or holds ': '"


class Node(NamedTuple):
    value: "str | list[Node] | dict[str, Node] | None"
    line: int


def parse_file(path: Path) -> Node:
    text = read_yaml_text(path)
    try:
        if "\n\xa0" not in text:
            return _Composer(path, text).document()
    except yaml.YAMLError:
        pass  # Valid YAML is taken as it is; only the rest is mended.
    try:
        return _Composer(path, with_bare_values_mended(with_plain_indents(path, text))).document()
    except yaml.MarkedYAMLError as error:
        # The error's own text quotes the line, which may hold a secret.
        mark = error.problem_mark
        if error.context_mark and "block" not in (error.context or ""):
            mark = error.context_mark
        cause = ", ".join(filter(None, [error.context, error.problem]))
        raise InputError(
            f"{path}, line {mark.line + 1 if mark else 1}: not valid YAML ({cause}): "
            f"check the indentation, and {_QUOTE_IT}"
        ) from None


def key_name(key: str) -> str:
    """Only the first word is shown, since a typing error can join a key with a secret."""
    return re.split("[:=]", key)[0][:64]


class _Composer:
    def __init__(self, path: Path, text: str) -> None:
        self._path = path
        self._events: Iterator[yaml.Event] = yaml.parse(text, _LOADER)
        self._anchors: dict[str | None, tuple[Node, int]] = {}
        self._values = 0

    def document(self) -> Node:
        root = Node(None, 1)
        for event in self._events:
            if isinstance(event, yaml.NodeEvent):
                node = self._node(event, depth=0)
                if root.value is not None and node.value is not None:
                    raise self._error(node.line, "a second document begins here: remove the ---")
                root = root if node.value is None else node
        return root

    def _error(self, line: int, message: str) -> InputError:
        return InputError(f"{self._path}, line {line}: {message}")

    def _count(self, values: int, line: int) -> None:
        self._values += values
        if self._values > MAX_VALUES:
            raise self._error(line, f"more than {MAX_VALUES:,} values, with aliases written out")

    def _node(self, event: yaml.NodeEvent, depth: int) -> Node:
        line = event.start_mark.line + 1 if event.start_mark else 1
        if depth > MAX_DEPTH:
            raise self._error(line, f"nested more than {MAX_DEPTH} deep")
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._error(line, f"this alias names no anchor above it; {_QUOTE_IT}")
            node, values = self._anchors[event.anchor]
            self._count(values, line)
            return node
        if getattr(event, "tag", None):
            raise self._error(line, f"YAML tags are not supported; {_QUOTE_IT}")
        before = self._values
        self._count(1, line)
        if isinstance(event, yaml.ScalarEvent):
            node = self._scalar(event, line)
        elif isinstance(event, yaml.SequenceStartEvent):
            node = self._sequence(self._children(depth), line)
        else:
            node = self._mapping(self._children(depth), line)
        self._anchors[event.anchor] = node, self._values - before
        return node

    def _children(self, depth: int) -> Iterator[Node]:
        while isinstance(event := next(self._events), yaml.NodeEvent):
            yield self._node(event, depth + 1)

    def _scalar(self, event: yaml.ScalarEvent, line: int) -> Node:
        if len(event.value) > MAX_VALUE_LENGTH:
            raise self._error(line, f"a value is longer than {MAX_VALUE_LENGTH:,} characters")
        self._count(len(event.value) // CHARACTERS_IN_A_VALUE, line)
        if event.style:
            return Node(event.value, line)
        return Node(None if event.value in _NULLS else event.value.strip(), line)

    def _sequence(self, children: Iterator[Node], line: int) -> Node:
        if len(items := list(islice(children, MAX_ITEMS + 1))) > MAX_ITEMS:
            raise self._error(line, f"a list can have at most {MAX_ITEMS:,} items")
        return Node(items, line)

    def _mapping(self, children: Iterator[Node], line: int) -> Node:
        own: dict[str, Node] = {}
        for (key, key_line), node in zip(children, children, strict=True):
            if not isinstance(key, str):
                raise self._error(key_line, f"expected a key; {_QUOTE_IT}")
            if key in own:
                first = own[key].line
                raise self._error(key_line, f"{key_name(key)!r} is already set on line {first}")
            own[key] = Node(node.value, key_line)
        match list(own.items()):
            case [(address, Node(value=None))] if address.endswith(":"):
                return Node(f"{address}:", line)  # YAML sees a key in `- 2001:db8::`.
        return Node(self._merged(own.pop(_MERGE)) | own if _MERGE in own else own, line)

    def _merged(self, sources: Node) -> dict[str, Node]:
        merged: dict[str, Node] = {}
        for source in reversed(sources.value) if isinstance(sources.value, list) else [sources]:
            if not isinstance(source.value, dict):
                raise self._error(sources.line, f"{_MERGE} takes the alias of a section")
            merged |= source.value
        return merged
