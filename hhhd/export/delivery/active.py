"""The latest news of everything that is active."""

from collections.abc import Iterable, Iterator

from hhhd.export.delivery.notice import Notice, Phase


class ActiveAlerts:
    def __init__(self) -> None:
        self.detectors: tuple[str, ...] = ()
        self.active: dict[str, Notice] = {}
        self._unconfirmed: set[str] = set()

    def restore(self, notices: Iterable[Notice]) -> None:
        self.active = {notice.id: notice for notice in notices}
        self._unconfirmed = set(self.active)

    def update(self, notice: Notice) -> None:
        self._unconfirmed.discard(notice.id)
        if notice.phase is Phase.END:
            self.active.pop(notice.id, None)
        elif notice.phase is not Phase.SINGLE:
            self.active[notice.id] = notice

    def confirmed(self) -> Iterator[Notice]:
        """What has been seen since the restart. No output is asked to act on the rest."""
        return (notice for notice in self.active.values() if notice.id not in self._unconfirmed)
