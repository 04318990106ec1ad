"""How long each busy prefix has spent at each rate, and the normal that follows from that.

A prefix's *established* rate is one that has lasted. Its *normal* is the rate that it stays under
95% of the time, but no more than two or three times the established rate. That cap is what keeps
a flood from becoming normal.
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

_BUCKETS_PER_OCTAVE, _BUCKETS = 4, 96
_SHARE_ABOVE_NORMAL = 0.05
"""A prefix is over its normal for this share of the time. More leaves noise; less loses floods."""
_FEWEST_WINDOWS = 4
"""A rate must last this many windows to count as normal. Otherwise a flood soon after start-up
would raise its own threshold."""
_HEADROOM = 2
"""A normal is at most this many times the established rate."""
PEAK_HEADROOM = 3
"""For a peak that keeps coming back, a normal may be this many times the established rate."""
_PEAK_SHARE_OF_ACCEPT = 1 / 6
"""A peak has kept coming back once it has lasted, in all, for this share of `accept`."""
_SHARE_TO_STAY_ESTABLISHED = 1 / 3
"""A rate that was there from the start stays established while it fills this much of the past."""
_RENEWING_SHARE = 1 / 2
"""A rate that a person accepted stays in force while the prefix keeps reaching this share of it."""

_UNREADABLE = (ValueError, KeyError, TypeError, OSError, EOFError, zipfile.BadZipFile, zlib.error)

Floats = NDArray[np.float64]


class LearnedRates(NamedTuple):
    normal: float
    established: float


class RateHistory:
    """A histogram of time by rate, with a row for each prefix.

    Times are nanoseconds. They fade exponentially, with `memory` as the time constant.
    """

    def __init__(self, settings: BaselineSettings, least: float) -> None:
        """Rates up to `least` need no threshold of their own, so they are not recorded."""
        self._settings = settings
        self._least = least
        self._origin = math.floor(_BUCKETS_PER_OCTAVE * math.log2(least))
        self._edges = np.exp2((self._origin + np.arange(_BUCKETS + 1)) / _BUCKETS_PER_OCTAVE)
        self._middles = self._edges * 2 ** (-0.5 / _BUCKETS_PER_OCTAVE)
        """For each edge, the middle of the bucket that ends there."""
        self._edges[0] = self._middles[0] = 0
        self._times = np.zeros((settings.prefixes, _BUCKETS), np.float32)
        self._established = np.zeros(settings.prefixes)
        self._accepted: dict[Prefix, tuple[float, float]] = {}
        """Each rate that a person has accepted, and how much longer it stays in force."""
        self._watched = 0.0
        self._since_revision = 0.0
        """This time has been recorded, but is not yet in `_watched` and has faded nothing."""
        self._shortest_window = 0
        self.rows: dict[Prefix, int] = {}
        self._free_rows: list[int] = []
        self._used = 0
        """No row from this one on has ever been given out."""

    @property
    def has_traffic(self) -> bool:
        return bool(self._established[: self._used].any())

    def row(self, prefix: Prefix) -> int:
        """The prefix's row, which is new if need be. Gives -1 if no row is left."""
        if (row := self.rows.get(prefix)) is None:
            if not self._free_rows and self._used == self._settings.prefixes:
                return -1
            row = self.rows[prefix] = self._free_rows.pop() if self._free_rows else self._used
            self._used = max(self._used, row + 1)
        return row

    def add(self, rates: Floats, duration: int) -> None:
        """Record one window, given a rate for each row."""
        rows = (rates[: self._used] > self._least).nonzero()[0]
        buckets = np.minimum(self._edges.searchsorted(rates[rows]) - 1, _BUCKETS - 1)
        self._times[rows, buckets] += duration
        self._since_revision += duration
        self._shortest_window = min(self._shortest_window or duration, duration)
        for prefix, (rate, left) in list(self._accepted.items()):
            if rates[self.rows[prefix]] >= _RENEWING_SHARE * rate:
                self._accepted[prefix] = rate, self._settings.memory
            elif left > duration:
                self._accepted[prefix] = rate, left - duration
            else:
                del self._accepted[prefix]

    def accept(self, prefix: Prefix, rate: float) -> None:
        """Establish a rate at once, on a person's word."""
        if rate > self._least and self.row(prefix) >= 0:
            self._accepted[prefix] = rate, self._settings.memory

    def revise(
        self, alerted: Iterable[Prefix], adopt_under: float | None
    ) -> dict[Prefix, LearnedRates]:
        """Bring the established rates up to date, and give each prefix that has a normal.

        `adopt_under` is given while the detector is learning. A prefix's median is then established
        at once, if it would raise no alert or is under that rate.
        """
        settings, elapsed = self._settings, self._since_revision
        self._watched, self._since_revision = self._watched + elapsed, 0
        times = self._times[: self._used]
        time_over = times[:, ::-1].cumsum(1)
        established = self._established[: self._used]

        def lasting(duration: float | Floats) -> Floats:
            """The highest rate that each row has reached for so long in all."""
            rates: Floats = self._middles.take((np.maximum(duration, 1) <= time_over.T).sum(0))
            return rates

        # Traffic that no headroom could make normal is a flood, and is left out of the percentile.
        reach = settings.factor * PEAK_HEADROOM * np.maximum(established, self._least)
        flooded = (times * (self._middles[1:] > reach[:, None])).sum(1)
        fewest = min(_FEWEST_WINDOWS * self._shortest_window, self._watched / 2)
        percentile = lasting(flooded + max(_SHARE_ABOVE_NORMAL * self._watched, fewest))
        peak = lasting(flooded + _PEAK_SHARE_OF_ACCEPT * settings.accept)

        def normal_over(established: Floats) -> Floats:
            base = np.maximum(established, self._least)
            return np.minimum(percentile, np.clip(peak, _HEADROOM * base, PEAK_HEADROOM * base))

        threshold = settings.factor * np.maximum(normal_over(established), self._least)
        # This is the rate that has lasted for `accept`, allowing for how that time has faded.
        sustained = lasting(-settings.memory * math.expm1(-settings.accept / settings.memory))
        alerting = threshold / CLEARING_LOAD
        alerting[[self.rows[each] for each in alerted if each in self.rows]] *= CLEARING_LOAD**2
        # Growth that raises no alert is followed slowly, or a ramp could take a threshold anywhere.
        crept = np.maximum(established, self._least) * 2 ** min(elapsed / settings.memory, 1)
        grown = np.where(sustained > alerting, sustained, np.minimum(sustained, crept))
        still_common = lasting(_SHARE_TO_STAY_ESTABLISHED * self._watched)
        kept = np.minimum(established, np.maximum(sustained, still_common))
        established[:] = np.maximum(grown, kept)
        if adopt_under is not None:
            median = lasting(self._watched / 2)
            is_quiet = median <= np.maximum(threshold, adopt_under)
            np.maximum(established, median, out=established, where=is_quiet)
        for prefix, (rate, _) in self._accepted.items():
            established[self.rows[prefix]] = max(established[self.rows[prefix]], rate)

        normals = np.maximum(normal_over(established), established).tolist()
        learned = list(map(LearnedRates, normals, established.tolist()))
        fading = math.exp(-elapsed / settings.memory)
        times *= fading
        self._watched *= fading
        self._make_room(time_over[:, -1])
        return {prefix: learned[row] for prefix, row in self.rows.items() if normals[row]}

    def _make_room(self, busy_time: Floats) -> None:
        """Under a spray of addresses, the prefixes that were busy for least time give way."""
        if len(self.rows) == self._settings.prefixes:
            busy_time[[self.rows[prefix] for prefix in self._accepted]] = np.inf
            least = set(np.argsort(busy_time, kind="stable")[: len(self.rows) // 8 + 1].tolist())
            self.forget([prefix for prefix, row in self.rows.items() if row in least])

    def forget(self, prefixes: list[Prefix]) -> None:
        rows = [self.rows.pop(prefix) for prefix in prefixes]
        self._times[rows] = self._established[rows] = 0
        self._free_rows += rows
        self._accepted = {key: each for key, each in self._accepted.items() if key in self.rows}

    def dump(self) -> bytes:
        """Version 1 of the stored form, which is NumPy's compressed archive."""
        rows, out = list(self.rows.values()), io.BytesIO()
        watched = self._watched + self._since_revision
        np.savez_compressed(
            out,
            prefixes=np.array([str(prefix) for prefix in self.rows], "S43"),
            shares=(self._times[rows] / max(watched, 1)).astype(np.float16),
            established=self._established[rows].astype(np.float32),
            scalars=np.array([self._origin, watched]),
            accepted=np.array([self._accepted.get(prefix, (0, 0)) for prefix in self.rows], float),
        )
        return out.getvalue()

    def load(self, stored: bytes) -> None:
        """Take over a dump, which may have had another floor.

        Raises ValueError if the dump is damaged, and then changes nothing.
        """
        try:
            with np.load(io.BytesIO(stored)) as archive:
                prefixes = [Prefix.parse(text.decode()) for text in archive["prefixes"].tolist()]
                origin, watched = archive["scalars"].tolist()
                times = archive["shares"].astype(np.float32).reshape(-1, _BUCKETS) * watched
                established = archive["established"].reshape(len(times)).tolist()
                # Earlier releases store no accepted rates.
                accepted = archive.get("accepted", np.zeros(2 * len(times))).reshape(len(times), 2)
        except _UNREADABLE:
            raise ValueError("not a stored baseline: it cannot be read") from None
        numbers = [times.sum(), accepted.sum(), origin, *established]
        if len(prefixes) != len(times) or not np.isfinite(numbers).all():
            raise ValueError("not a stored baseline: its parts do not fit")
        self.forget(list(self.rows))
        buckets = np.minimum(np.arange(_BUCKETS) + int(origin) - self._origin, _BUCKETS - 1)
        for index in np.argsort(-times.sum(1), kind="stable")[: self._settings.prefixes].tolist():
            row, kept = self.row(prefixes[index]), buckets >= 0
            self._times[row] = np.bincount(buckets[kept], times[index, kept], _BUCKETS)
            self._established[row] = established[index]
            rate, left = accepted[index].tolist()
            if rate:
                self._accepted[prefixes[index]] = rate, left
        self._watched, self._since_revision = watched, 0
