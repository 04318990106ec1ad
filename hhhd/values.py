"""What a settings class says about its fields, so that each setting is declared once.

Every field of a settings class is a key of the config file. Its type says how the text is read,
and a field with no default is required. Where the type does not say enough, the field is
`Annotated` with a `Value` or a `Key`. Flags use the same values, and so take the same text.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Generic, Literal, NamedTuple, TypeVar

from hhhd import units
from hhhd.counting import SECOND
from hhhd.prefix import WIDTH, Prefix

HOUR = 3600 * SECOND
DAY = 24 * HOUR
MAX_NAME_LENGTH = 64

_T = TypeVar("_T")


@dataclass(frozen=True, slots=True)
class Value(Generic[_T]):
    """How one piece of text is read and written back. `parse` raises ValueError."""

    parse: Callable[[str], _T]
    format: Callable[[_T], Any] = lambda value: value

    def __call__(self, text: str) -> _T:
        return self.parse(text)


class Key(NamedTuple):
    """How a key differs from the usual."""

    name: str | None = None
    """The key's name, where that is a word which Python reserves."""
    max_items: int = 10_000
    empty_means_all: bool = False
    """A file that holds no networks is then refused, since it would widen the setting."""
    show: Callable[[Any], str] = repr
    """The part of a secret that may be printed."""


NOT_A_KEY = object()
"""Marks a field that is filled in from elsewhere."""


def _within(value: Value[int], low: int, high: int) -> Value[int]:
    def parse(text: str) -> int:
        if not low <= (number := value.parse(text)) <= high:
            raise ValueError(
                f"must be from {value.format(low)} to {value.format(high)}, not {text}"
            )
        return number

    return Value(parse, value.format)


def count(low: int = 0, high: int = 2**53) -> Value[int]:
    return _within(Value(units.parse_count), low, high)


def duration(low: int = 0, high: int = 3650 * DAY) -> Value[int]:
    """A duration in nanoseconds."""
    return _within(Value(units.parse_duration, units.format_duration), low, high)


def size(low: int = 0, high: int = 2**53) -> Value[int]:
    """A size in bytes."""
    return _within(Value(units.parse_size, units.format_size), low, high)


def number(*, above: float, at_most: float) -> Value[float]:
    def parse(text: str) -> float:
        if not above < (value := units.parse_number(text)) <= at_most:
            raise ValueError(f"must be above {above} and at most {at_most}, not {text}")
        return value

    return Value(parse)


def length(version: int) -> Value[int]:
    """A prefix length, with or without its slash."""
    return Value(lambda text: count(0, WIDTH[version])(text.strip().removeprefix("/")))


def printable(max_length: int) -> Value[str]:
    def parse(text: str) -> str:
        if not text.isprintable() or len(text) > max_length:
            raise ValueError(f"must be at most {max_length} printable characters")
        return text

    return Value(parse)


def parse_name(text: str) -> str:
    """The name that an operator gives to a detector, a hook or a network."""
    if not (text.isprintable() and 0 < len(text) <= MAX_NAME_LENGTH):
        raise ValueError(f"a name is 1 to {MAX_NAME_LENGTH} printable characters")
    return text


Duration = Annotated[int, duration()]
Length4 = Annotated[int, length(4)]
Length6 = Annotated[int, length(6)]
Name = Annotated[str, Value(parse_name)]
Endpoint = Annotated[tuple[str, int], Value(units.parse_endpoint, units.format_endpoint)]
Networks = tuple[Prefix, ...]
NetworksOrAll = Annotated[Networks, Key(empty_means_all=True)]
RouteKind = Literal["flowspec", "blackhole", "divert"]
"""A `flowspec` rule discards or limits, as a FlowSpec route and in nftables alike."""
