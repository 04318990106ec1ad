"""Values as the store keeps them: JSON, converted and checked by msgspec from their annotations.

The names of a stored class's fields, and the order of a stored NamedTuple's, are part of the
format. A new field needs a default, which the records of earlier releases then take.
"""

import json
from collections.abc import Callable
from typing import Any, TypeVar

import msgspec

from hhhd.prefix import Prefix

_T = TypeVar("_T")

# To msgspec a prefix is three numbers. Version 1 of the alerts and of the mitigations has it as
# text in these places, where a standby of an earlier release expects to find it.
_PREFIX_FIELDS = frozenset({"prefix", "previous_prefix", "dst", "src"})
_NESTED_FIELDS = frozenset(
    {"latest", "hitter", "incident", "signature", "rules", "rule", "active", "probing"}
)


to_text = json.JSONEncoder(separators=(",", ":")).encode
"""Compact JSON. Unlike msgspec's writer, it gives ASCII and does not turn infinity into null."""


def encode(value: object) -> str:
    return to_text(to_plain(value))


def decode(text: str, kind: type[_T]) -> _T:
    """Raises ValueError if the text is damaged, or holds something else."""
    return from_plain(json.loads(text), kind)


def to_plain(value: object) -> Any:
    """The value as lists, dictionaries, numbers and text."""
    plain = msgspec.to_builtins(value, enc_hook=lambda numpy_scalar: numpy_scalar.item())
    return _convert_prefixes(plain, lambda numbers: str(Prefix(*numbers)))


def from_plain(plain: Any, kind: type[_T]) -> _T:
    try:
        return msgspec.convert(_convert_prefixes(plain, Prefix.parse), kind)
    except (msgspec.ValidationError, TypeError) as error:
        raise ValueError(str(error)) from None


def _convert_prefixes(plain: Any, convert: Callable[[Any], object]) -> Any:
    if isinstance(plain, list | tuple):
        return [_convert_prefixes(each, convert) for each in plain]
    if isinstance(plain, dict):
        for field, value in plain.items():
            if field in _NESTED_FIELDS:
                plain[field] = _convert_prefixes(value, convert)
            elif field in _PREFIX_FIELDS and value:
                plain[field] = convert(value)
            elif field == "prefixes":
                plain[field] = [convert(prefix) for prefix in value]
            elif field == "pauses":
                plain[field] = [(convert(prefix), until) for prefix, until in value]
    return plain
