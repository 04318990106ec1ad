"""How long each busy prefix has spent at each rate, and the normal that follows from that.

A prefix's *established* rate is one that has lasted. Its *normal* is the rate that it stays under
95% of the time, but only so far over the established one: that is what keeps a flood out of it.
"""

import io
import math
import zipfile
import zlib
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhhd.detect.alerts.hold import CLEARING_LOAD
from hhhd.detect.settings import BaselineSettings
from hhhd.prefix import Prefix

_PER_OCTAVE, _BUCKETS = 4, 96
_RARELY = 0.05
"""A lower percentile leaves more noise, and a higher one loses floods."""
_FEWEST_WINDOWS = 4
"""Nor is a rate usual sooner, or in a short past a flood would raise its threshold unproved."""
_LEEWAY, PEAK_LEEWAY = 2, 3
"""How far over the established rate a normal may be: at once, and for a peak that keeps coming."""
_PEAK_TIME = 1 / 6
"""Of `accept`: how long such a peak must have lasted in all."""
_FIRST_TRAFFIC = 1 / 3
"""A rate that was there from the start stays established while it fills this much of the past."""

_UNREADABLE = (ValueError, KeyError, TypeError, OSError, EOFError, zipfile.BadZipFile, zlib.error)

Floats = NDArray[np.float64]


class Learned(NamedTuple):
    normal: float
    established: float


