"""The latest news of everything that is active."""

from collections.abc import Iterable, Iterator

from hhhd.detect.events import Event
from hhhd.export.delivery.notice import Notice, Phase, phase_of


class ActiveAlerts:
    def __init__(self) -> None:
        self.detectors: tuple[str, ...] = ()
        self._latest: dict[str, Event | Notice] = {}
        self._unconfirmed: set[str] = set()

    @property
    def active(self) -> dict[str, Notice]:
        """By id. Only now does an event that no output was there to hear become a notice."""
        notices = {
            id: news if isinstance(news, Notice) else Notice.of(news)
            for id, news in self._latest.items()
        }
        self._latest |= notices
        return notices

    def restore(self, events: Iterable[Event]) -> None:
        self._latest = {event.id: event for event in events}
        self._unconfirmed = set(self._latest)

    def update(self, news: Event | Notice) -> None:
        self._unconfirmed.discard(news.id)
        if (phase := phase_of(news.event)) is Phase.END:
            self._latest.pop(news.id, None)
        elif phase is not Phase.SINGLE:
            self._latest[news.id] = news

    def confirmed(self) -> Iterator[Notice]:
        """What has been seen since the restart. No output is asked to act on the rest."""
        return (notice for notice in self.active.values() if notice.id not in self._unconfirmed)
