"""Shares a bounded amount of work among the signatures of one detector's incidents."""

from itertools import count

from hhhd.counting import SECOND
from hhhd.detect.incidents.group import Group
from hhhd.detect.incidents.tracker import Tracker
from hhhd.detect.settings import DetectorSettings
from hhhd.detect.signatures.follower import Follower
from hhhd.detect.take import LONG_AGO, NEVER, Take
from hhhd.signature.usual import UsualTraffic

MOST_AT_ONCE = 4

# Work is counted in sampled packets.
_TAKE, _SEARCH = 128, 2048
_MOST_CREDIT = 24 * _SEARCH
LIVE_CREDIT, REPLAY_CREDIT = 512, 8
"""For each second, or each review if those are rarer. A replay's seconds pass much faster."""
_CREDIT_FOR_PACKET = 1 / 128
_ONE_FLOOD = 384
"""The incidents' own traffic earns at most what it takes to follow one flood, at each review."""
_PLAINLY_HEAVY = 3


class Scheduler:
    def __init__(
        self, settings: DetectorSettings, tracker: Tracker, usual: UsualTraffic, income: int
    ) -> None:
        self._income = income
        self.due = NEVER
        """When `advance` must be called, unless a take fills or an incident changes first."""
        self._settings, self._tracker, self._usual = settings, tracker, usual
        self._followers: dict[Group, Follower] = {}
        self._sampling: list[Follower] = []
        self._credit: float = _MOST_CREDIT
        self._serial = count()
        self._paid_until = LONG_AGO

    @property
    def takes(self) -> list[Take]:
        return [take for follower in self._sampling for take in follower.takes]

    @property
    def takes_due(self) -> int:
        return min([follower.takes_due for follower in self._sampling], default=NEVER)

    def advance(self) -> None:
        """Call it after the tracker, which is handed the signatures."""
        self._follow_incidents()
        now, review_every = self._tracker.timing.now, self._tracker.timing.review_every
        earned = self._income * (now - self._paid_until) / review_every
        self._credit, self._paid_until = min(self._credit + earned, _MOST_CREDIT), now
        for follower in self._sampling:
            if follower.takes and follower.takes_due <= now:
                self._end(follower)
        self._sampling = [follower for follower in self._sampling if follower.takes]
        self._begin(now)

    def finish(self) -> None:
        """An incident that has no signature yet gets one from what has been taken."""
        for follower in self._followers.values():
            signature = follower.group.signature
            is_owed = follower.is_unsigned or (signature and not signature.packets)
            if is_owed and self._credit > _reserve(follower):
                self._end(follower, is_last=True)
        self._sampling = []

    def _follow_incidents(self) -> None:
        tracker, followers = self._tracker, self._followers
        if tracker.reshaped:
            tracker.reshaped = False
            self._followers = {
                group: followers.pop(group)
                if group in followers
                else Follower(group, self._settings, tracker.timing, self._usual)
                for group in tracker.opened()
            }
            for follower in followers.values():
                follower.takes = []
                if not follower.group.members:
                    follower.close()
            for follower in self._followers.values():
                follower.follow_cover()
        if reviewed := tracker.reviewed:
            tracker.reviewed = []
            packets = sum(group.pps for group in reviewed) * tracker.timing.review_every / SECOND
            self._credit += min(_CREDIT_FOR_PACKET * packets, _ONE_FLOOD)
            for follower in filter(None, map(self._followers.get, reviewed)):
                follower.review()

    def _begin(self, now: int) -> None:
        """Those that have to wait for credit or a place are looked at with the next review."""
        self.due, ready = NEVER, []
        for follower in self._followers.values() if self._credit > 0 else ():
            if follower.takes or follower.due >= self.due:
                continue
            if follower.group.load < 1 and not follower.is_unsigned:
                continue
            if self._credit <= _reserve(follower):
                continue
            if follower.due > now:
                self.due = min(self.due, follower.due)
            else:
                ready.append(follower)
        for follower in sorted(ready, key=_urgency, reverse=True)[:MOST_AT_ONCE]:
            if len(self._sampling) == MOST_AT_ONCE:
                slowest = min(self._sampling, key=_urgency)
                if _reserve(slowest) <= _reserve(follower):
                    break
                slowest.takes = []
                self._sampling.remove(slowest)
            assert follower.group.announced
            follower.begin(f"{follower.group.announced.id}-{next(self._serial)}")
            self._sampling.append(follower)

    def _end(self, follower: Follower, *, is_last: bool = False) -> None:
        cover, searches = follower.group.cover, follower.searches
        others = () if cover.is_host else (group.cover for group in self._followers)
        self._credit -= sum(_TAKE + len(take.packets) for take in follower.takes)
        inner = [other for other in others if other != cover and cover.covers(other)]
        if signature := follower.end(inner, is_last=is_last):
            self._tracker.sign(follower.group, signature)
        self._credit -= _SEARCH * (follower.searches - searches)


def _reserve(follower: Follower) -> float:
    """The credit that it must leave to more urgent work."""
    if follower.is_unsigned:
        reserve = 0.0
    elif follower.has_flood:
        reserve = 1 / 8 if follower.is_changing else 1 / 4
    else:
        reserve = 3 / 4
    if follower.group.load < _PLAINLY_HEAVY:
        reserve = (1 + reserve) / 2
    return reserve * _MOST_CREDIT


def _urgency(follower: Follower) -> tuple[float, float]:
    return -_reserve(follower), follower.group.load