class History:
    """A row for each prefix. Times are nanoseconds, and count for less as they pass `memory`."""

    def __init__(self, settings: BaselineSettings, least: float) -> None:
        """Rates up to `least` need no threshold of their own, and are not told apart."""
        self._settings = settings
        self._least = least
        self._origin = math.floor(_PER_OCTAVE * math.log2(least))
        self._edges = np.exp2((self._origin + np.arange(_BUCKETS + 1)) / _PER_OCTAVE)
        self._middles = self._edges * 2 ** (-0.5 / _PER_OCTAVE)
        """Of the bucket that ends at each edge."""
        self._edges[0] = self._middles[0] = 0
        self._times = np.zeros((settings.prefixes, _BUCKETS), np.float32)
        self._established = np.zeros(settings.prefixes)
        self._watched = self._unweighed = 0.0
        self._shortest_window = 0
        self._spare: list[int] = []
        self.rows: dict[Prefix, int] = {}
        self.used = 0
        """Past the last row that was ever given out."""

    @property
    def has_traffic(self) -> bool:
        return bool(self._established[: self.used].any())

    def row(self, prefix: Prefix) -> int:
        """Its row, which is new if need be. -1 if none is left."""
        if (row := self.rows.get(prefix)) is None:
            if not self._spare and self.used == self._settings.prefixes:
                return -1
            row = self.rows[prefix] = self._spare.pop() if self._spare else self.used
            self.used = max(self.used, row + 1)
        return row

    def add(self, rates: Floats, duration: int) -> None:
        """One window, with a rate for each row."""
        rows = (rates[: self.used] > self._least).nonzero()[0]
        buckets = np.minimum(self._edges.searchsorted(rates[rows]) - 1, _BUCKETS - 1)
        self._times[rows, buckets] += duration
        self._unweighed += duration
        self._shortest_window = min(self._shortest_window or duration, duration)

    def normals(
        self, alerted: Iterable[Prefix], adopt_under: float | None
    ) -> dict[Prefix, Learned]:
        """Bring the established rates up to date, and give each prefix that has a normal.

        While learning, a prefix's median is established at once if it would raise no alert, or is
        under `adopt_under`.
        """
        settings, elapsed = self._settings, self._unweighed
        self._watched, self._unweighed = self._watched + elapsed, 0
        times = self._times[: self.used]
        time_over = times[:, ::-1].cumsum(1)
        established = self._established[: self.used]

        def lasting(duration: float | Floats) -> Floats:
            """The highest rate that each row has reached for so long in all."""
            rates: Floats = self._middles.take((np.maximum(duration, 1) <= time_over.T).sum(0))
            return rates

        accepted = lasting(-settings.memory * math.expm1(-settings.accept / settings.memory))
        # What no leeway could make normal is a flood, and counts only towards being accepted.
        reach = settings.factor * PEAK_LEEWAY * np.maximum(established, self._least)
        flooded = (times * (self._middles[1:] > reach[:, None])).sum(1)
        fewest = min(_FEWEST_WINDOWS * self._shortest_window, self._watched / 2)
        usual = lasting(flooded + max(_RARELY * self._watched, fewest))
        peak = lasting(flooded + _PEAK_TIME * settings.accept)

        def normal_over(established: Floats) -> Floats:
            base = np.maximum(established, self._least)
            return np.minimum(usual, np.clip(peak, _LEEWAY * base, PEAK_LEEWAY * base))

        threshold = settings.factor * np.maximum(normal_over(established), self._least)
        # Growth that raises no alert is followed slowly, or a ramp could take a threshold anywhere.
        crept = np.maximum(established, self._least) * 2 ** min(elapsed / settings.memory, 1)
        bar = threshold / CLEARING_LOAD
        bar[[self.rows[prefix] for prefix in alerted if prefix in self.rows]] *= CLEARING_LOAD**2
        grown = np.where(accepted > bar, accepted, np.minimum(accepted, crept))
        kept = np.minimum(
            established, np.maximum(accepted, lasting(_FIRST_TRAFFIC * self._watched))
        )
        established[:] = np.maximum(grown, kept)
        if adopt_under is not None:
            median = lasting(self._watched / 2)
            quiet = median <= np.maximum(threshold, adopt_under)
            np.maximum(established, median, out=established, where=quiet)

        normals = np.maximum(normal_over(established), established).tolist()
        learned = list(map(Learned, normals, established.tolist()))
        fading = math.exp(-elapsed / settings.memory)
        times *= fading
        self._watched *= fading
        self._make_room(time_over[:, -1])
        return {prefix: learned[row] for prefix, row in self.rows.items() if normals[row]}

    def _make_room(self, busy_time: Floats) -> None:
        """Under a spray of addresses, the prefixes that were busy for least time give way."""
        if len(self.rows) == self._settings.prefixes:
            least = set(np.argsort(busy_time, kind="stable")[: len(self.rows) // 8 + 1].tolist())
            self.forget([prefix for prefix, row in self.rows.items() if row in least])

    def forget(self, prefixes: list[Prefix]) -> None:
        rows = [self.rows.pop(prefix) for prefix in prefixes]
        self._times[rows] = self._established[rows] = 0
        self._spare += rows

    def dump(self) -> bytes:
        """Version 1 of the stored form: NumPy's compressed archive."""
        rows, out = list(self.rows.values()), io.BytesIO()
        watched = self._watched + self._unweighed
        np.savez_compressed(
            out,
            prefixes=np.array([str(prefix) for prefix in self.rows], "S43"),
            shares=(self._times[rows] / max(watched, 1)).astype(np.float16),
            established=self._established[rows].astype(np.float32),
            scalars=np.array([self._origin, watched]),
        )
        return out.getvalue()

    def load(self, stored: bytes) -> None:
        """Take over a dump, which may have had another floor. Raises ValueError, and keeps all."""
        try:
            with np.load(io.BytesIO(stored)) as archive:
                prefixes = [Prefix.parse(text.decode()) for text in archive["prefixes"].tolist()]
                origin, watched = archive["scalars"].tolist()
                times = archive["shares"].astype(np.float32).reshape(-1, _BUCKETS) * watched
                established = archive["established"].reshape(len(times)).tolist()
        except _UNREADABLE:
            raise ValueError("not a stored baseline: it cannot be read") from None
        if (
            len(prefixes) != len(times)
            or not np.isfinite([times.sum(), origin, *established]).all()
        ):
            raise ValueError("not a stored baseline: its parts do not fit")
        self.forget(list(self.rows))
        buckets = np.minimum(np.arange(_BUCKETS) + int(origin) - self._origin, _BUCKETS - 1)
        for index in np.argsort(-times.sum(1), kind="stable")[: self._settings.prefixes].tolist():
            row, kept = self.row(prefixes[index]), buckets >= 0
            self._times[row] = np.bincount(buckets[kept], times[index, kept], _BUCKETS)
            self._established[row] = established[index]
        self._watched, self._unweighed = watched, 0
