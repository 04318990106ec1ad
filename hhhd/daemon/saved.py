"""Events as the store keeps them: whole and exact, unlike their JSON form for outputs.

The names of the fields are part of the state file's format. A new field needs a default, which
the records of earlier releases then take.
"""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from enum import Enum
from functools import cache
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

from hhhd.detect.events import Event, PrefixEvent
from hhhd.detect.incidents.events import IncidentEvent
from hhhd.prefix import Prefix

UNREADABLE = (ValueError, TypeError, KeyError, AttributeError)
"""What reading a damaged record raises."""

_types_of_fields = cache(get_type_hints)


def to_saved(value: Any) -> Any:
    """An event, or a part of one, as values that JSON can hold."""
    if value is None or type(value) in (int, float, str, bool):
        return value
    if isinstance(value, Prefix):
        return str(value)
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, tuple | list | frozenset):
        return [to_saved(item) for item in value]
    if isinstance(value, Mapping):
        return {key: to_saved(item) for key, item in value.items()}
    if is_dataclass(value):
        return {f.name: to_saved(getattr(value, f.name)) for f in fields(value) if f.init}
    return value


def from_saved(saved: dict[str, Any]) -> Event:
    kind: type[Event] = PrefixEvent if "hitter" in saved else IncidentEvent
    if "details" in saved:
        from hhhd.mitigation.events import MitigationEvent

        kind = MitigationEvent
    event: Event = rebuild(kind, saved)
    return event


def rebuild(kind: Any, saved: Any) -> Any:
    """The inverse of `to_saved`, guided by the annotations of `kind`."""
    origin, arguments = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        present = next(each for each in arguments if each is not NoneType)
        return None if saved is None else rebuild(present, saved)
    if origin is tuple and ... not in arguments:
        return tuple(map(rebuild, arguments, saved))
    if origin in (tuple, list, frozenset):
        return origin(rebuild(arguments[0], item) for item in saved)
    if origin in (dict, Mapping):
        return {key: rebuild(arguments[1], item) for key, item in saved.items()}
    if kind is Prefix:
        return Prefix.parse(saved)
    if not isinstance(kind, type):
        return saved
    if issubclass(kind, Enum):
        return kind(saved)
    if issubclass(kind, tuple):
        return kind(*map(rebuild, _types_of_fields(kind).values(), saved))
    if is_dataclass(kind):
        types = _types_of_fields(kind).items()
        return kind(**{name: rebuild(each, saved[name]) for name, each in types if name in saved})
    return saved
