"""A capability's own part of the store, with a format and a version of its own."""

import base64
import json
import logging
from collections.abc import Callable
from typing import Any

from hhhd.export.store import Store

Upgrade = Callable[[int, Any], Any]
"""Takes an older version and a document of it, and gives the document in today's format."""

_BYTES = "base64:"

log = logging.getLogger(__name__)


class Documents:
    """Documents by key. Each is `bytes`, or a value that JSON can hold.

    They are in the section `NAMESPACE@VERSION`, so what a newer hhhd wrote is never touched.
    """

    def __init__(
        self, store: Store, namespace: str, version: int, upgrade: Upgrade | None = None
    ) -> None:
        self._store = store
        self._namespace = namespace
        self._version = version
        self._upgrade = upgrade
        self._section = f"{namespace}@{version}"

    def load(self) -> dict[str, Any]:
        """All of them, sorted by key. Older ones are upgraded, and damaged ones dropped."""
        documents = {}
        for version in range(1, self._version + 1):
            section = f"{self._namespace}@{version}"
            for key, text in self._store.load(section).items():
                try:
                    documents[key] = self._read(version, text)
                except (ValueError, TypeError, KeyError):
                    log.warning("the saved %s %s cannot be read, so it is dropped", section, key)
                    self._store.delete(section, key)
                    continue
                if version < self._version:
                    self._store.delete(section, key)
                    self.put(key, documents[key])
        return dict(sorted(documents.items()))

    def put(self, key: str, document: Any) -> None:
        if isinstance(document, bytes):
            text = _BYTES + base64.b64encode(document).decode()
        else:
            text = json.dumps(document, separators=(",", ":"))
        self._store.put(self._section, key, text)

    def delete(self, key: str) -> None:
        self._store.delete(self._section, key)

    def clear(self) -> None:
        for key in self._store.load(self._section):
            self.delete(key)

    def _read(self, version: int, text: str) -> Any:
        if text.startswith(_BYTES):
            document = base64.b64decode(text.removeprefix(_BYTES), validate=True)
        else:
            document = json.loads(text)
        if version == self._version:
            return document
        if self._upgrade is None:
            raise ValueError("no upgrade")
        return self._upgrade(version, document)
