"""The time, and how long things take on the source at hand."""

from hhhd.counting import SECOND, Coverage, Interval
from hhhd.detect.incidents.settings import IncidentSettings

_REVIEW_INTERVALS = 8
_TOGETHER_INTERVALS = 32
_LEAST_GRACE = 3 * SECOND


class Timing:
    """Long intervals spread the detections of one flood, so every wait stretches with them."""

    def __init__(self, settings: IncidentSettings) -> None:
        self.settings = settings
        self.now = 0
        """The end of the latest interval, on the clock that never steps."""
        self.epoch = 0
        self.time = 0
        """`now`, in Unix time."""
        self.review_every = SECOND
        self._interval = 0

    def follow(self, interval: Interval) -> None:
        self.now, self.epoch = interval.end, interval.epoch
        self.time = self.now + self.epoch
        if interval.coverage is Coverage.WHOLE:
            self._interval = interval.end - interval.start
            self.review_every = max(SECOND, _REVIEW_INTERVALS * self._interval)

    def end_at(self, time: int) -> None:
        self.now, self.time = time - self.epoch, time

    @property
    def together(self) -> int:
        return max(self.settings.together, _TOGETHER_INTERVALS * self._interval)

    @property
    def grace(self) -> int:
        """How long a cover that its members no longer fill is kept, in case they return."""
        return max(self.together, _LEAST_GRACE)
