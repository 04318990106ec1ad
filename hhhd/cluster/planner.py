"""What a detector tells its sensors: placements and requests, as a numbered series of changes."""

from collections.abc import Callable, Sequence

from hhhd.cluster import wire
from hhhd.cluster.placements import moves_between
from hhhd.counting import SECOND, Placement

_REPEAT = SECOND // 5
"""A plan goes out at least this often, so that sensors can notice a loss and time their link."""
_MAX_REVISIONS = 1024
_KEYFRAME_PAUSE = SECOND // 20
"""A sensor gets no second keyframe within this time, nor while the first may be on its way."""
_KEYFRAME_BYTES_A_SECOND, _KEYFRAME_BURST = 1_000_000, 2 * SECOND
"""Keyframes with long lists of networks must not crowd out the plans for the other sensors."""

Send = Callable[[str | None, bytes], None]
"""Sends to one sensor by its name, or to all."""


class PlanSender:
    def __init__(self, term: int, assignment: wire.Assignment, send: Send) -> None:
        self.term = term
        self.revision = 0
        self.revisions = {0: tuple(Placement() for _ in assignment.tasks)}
        """The placements under which counts may still come, oldest first."""
        self.open_intervals: tuple[int, int] | None = None
        self.recalled = range(0)
        self._assignment, self._cut = wire.pack_assignment(assignment), b""
        self._send = send
        self._sequence = self._start = self._sent = 0
        self._requests: tuple[wire.SplitRequest, ...] = ()
        self._keyframes: dict[str, int] = {}
        """When each of the sensors that have just had a keyframe got it."""

    @property
    def placements(self) -> tuple[Placement, ...]:
        return self.revisions[self.revision]

    def begin(self, placements: Sequence[Placement]) -> None:
        """Set the first placements, before any plan has gone out."""
        self.revisions[self.revision] = tuple(placements)

    def move(self, placements: Sequence[Placement], start: int, now: int) -> None:
        moves = moves_between(self.placements, placements)
        self.revision, self._start = self.revision + 1, start
        self.revisions[self.revision] = tuple(placements)
        self.retire(self.revision - _MAX_REVISIONS)
        self._broadcast(now, moves=moves)

    def request(self, requests: Sequence[wire.SplitRequest], now: int) -> None:
        self._requests = tuple(requests)
        self._broadcast(now, requests=self._requests)

    def divide(self, cut: Callable[[int], bytes], now: int) -> None:
        """Send a new cut, which `cut` makes for the plan of a given number."""
        self._cut = cut(self._sequence + 1)
        self._broadcast(now, cut=self._cut)

    def recall(self, intervals: range, now: int) -> None:
        self.recalled = intervals
        self._broadcast(now)

    def allow(self, first: int, last: int, now: int) -> None:
        if (first, last) != self.open_intervals:
            self.open_intervals = first, last
            self._broadcast(now)

    def repeat(self, now: int) -> None:
        if abs(now - self._sent) >= _REPEAT:
            self._broadcast(now)

    def retire(self, before: int) -> None:
        while (oldest := next(iter(self.revisions))) < before:
            del self.revisions[oldest]

    def send_keyframe(self, sensor: str, now: int) -> None:
        """Do nothing if it is too soon. The sensor will ask again."""
        transit = len(self._assignment) * SECOND // _KEYFRAME_BYTES_A_SECOND
        pause = max(transit * max(len(self._keyframes), 1), _KEYFRAME_PAUSE)
        self._keyframes = {
            name: at for name, at in self._keyframes.items() if abs(now - at) < pause
        }
        if sensor in self._keyframes or transit * len(self._keyframes) > _KEYFRAME_BURST:
            return
        self._keyframes[sensor] = now
        moves = moves_between([Placement() for _ in self.placements], self.placements)
        self._send(sensor, self._plan(now, moves, self._requests, self._assignment, self._cut))

    def _broadcast(
        self,
        now: int,
        moves: tuple[wire.PlacementChange, ...] = (),
        requests: tuple[wire.SplitRequest, ...] | None = None,
        cut: bytes = b"",
    ) -> None:
        self._sequence, self._sent = self._sequence + 1, now
        self._send(None, self._plan(now, moves, requests, b"", cut))

    def _plan(
        self,
        now: int,
        moves: tuple[wire.PlacementChange, ...],
        requests: tuple[wire.SplitRequest, ...] | None,
        assignment: bytes,
        cut: bytes,
    ) -> bytes:
        head = self.term, self._sequence, now, self.revision, self._start, self.open_intervals
        recalled = self.recalled.start, self.recalled.stop
        return wire.encode(wire.SensorPlan(*head, moves, requests, assignment, cut, recalled))
