"""Notices kept in one section of the store."""

import logging

from hhhd.export.delivery.notice import Notice
from hhhd.export.store import Store

log = logging.getLogger(__name__)


class SavedNotices:
    def __init__(self, store: Store, section: str) -> None:
        self._store = store
        self._section = section

    def load(self) -> dict[str, Notice]:
        """All of them, sorted by key."""
        notices = {}
        for key, text in self._store.load(self._section).items():
            try:
                notices[key] = Notice.parse(text)
            except ValueError:
                log.warning("dropping a damaged record from %s in the saved state", self._section)
                self.delete(key)
        return notices

    def put(self, key: str, notice: Notice) -> None:
        self._store.put(self._section, key, notice.text)

    def delete(self, key: str) -> None:
        self._store.delete(self._section, key)

    def clear(self) -> None:
        for key in self._store.load(self._section):
            self.delete(key)
