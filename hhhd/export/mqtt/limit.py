"""Finds out how large a message a broker takes.

Under MQTT 3.1.1 a broker neither states its limit nor refuses a message: it hangs up. So a message
larger than any before is sent alone, as a probe, and is blamed if the connection ends meanwhile.
"""

import math

FAILED_PROBES = 2
"""One failure is not enough, because a broker that merely restarted would seem to have a limit."""


class SizeLimit:
    """Sizes are bytes of topic and payload."""

    def __init__(self) -> None:
        self.accepted = 0
        """The largest message that the broker has taken."""
        self.refused = math.inf
        """The smallest message that the broker would not take."""
        self.probe: int | None = None
        """The size of the probe that is on its way."""
        self._suspects: list[int] = []
        """The sizes of probes that failed."""

    @property
    def target(self) -> float:
        """What to cut a message down to. Halving finds a size that fits in few tries."""
        return max(self.accepted, self.refused / 2)

    def acknowledged(self) -> None:
        if self.probe is not None:
            self.accepted, self.probe = self.probe, None
            self._suspects = [size for size in self._suspects if size > self.accepted]

    def disconnected(self) -> bool:
        """Whether a probe may be the cause. If not, the broker may return with another limit."""
        size, self.probe = self.probe, None
        if size is None:
            self.accepted, self.refused, self._suspects = 0, math.inf, []
            return False
        self._suspects.append(size)
        if len(self._suspects) == FAILED_PROBES:
            self.refused, self._suspects = max(self._suspects), []
        return True
