"""Decides from the kernel's counters whether a TCP defence can work here. It has no I/O."""

from collections import Counter
from collections.abc import Collection

from hhhd.counting import SECOND
from hhhd.mitigation.nftables.connections import TcpOptions

Counts = Counter[str]
"""The packets in each of a section's counters, by its purpose."""

_WAIT_FOR_OPTIONS = SECOND // 2
"""A server offers options only to clients that offer them, which forged SYNs may not do."""
_WAIT_FOR_REPLIES = 2 * SECOND
_WINDOW, _FEWEST = SECOND, 10
_LEAST_SHARE = 0.75
_BAD_WINDOWS = 2

_NO_REPLIES = {
    "syn_proxy": "the server's replies do not pass this host as they are, "
    "as happens with asymmetric routing, behind NAT or behind a bridge",
    "drop_invalid": "the server's replies do not pass this host, "
    "as happens with asymmetric routing or behind a bridge",
}
_STEPS = {
    ("asked", "answered"): "many of the server's handshakes do not come back through this host, "
    "as happens with asymmetric routing",
    ("acks", "checked"): "this host's firewall drops the last ACK of a handshake before routing",
}
"""Pairs of counters that the same handshakes pass in turn, and what a loss between them means."""


class Arming:
    """A defence is armed once a reply has been seen, and disarmed if handshakes get lost."""

    def __init__(self, kind: str, now: int) -> None:
        self.options: TcpOptions | None = None
        self.problem = ""
        self._kind, self._began = kind, now
        self._window_began = now
        self._windows: dict[tuple[str, str], Counts] = {}
        self._bad_windows = Counter[tuple[str, str]]()

    @property
    def is_armed(self) -> bool:
        return self.options is not None and not self.problem

    @property
    def is_waiting(self) -> bool:
        return self.options is None and not self.problem

    def watch(
        self, counts: Counts, sizes: Collection[int], scales: Collection[int], now: int
    ) -> None:
        """Call it until there are options. `sizes` and `scales` are those that servers offered."""
        waited = now - self._began
        if not counts["replies"]:
            self.problem = _NO_REPLIES[self._kind] if waited >= _WAIT_FOR_REPLIES else ""
        elif self._kind != "syn_proxy" or counts["timestamps"] or waited >= _WAIT_FOR_OPTIONS:
            self.problem, self._window_began = "", now
            self._windows = dict.fromkeys(_STEPS, counts)
            self.options = TcpOptions(
                min(sizes, default=TcpOptions().mss),
                min(scales, default=None),
                timestamps=counts["timestamps"] > 0,
                sack=counts["sack"] > 0,
            )

    def check(self, counts: Counts, now: int) -> None:
        """Call it once there are options."""
        if now < self._window_began + _WINDOW:
            return
        self._window_began = now
        for step, before in self._windows.items():
            entered, left = (counts[name] - before[name] for name in step)
            if entered >= _FEWEST:
                is_bad = left < _LEAST_SHARE * entered
                self._bad_windows[step] = self._bad_windows[step] + 1 if is_bad else 0
            if not 0 <= entered < _FEWEST:
                self._windows[step] = counts
        failed = (step for step, bad in self._bad_windows.items() if bad >= _BAD_WINDOWS)
        self.problem = next((_STEPS[step] for step in failed), "")
