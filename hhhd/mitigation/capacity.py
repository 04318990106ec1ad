"""How routers' scarce room is shared out, and how often their rules may change."""

from collections import deque
from collections.abc import Iterable, Iterator

from hhhd.counting import SECOND
from hhhd.flood import Mitigation
from hhhd.mitigation.guards import Cause, Guards

_MINUTE = 60 * SECOND
_MUCH_HEAVIER = 2
"""A flood must be this many times as heavy as another to take the place of its rule."""


class RecentChanges:
    def __init__(self, times: Iterable[int], now: int) -> None:
        # The clock may have been set back since they were saved.
        self.times = deque(min(time, now) for time in times)

    def objection(self, guards: Guards, now: int) -> Cause | None:
        while self.times and self.times[0] <= now - _MINUTE:
            self.times.popleft()
        if len(self.times) < guards.settings.max_changes:
            return None
        return Cause("max_changes", f"there were {len(self.times)} changes within a minute")


def lack_of_room(
    newcomer: Mitigation, active: Iterable[Mitigation], guards: Guards
) -> Cause | None:
    """The cap that it would break even if every rule that yields to it were withdrawn."""
    others = (each for each in active if each.key != newcomer.key)
    return guards.on_totals(newcomer, [each for each in others if not _yields(each, newcomer)])


def displaced(
    newcomer: Mitigation, active: Iterable[Mitigation], guards: Guards
) -> Iterator[Mitigation]:
    """The rules that must go to make room. Of those that yield, the heaviest stay."""
    others = [each for each in active if each.key != newcomer.key]
    if not guards.on_totals(newcomer, others):
        return
    kept = [each for each in others if not _yields(each, newcomer)]
    yielding = (each for each in others if _yields(each, newcomer))
    for each in sorted(yielding, key=lambda each: -each.weight):
        if guards.on_totals(newcomer, [*kept, each]):
            yield each
        else:
            kept.append(each)


def _yields(standing: Mitigation, newcomer: Mitigation) -> bool:
    """What a person has chosen never gives up its place."""
    return not standing.approved and (
        newcomer.approved
        or newcomer.weight > _MUCH_HEAVIER * standing.weight
        or (newcomer.kind == "blackhole" and newcomer.prefix.covers(standing.prefix))
    )
