"""The quiet that must last for the whole hold before a target clears."""

import math

CLEARING_LOAD = 0.8
"""A target is quiet while it averages less than this share of its threshold."""
TELLING_SILENCE = 32
"""No hold is shorter than the time in which the threshold allows so many packets."""
TELLING_RETURN = 256
"""The same with a baseline, where a prefix returns to its usual traffic and not to silence."""
_PULSE = 3
"""One heavy window at this many times that average ends the quiet."""
_STANDARD_ERRORS = 2.5


class Hold:
    __slots__ = ("_mean", "_mean_square", "_windows", "quiet_for")

    def __init__(self) -> None:
        self.quiet_for = 0
        self._windows = 0
        self._mean = 0.0
        self._mean_square = 0.0

    def add(self, load: float, duration: int) -> None:
        """Take in one window, by its residual in thresholds and the time that was watched."""
        pulse = load > 1 and load > _PULSE * self._mean
        self.quiet_for += duration
        self._windows += 1
        if self.quiet_for:
            self._mean += (load - self._mean) * duration / self.quiet_for
            self._mean_square += (load**2 - self._mean_square) * duration / self.quiet_for
        if pulse or self._mean >= CLEARING_LOAD:
            self.quiet_for = self._windows = 0

    def has_lasted(self, hold: float, packet_gap: float) -> bool:
        """Traffic just under the clearing load needs longer, as it may be only a dip.

        `packet_gap` is the time between packets at the threshold.
        """
        if not self.quiet_for or self.quiet_for < hold:
            return False
        scatter = max(self._mean_square - self._mean**2, 0) / self._windows
        counting_noise = self._mean * packet_gap / self.quiet_for
        error = math.sqrt(max(scatter, counting_noise))
        return self._mean + _STANDARD_ERRORS * error < CLEARING_LOAD
