"""What a detector tells its sensors: placements and requests, as a numbered series of changes."""

from collections.abc import Callable, Sequence

from hhhd.cluster import wire
from hhhd.cluster.placements import moves_between
from hhhd.counting import SECOND, Placement

_REPEAT = SECOND // 5
"""A plan goes out at least this often, by which sensors notice a loss and time their link."""
_MAX_REVISIONS = 1024

Send = Callable[[str | None, bytes], None]
"""To one sensor by name, or to all."""


class Planner:
    def __init__(self, term: int, assignment: wire.Assignment, send: Send) -> None:
        self.term = term
        self.revision = 0
        self.revisions = {0: tuple(Placement() for _ in assignment.tasks)}
        """Those that counts may still come under, oldest first."""
        self.open_intervals: tuple[int, int] | None = None
        self.recalled = range(0)
        self._assignment, self._cut = wire.pack(assignment), b""
        self._send = send
        self._sequence = self._start = self._sent = 0
        self._requests: tuple[wire.Request, ...] = ()

    @property
    def placements(self) -> tuple[Placement, ...]:
        return self.revisions[self.revision]

    def begin(self, placements: Sequence[Placement]) -> None:
        """Before any plan has gone out."""
        self.revisions[self.revision] = tuple(placements)

    def move(self, placements: Sequence[Placement], start: int, now: int) -> None:
        moves = moves_between(self.placements, placements)
        self.revision, self._start = self.revision + 1, start
        self.revisions[self.revision] = tuple(placements)
        self.retire(self.revision - _MAX_REVISIONS)
        self._broadcast(now, moves=moves)

    def request(self, requests: Sequence[wire.Request], now: int) -> None:
        self._requests = tuple(requests)
        self._broadcast(now, requests=self._requests)

    def divide(self, cut: Callable[[int], bytes], now: int) -> None:
        """`cut` makes one for the plan of a given number."""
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
        moves = moves_between([Placement() for _ in self.placements], self.placements)
        self._send(sensor, self._plan(now, moves, self._requests, self._assignment, self._cut))

    def _broadcast(
        self,
        now: int,
        moves: tuple[wire.Move, ...] = (),
        requests: tuple[wire.Request, ...] | None = None,
        cut: bytes = b"",
    ) -> None:
        self._sequence, self._sent = self._sequence + 1, now
        self._send(None, self._plan(now, moves, requests, b"", cut))

    def _plan(
        self,
        now: int,
        moves: tuple[wire.Move, ...],
        requests: tuple[wire.Request, ...] | None,
        assignment: bytes,
        cut: bytes,
    ) -> bytes:
        head = self.term, self._sequence, now, self.revision, self._start, self.open_intervals
        recalled = self.recalled.start, self.recalled.stop
        return wire.encode(wire.Plan(*head, moves, requests, assignment, cut, recalled))
