"""One detector's total traffic over time, in a bounded number of equal steps."""

from dataclasses import dataclass
from itertools import takewhile

from hhhd.counting import SECOND, Counts, Coverage, Interval

MAX_STEPS = 600

_MILLISECOND = SECOND // 1000


@dataclass(slots=True)
class _Step:
    counted: int = 0
    """How much of the step's time was free of outages."""
    packets: float = 0
    bytes: float = 0

    def add(self, counted: int, packets: float, size: float) -> None:
        self.counted += counted
        self.packets += packets
        self.bytes += size


class Timeline:
    """A full timeline forgets its oldest step. If it must stay `whole`, its steps double."""

    def __init__(self, step: int, *, whole: bool) -> None:
        self._length = step
        self._whole = whole
        self._steps: dict[int, _Step] = {}
        self._epoch = 0

    def add(self, interval: Interval, counts: Counts) -> None:
        start, end = interval.start, interval.end
        if interval.coverage is Coverage.VOID or end == start:
            return
        # A capture is drawn at its own times, and live traffic relative to now.
        if self._whole:
            start, end = start + interval.epoch, end + interval.epoch
        else:
            self._epoch = interval.epoch
        self._spread(start, end, counts.packets, counts.bytes)

    def _spread(self, start: int, end: int, packets: int, size: int) -> None:
        index = start // self._length
        if (end - 1) // self._length == index and (step := self._steps.get(index)):
            step.add(end - start, packets, size)
            return
        if index not in self._steps or (end - 1) // self._length not in self._steps:
            self._make_room(start, end)
        length = self._length
        last = (end - 1) // length
        for index in range(max(start // length, last - MAX_STEPS + 1), last + 1):
            overlap = min(end, (index + 1) * length) - max(start, index * length)
            part = overlap / (end - start)
            step = self._steps.setdefault(index, _Step())
            step.add(overlap, part * packets, part * size)

    def _make_room(self, start: int, end: int) -> None:
        if not self._whole:
            oldest = (end - 1) // self._length - MAX_STEPS + 1
            for index in list(takewhile(lambda index: index < oldest, self._steps)):
                del self._steps[index]
            return
        while True:
            indices = [start // self._length, (end - 1) // self._length, *self._steps]
            if max(indices) - min(indices) < MAX_STEPS:
                return
            self._length *= 2
            steps, self._steps = self._steps, {}
            for index, step in steps.items():
                wider = self._steps.setdefault(index // 2, _Step())
                wider.add(step.counted, step.packets, step.bytes)

    def as_json(self) -> list[list[float]]:
        """Each row has a step's start and end in Unix milliseconds, its pps and its bps."""
        rows = []
        for index, step in sorted(self._steps.items()):
            # A step that is mostly empty would show as a spike. A live one is left until it fills.
            seconds = max(step.counted, self._length / 2) / SECOND
            if self._whole or 2 * step.counted >= self._length:
                start = index * self._length + self._epoch
                times = milliseconds(start), milliseconds(start + self._length)
                rows.append(
                    [*times, rounded(step.packets / seconds), rounded(8 * step.bytes / seconds)]
                )
        return rows


def milliseconds(time: int) -> float:
    return round(time / _MILLISECOND, 3)


def rounded(rate: float) -> float:
    """The result is short in JSON, and still exact enough to draw a packet a minute."""
    return round(rate) if rate >= 1000 else float(f"{rate:.3g}")
