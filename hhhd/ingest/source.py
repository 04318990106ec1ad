"""The interface that every source of traffic presents."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

from hhhd.counting import Focus, Interval, Placement, SampledPacket, SampleRequest


@dataclass(slots=True)
class SourceHealth:
    """Running totals for one interface, collector or input.

    `packets` is `ipv4 + ipv6` plus all of `skipped`.
    """

    name: str
    method: str
    up: bool = True
    detail: str = ""
    """Why it is down."""
    ipv4: int = 0
    ipv6: int = 0
    bytes: int = 0
    dropped: int = 0
    """These packets or datagrams were lost before they could be examined."""
    skipped: Counter[str] = field(default_factory=Counter)

    @property
    def packets(self) -> int:
        return self.ipv4 + self.ipv6 + self.skipped.total()


class Source(Protocol):
    """Counts traffic for a fixed sequence of scopes. Constructing one starts nothing."""

    def place(self, placements: Sequence[Placement]) -> None:
        """Move the counters, from the first interval that has not begun to be counted.

        It is called before the first interval and after each one, so it must be cheap when a
        placement is the same object as before. Counts carry the very object that they were taken
        under, even if it equals the one before.
        """

    def focus(self, focus: Focus | None) -> None:
        """Begin, move or end the count by source, as `place` does for the detectors' counters."""

    def sample(self, requests: Sequence[SampleRequest]) -> None:
        """Replace the open requests. One whose key is already open keeps its progress."""

    def take_samples(self) -> list[SampledPacket]:
        """The packets sampled since the last call."""

    def health(self) -> list[SourceHealth]: ...


class LiveSource(Source, Protocol):
    """A source that follows the monotonic clock. One thread makes all the calls."""

    @property
    def interval(self) -> int:
        """How often it wants to be read. This may change with each `read`."""

    def open(self) -> None:
        """Start counting, or raise an `HhhdError` that names the cause and the remedy."""

    def read(self, now: int) -> Interval | None:
        """The next finished interval, without blocking. Call again until it gives None."""

    def close(self) -> None: ...


def next_boundary(after: int, epoch: int, interval: int) -> int:
    """The first monotonic time past `after` that is a multiple of `interval` in Unix time."""
    return after + interval - (after + epoch) % interval
