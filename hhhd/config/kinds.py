"""The kinds of value that a key can hold, and the kind that follows from each field's type."""

import os
from collections.abc import Callable, Sequence
from dataclasses import MISSING, fields, is_dataclass
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, NamedTuple, Protocol, Union, get_args, get_origin

from hhhd import units
from hhhd.config.document import Node
from hhhd.config.entry import ConfigEntry, suggestion
from hhhd.config.match import MatchKind
from hhhd.config.networks import NetworkList
from hhhd.config.text import read_text
from hhhd.export.settings import Secret
from hhhd.match import Match
from hhhd.prefix import Prefix
from hhhd.values import NOT_A_KEY, Key, Networks, Value

MAX_SECRET_BYTES = 65_536


class Kind(Protocol):
    def read(self, entry: ConfigEntry) -> Any: ...

    def show(self, value: Any) -> Any:
        """Plain data that would be read as the same value, apart from secrets."""


class Scalar(NamedTuple):
    value: Value[Any]

    def read(self, entry: ConfigEntry) -> Any:
        text = entry.text()
        with entry.blamed():
            return self.value.parse(text)

    def show(self, value: Any) -> Any:
        return self.value.format(value)


class FilePath:
    def read(self, entry: ConfigEntry) -> Path:
        return entry.path()

    def show(self, value: Path) -> str:
        return str(value)


class SecretText(NamedTuple):
    """The text itself, {file: PATH} or {env: NAME}."""

    safe_part: Callable[[Secret], str]

    def read(self, entry: ConfigEntry) -> Secret:
        if not isinstance(entry.node.value, dict):
            return Secret(entry.text())
        match list(entry.children().items()):
            case [("file", source)]:
                text = self._from_file(source)
            case [("env", source)]:
                text = os.environ.get(source.text(), "")
            case _:
                raise entry.error("expected text in quotes, {file: PATH} or {env: NAME}")
        if not text:
            raise source.error(f"{source.text()} is not set, or is empty")
        if any("\ud800" <= character <= "\udfff" for character in text):
            raise source.error(f"{source.text()} does not hold UTF-8 text")
        return Secret(text)

    def _from_file(self, entry: ConfigEntry) -> str:
        path = entry.path()
        if credentials := os.environ.get("CREDENTIALS_DIRECTORY"):
            credential = Path(credentials, entry.text())
            path = credential if os.path.exists(credential) else path
        with entry.blamed():
            return read_text(path, MAX_SECRET_BYTES).rstrip("\n")

    def show(self, value: Secret) -> str:
        return self.safe_part(value)


class ListOf(NamedTuple):
    item: Kind
    max_items: int

    def read(self, entry: ConfigEntry) -> tuple[Any, ...]:
        if len(items := entry.items()) > self.max_items:
            raise entry.error(f"there can be at most {self.max_items:,} of these")
        return tuple(map(self.item.read, items))

    def show(self, value: tuple[Any, ...]) -> list[Any]:
        return [self.item.show(item) for item in value]


class Pairs(NamedTuple):
    """A section whose keys the operator chooses."""

    name: Kind
    item: Kind

    def read(self, entry: ConfigEntry) -> tuple[tuple[str, Any], ...]:
        children = entry.children()
        for key, child in children.items():
            self.name.read(child._replace(node=Node(key, child.node.line)))
        return tuple((key, self.item.read(child)) for key, child in children.items())

    def show(self, value: tuple[tuple[str, Any], ...]) -> dict[str, Any]:
        return {key: self.item.show(item) for key, item in value}


