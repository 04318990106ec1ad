"""Decides from the kernel's counters whether a TCP defence can work here. It has no I/O."""

from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

from hhhd.counting import SECOND
from hhhd.mitigation.nftables.connections import TcpOptions

Counts = Counter[str]
"""The packets in each of a section's counters, by its purpose."""

_WAIT_FOR_OPTIONS = SECOND // 2
"""A server offers options only to clients that offer them, which forged SYNs may not do."""
_WAIT_FOR_REPLIES = 2 * SECOND
_WINDOW, _FEWEST = SECOND, 10
"""A window lasts at least this long, and until it has this many handshakes."""
_BAD_WINDOWS = 2
"""A defence stops when too few of them get through in so many windows in a row."""

_NO_REPLIES = {
    "syn_proxy": "the server's replies do not pass this host as they are, "
    "as happens with asymmetric routing, behind NAT or behind a bridge",
    "drop_invalid": "the server's replies do not pass this host, "
    "as happens with asymmetric routing or behind a bridge",
}


class _Checkpoint(NamedTuple):
    """Two counters that the same handshakes pass in turn, and what a loss between them means."""

    entered: str
    left: str
    problem: str
    least_share: float = 0.75
    """This share must get through in a window. Even with zero, one must have since the start."""


_CHECKPOINTS = (
    _Checkpoint(
        "asked",
        "answered",
        "many of the server's handshakes do not come back through this host, "
        "as happens with asymmetric routing",
    ),
    _Checkpoint(
        "acks", "checked", "this host's firewall drops the last ACK of a handshake before routing"
    ),
    # Forged sources may have no route, so a single answer will do.
    _Checkpoint(
        "valid",
        "cookies",
        "none of the proxy's answers leaves this host, as happens when its firewall drops them, "
        "or when its kernel misreads the checksums of IPv6",
        least_share=0,
    ),
)


class Offers(NamedTuple):
    """The values of MSS and of window scale that the servers' SYN-ACKs have had."""

    sizes: Collection[int]
    scales: Collection[int]


class Arming:
    """A defence is armed once a reply has been seen, and disarmed if handshakes get lost."""

    def __init__(self, kind: str, now: int) -> None:
        self.options: TcpOptions | None = None
        self.problem = ""
        self._kind, self._began = kind, now
        self._window_began = now
        self._windows: dict[_Checkpoint, Counts] = {}
        self._bad_windows = Counter[_Checkpoint]()

    @property
    def is_armed(self) -> bool:
        return self.options is not None and not self.problem

    def observe(self, counts: Counts, offers: Offers, now: int) -> None:
        if self.options is None:
            self._wait_for_replies(counts, now)
        else:
            self._check_handshakes(counts, now)
        if options := self.options:
            # Where servers differ, clients are offered the least that any of them has offered.
            self.options = options._replace(
                mss=min(offers.sizes, default=options.mss),
                window_scale=min(offers.scales, default=options.window_scale),
            )

    def _wait_for_replies(self, counts: Counts, now: int) -> None:
        waited = now - self._began
        if not counts["replies"]:
            self.problem = _NO_REPLIES[self._kind] if waited >= _WAIT_FOR_REPLIES else ""
        elif self._kind != "syn_proxy" or counts["timestamps"] or waited >= _WAIT_FOR_OPTIONS:
            self.problem, self._window_began = "", now
            self._windows = dict.fromkeys(_CHECKPOINTS, counts)
            self.options = TcpOptions(timestamps=counts["timestamps"] > 0, sack=counts["sack"] > 0)

    def _check_handshakes(self, counts: Counts, now: int) -> None:
        if now < self._window_began + _WINDOW:
            return
        self._window_began = now
        for point, before in self._windows.items():
            entered, left = (counts[name] - before[name] for name in (point.entered, point.left))
            if entered >= _FEWEST:
                is_bad = left < point.least_share * entered or not counts[point.left]
                self._bad_windows[point] = self._bad_windows[point] + 1 if is_bad else 0
            if not 0 <= entered < _FEWEST:
                self._windows[point] = counts
        failed = (point for point, bad in self._bad_windows.items() if bad >= _BAD_WINDOWS)
        self.problem = next((point.problem for point in failed), "")
