"""Finds the rule on which a peer resets its session, so that it costs the peer no other rule.

A router's notification does not say which route it dislikes. The rules that were sent just
before a reset are therefore held back, and are then tried in ever smaller groups. This module
has no I/O, and its times are seconds on any steady clock.
"""

from collections import deque
from collections.abc import Collection, Iterable

SETTLE_SECONDS = 2.0
"""A session that lasts this long after a rule was sent has accepted that rule."""
_REMEMBERED = 1000
"""A refusal outlasts its rule, which may return after a probe. This many are kept."""


class ResetFinder:
    """It knows each rule by a key, which is the id of its mitigation."""

    def __init__(self) -> None:
        self.refused: dict[str, str] = {}
        """The rules that are left out, each with the reason."""
        self._sent_at: dict[str, float] = {}
        self._waiting: deque[list[str]] = deque()
        self._on_trial: Collection[str] = ()
        self._next_trial = 0.0

    @property
    def has_suspects(self) -> bool:
        return bool(self._waiting)

    def is_suspect(self, key: str) -> bool:
        """Whether the rule is waiting for its turn to be tried again."""
        return any(key in group for group in self._waiting)

    def refuse(self, key: str, reason: str) -> None:
        self.refused[key] = reason
        if len(self.refused) > _REMEMBERED:
            del self.refused[next(iter(self.refused))]

    def session_began(self, now: float) -> None:
        """The first trial waits, so that a session which never lasts is blamed on no rule."""
        self._next_trial = now + SETTLE_SECONDS

    def sent(self, keys: Iterable[str], now: float) -> None:
        self._sent_at = self._recent(now) | dict.fromkeys(keys, now)

    def advance(self, now: float) -> None:
        """Lets the next group of suspects go, if the session has outlasted the previous one."""
        if self._waiting and now >= self._next_trial:
            self._on_trial = self._waiting.popleft()
            self._next_trial = now + SETTLE_SECONDS

    def session_ended(self, now: float, held: Iterable[str], complaint: str | None) -> None:
        """`complaint` is the peer's own objection to a route. None means that it just hung up."""
        suspects = list(self._recent(now) or (held if complaint else ()))
        suspects = [key for key in suspects if key not in self.refused and not self.is_suspect(key)]
        if len(suspects) == 1 and complaint and suspects[0] in self._recent(now):
            self.refuse(suspects[0], f"the peer reset the session on it, with {complaint}")
        elif len(suspects) == 1 and suspects[0] in self._on_trial:
            self.refuse(suspects[0], "the peer closed the connection twice when it was sent")
        else:
            middle = len(suspects) // 2
            self._waiting.extendleft(filter(None, [suspects[middle:], suspects[:middle]]))
        self._sent_at, self._on_trial = {}, ()

    def _recent(self, now: float) -> dict[str, float]:
        return {key: at for key, at in self._sent_at.items() if now - at < SETTLE_SECONDS}