class Section:
    """A settings class, with one key for each of its fields."""

    def __init__(self, settings: Any, **special: Kind) -> None:
        """`special` gives the kinds of the fields whose type does not say how they are written."""
        self._build = settings
        self._fields: dict[str, str] = {}
        self._required: list[str] = []
        self.keys: dict[str, Kind] = {}
        for field in fields(settings):
            notes = getattr(field.type, "__metadata__", ())
            if NOT_A_KEY in notes:
                continue
            key = _key_in(notes).name or field.name
            self._fields[key] = field.name
            self.keys[key] = special.get(field.name) or kind_of(field.type)
            if field.default is MISSING and field.default_factory is MISSING:
                self._required.append(key)

    def read(self, entry: ConfigEntry, **defaults: Any) -> Any:
        given = self.given(entry)
        with entry.blamed():
            return self._build(**defaults | given)

    def given(self, entry: ConfigEntry) -> dict[str, Any]:
        """The fields that the file sets, by name."""
        children = entry.children()
        for key, child in children.items():
            if key not in self.keys:
                raise child.error(f"unknown key; {self._advice(key)}")
        for key in self._required:
            if key not in children:
                raise entry.error(f"the key {key!r} is missing")
        return {self._fields[key]: self.keys[key].read(child) for key, child in children.items()}

    def _advice(self, key: str) -> str:
        if ":" in key:
            return "put a space after the colon"
        homes = (name for name, kind in self.keys.items() if key in getattr(kind, "keys", ()))
        if home := next(homes, None):
            return f"it belongs under {home!r}"
        return suggestion(key, self.keys)

    def show(self, value: Any) -> dict[str, Any]:
        settings = ((key, getattr(value, name)) for key, name in self._fields.items())
        return {key: self.keys[key].show(each) for key, each in settings if each is not None}


class SwitchOrSection(Section):
    """`true`, `false`, or a section of settings."""

    def read(self, entry: ConfigEntry, **defaults: Any) -> Any:
        is_section = isinstance(entry.node.value, dict)
        return super().read(entry, **defaults) if is_section else _SWITCH.read(entry)

    def show(self, value: Any) -> Any:
        return value if isinstance(value, bool) else super().show(value)


def _parse_switch(text: str) -> bool:
    if text.lower() not in ("true", "yes", "on", "false", "no", "off"):
        raise ValueError(f"expected true or false, not {text!r}")
    return text.lower() in ("true", "yes", "on")


def _choice(words: tuple[str, ...]) -> Scalar:
    def parse(text: str) -> str:
        if text.lower() not in words:
            raise ValueError(f"cannot be {text!r}; {suggestion(text, words)}")
        return text.lower()

    return Scalar(Value(parse))


_SWITCH = Scalar(Value(_parse_switch))
_KINDS: dict[Any, Kind] = {
    bool: _SWITCH,
    str: Scalar(Value(str)),
    Path: FilePath(),
    Prefix: Scalar(Value(units.parse_network, str)),
    Match: MatchKind(),
}


def _key_in(notes: tuple[Any, ...]) -> Key:
    return next((note for note in notes if isinstance(note, Key)), Key())


def kind_of(annotation: Any) -> Kind:
    notes = getattr(annotation, "__metadata__", ())
    plain, key = annotation.__origin__ if notes else annotation, _key_in(notes)
    if value := next((note for note in notes if isinstance(note, Value)), None):
        return Scalar(value)
    if plain in _KINDS:
        return _KINDS[plain]
    if plain is Secret:
        return SecretText(key.show)
    if plain == Networks:
        return NetworkList(key.empty_means_all)
    if is_dataclass(plain):
        return Section(plain)
    form, parts = get_origin(plain), get_args(plain)
    if form is Literal:
        return _choice(parts)
    if form in (tuple, Sequence) and get_origin(parts[0]) is tuple:
        return Pairs(*map(kind_of, get_args(parts[0])))
    if form is tuple:
        return ListOf(kind_of(parts[0]), key.max_items)
    if form in (Union, UnionType) and parts[1] is NoneType:
        return kind_of(parts[0])
    if form is UnionType and parts[0] is bool:
        return SwitchOrSection(parts[1])
    raise TypeError(f"no key can hold {annotation}: annotate it with a Value")
