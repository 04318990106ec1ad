"""The quiet that must last for the whole hold before a target clears."""

import math

CLEARING_LOAD = 0.8
"""A target is quiet while it averages less than this share of its threshold."""
LEAST_HOLD_PACKETS = 32
"""A hold lasts at least as long as the threshold takes to allow this many packets."""
LEAST_LEARNED_HOLD_PACKETS = 256
"""With a baseline it needs this many, since a prefix returns to its normal and not to silence."""
_PULSE = 3
"""One heavy window at this many times the average of the quiet ends the quiet."""
_STANDARD_ERRORS = 2.5
"""The average of the quiet must be this far under the clearing load."""


class Hold:
    __slots__ = ("_mean", "_mean_square", "_windows", "quiet_for")

    def __init__(self) -> None:
        self.quiet_for = 0
        self._windows = 0
        self._mean = 0.0
        self._mean_square = 0.0

    def add(self, load: float, duration: int) -> None:
        """Take in one window, given its load and the time for which it was watched."""
        is_pulse = load > 1 and load > _PULSE * self._mean
        self.quiet_for += duration
        self._windows += 1
        if self.quiet_for:
            self._mean += (load - self._mean) * duration / self.quiet_for
            self._mean_square += (load**2 - self._mean_square) * duration / self.quiet_for
        if is_pulse or self._mean >= CLEARING_LOAD:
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
