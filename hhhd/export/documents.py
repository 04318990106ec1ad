"""A capability's own part of the store, with a format and a version of its own."""

import base64
import json
import logging
from collections.abc import Callable
from typing import Any, TypeVar

import msgspec

from hhhd.export import codec
from hhhd.export.store import Store

_T = TypeVar("_T")
_BYTES = "base64:"

log = logging.getLogger(__name__)


def read_section(
    store: Store, section: str, read: Callable[[str], _T], keys_from: str = ""
) -> dict[str, _T]:
    """The records whose keys begin so, sorted. One that makes `read` raise is dropped."""
    records = {}
    for key, text in store.load(section).items():
        try:
            if key.startswith(keys_from):
                records[key] = read(text)
        except (ValueError, msgspec.DecodeError) as error:
            log.warning("the saved %s %s cannot be read, so it is dropped: %s", section, key, error)
            store.delete(section, key)
    return records


class Documents:
    """Documents by key. Each is of the class `kind`, or else `bytes` or what JSON can hold.

    They are in the section `NAMESPACE@VERSION`, so what a newer hhhd wrote is never touched.
    """

    def __init__(
        self, store: Store, namespace: str, version: int, kind: type[Any] | None = None
    ) -> None:
        self._store = store
        self._kind = kind
        self._section = f"{namespace}@{version}"

    def load(self) -> dict[str, Any]:
        """All of them, sorted by key. Damaged ones are dropped with a warning."""
        return read_section(self._store, self._section, self._read)

    def put(self, key: str, document: Any) -> None:
        if isinstance(document, bytes):
            text = _BYTES + base64.b64encode(document).decode()
        elif self._kind:
            text = codec.encode(document)
        else:
            text = codec.to_text(document)
        self._store.put(self._section, key, text)

    def delete(self, key: str) -> None:
        self._store.delete(self._section, key)

    def clear(self) -> None:
        self._store.clear(self._section)

    def _read(self, text: str) -> Any:
        if text.startswith(_BYTES):
            return base64.b64decode(text.removeprefix(_BYTES), validate=True)
        return codec.decode(text, self._kind) if self._kind else json.loads(text)
