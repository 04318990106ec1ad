"""A bounded, rolling sample of the traffic, from which a prefix's usual packets are drawn."""

import statistics
import zlib
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhhd.counting import SECOND, SampledPacket, Side
from hhhd.prefix import WIDTH, Prefix
from hhhd.signature.headers import HEADER, Mask, Table, first_alike, join, within
from hhhd.signature.services import service_keys
from hhhd.signature.table import resample, tabulate

CAPACITY, CLASS_CAPACITY = 16_384, 4096
"""In packets. When a sample is full, about a quarter of it goes."""
FEWEST_USUAL = 100
"""If a rule takes none of this many packets, its collateral is under 3% at 95% confidence."""

_UNDECODED = 2048
_MOST_DRAWN = 4096
"""This many packets are enough to tell a collateral of 0.7% from one of 1%."""
_WELL_KNOWN, _FAVOUR = 512, 8
"""A host or service with fewer packets than this keeps them longer, by up to that factor."""
_LEAD_IN = (SECOND // 2, 300 * SECOND)
"""The least and the most time for which a flood may have been rising before it was heavy."""
_NEIGHBOURHOODS = {4: (28, 24, 22, 20, 16, 0), 6: (120, 64, 56, 48, 32, 0)}
_ENOUGH_NEIGHBOURS = 1000
_KEPT_RATES, _LATEST = 256, 2048
_MOST_SAVED = 8192
_GOLDEN_RATIO = (5**0.5 - 1) / 2
_STORED = np.dtype(
    [
        ("version", "<i1"),
        ("src", "S16"),
        ("dst", "S16"),
        ("protocol", "<i2"),
        ("src_port", "<i4"),
        ("dst_port", "<i4"),
        ("tcp_flags", "<i2"),
        ("icmp_type", "<i2"),
        ("fragment", "<i1"),
        ("length", "<i4"),
        ("wire_length", "<i8"),
        ("time", "<i8"),
        ("weight", "<f4"),
    ]
)
"""Version 1 of the stored format is these records, compressed with zlib."""


class Usual(NamedTuple):
    """What one prefix got before a flood."""

    packets: Table
    """A fair sample of all its traffic."""
    class_packets: Table
    """More packets of the detectors' classes, such as SYNs and DNS answers, which are too rare
    to be well known from `packets`. They weigh nothing."""
    until: int = 0
    pps: float | None = None
    neighbourhood: Prefix | None = None
    """Set if the packets are really those of the network around the prefix."""

    @property
    def is_known(self) -> bool:
        return len(self.packets) >= FEWEST_USUAL


class UsualTraffic:
    """Times are Unix time."""

    def __init__(self, by: Side) -> None:
        self._by = by
        self._all = _Reservoir(CAPACITY, lambda rows: first_alike(rows, by), self._is_flooded)
        self._classes = _Reservoir(CLASS_CAPACITY, _first_of_service, self._is_flooded)
        self._rates: deque[tuple[int, float]] = deque(maxlen=_KEPT_RATES)
        """The time and the packet rate of the latest runs."""
        self._floods: dict[Hashable, tuple[Prefix, int]] = {}

    def __len__(self) -> int:
        return len(self._all)

    def add(self, run: Sequence[SampledPacket], weight: int = 1) -> None:
        """Takes consecutive packets of any class. Runs that are taken rarely weigh more."""
        self._all.add(run, weight)
        if run and (lasted := run[-1].time - run[0].time) > 0:
            packets = sum([packet.weight for packet in run[1:]])
            self._rates.append((run[-1].time, packets * SECOND / lasted))

    def add_of_class(self, run: Sequence[SampledPacket]) -> None:
        self._classes.add(run, 0)

    def exclude(self, flood: Hashable, prefix: Prefix, since: int) -> None:
        """Keeps out what the prefix has had since then, and what it gets until `readmit`."""
        if self._floods.get(flood) != (prefix, since):
            self._floods[flood] = prefix, since
            for reservoir in self._all, self._classes:
                reservoir.purge(partial(self._is_of_flood, prefix, since))

    def readmit(self, flood: Hashable) -> None:
        if flood in self._floods:
            for reservoir in self._all, self._classes:
                reservoir.decode()
            del self._floods[flood]

    def before(self, prefix: Prefix, onset: int) -> Usual:
        """A prefix's packets from safely before a flood's onset.

        A flood may creep up on its threshold, so the newest third of the time is left out, or the
        newest quarter of the packets if that is less.
        """
        rows = self._all.decode()
        times = rows["time"]
        (found,) = (within(rows, self._by, prefix) & (times < onset)).nonzero()
        lead_in = 0
        if len(found):
            earlier = times[found]
            lead_in = min((onset - int(earlier[0])) // 3, onset - int(earlier[3 * len(found) // 4]))
        until = onset - min(max(lead_in, _LEAD_IN[0]), _LEAD_IN[1])
        found = found[times[found] < until]
        pps = None
        if len(found) and (rates := [rate for time, rate in self._rates if time < until]):
            share = rows["weight"][found].sum() / rows["weight"][times < until].sum()
            pps = float(share * statistics.median(rates))
        if len(found) > _MOST_DRAWN:
            found = found[np.arange(_MOST_DRAWN) * len(found) // _MOST_DRAWN]
        rare = self._classes.decode()
        rare = rare.compress(within(rare, self._by, prefix) & (rare["time"] < until))
        if len(rare):  # A packet may be in both samples.
            rare = rare.compress(~np.isin(rare["time"], times[found]))
        return Usual(rows.take(found), rare, until, pps)

    def around(self, prefix: Prefix, onset: int) -> Usual | None:
        """For a quiet prefix: the usual packets of the network around it, as if they were its own.

        Neighbours tend to run the same services and to use the same resolvers.
        """
        usual = None
        for length in _NEIGHBOURHOODS[prefix.version]:
            # All the watched traffic is a last resort.
            enough = _ENOUGH_NEIGHBOURS if length else FEWEST_USUAL
            if length < prefix.length and (not usual or len(usual.packets) < enough):
                network = prefix.ancestor(length)
                usual = self.before(network, onset)._replace(neighbourhood=network, pps=None)
        if not usual or not usual.is_known:
            return None
        for rows in usual.packets, usual.class_packets:
            rows[self._by] = prefix.network.to_bytes(WIDTH[prefix.version] // 8)
        return usual

    def shows_replies(self, prefix: Prefix) -> bool:
        """Whether the latest packets include some that the prefix sent to others."""
        rows = self._all.decode()[-_LATEST:]
        return bool((within(rows, "src", prefix) & ~within(rows, "dst", prefix)).any())

    def dump(self) -> bytes:
        """The stored form. Rows of a class are told from the others by their weight of 0."""
        rows = self._all.decode()
        if len(rows) > _MOST_SAVED:
            weight = rows["weight"].sum()
            rows = rows.take(resample(np.ones(len(rows)), _MOST_SAVED))
            rows["weight"] *= weight / rows["weight"].sum()
        return zlib.compress(_convert(join([rows, self._classes.decode()]), _STORED).tobytes(), 1)

    def load(self, stored: bytes) -> None:
        """Call it before any packet is added. Raises ValueError if `stored` is damaged."""
        try:
            unpacker = zlib.decompressobj()
            data = unpacker.decompress(stored, (CAPACITY + CLASS_CAPACITY) * _STORED.itemsize)
        except zlib.error as error:
            raise ValueError(str(error)) from None
        rows = _convert(np.frombuffer(data, _STORED), HEADER)
        weight = rows["weight"]
        if not (
            unpacker.eof and np.isfinite(weight).all() and np.isin(rows["version"], (4, 6)).all()
        ):
            raise ValueError("these are not sampled headers")
        self._all.extend(rows.compress(weight > 0))
        self._classes.extend(rows.compress(weight == 0))

    def _is_flooded(self, rows: Table) -> Mask:
        found = np.zeros(len(rows), np.bool_)
        for prefix, since in set(self._floods.values()):
            found |= self._is_of_flood(prefix, since, rows)
        return found

    def _is_of_flood(self, prefix: Prefix, since: int, rows: Table) -> Mask:
        found: Mask = within(rows, self._by, prefix) & (rows["time"] >= since)
        return found


class _Reservoir:
    """Rows in the order of their arrival. The busiest of their groups give way first."""

    def __init__(
        self,
        capacity: int,
        group_of: Callable[[Table], NDArray[np.intp]],
        is_excluded: Callable[[Table], Mask],
    ) -> None:
        self._group_of, self._is_excluded = group_of, is_excluded
        self._memory = np.empty(capacity, HEADER)
        self._rows = self._memory[:0]
        self._undecoded: list[SampledPacket] = []
        """Decoding many packets at once is far cheaper than decoding each run."""
        self._weight = 1

    def __len__(self) -> int:
        return len(self._rows) + len(self._undecoded)

    def add(self, packets: Sequence[SampledPacket], weight: int) -> None:
        if weight != self._weight:
            self.decode()
            self._weight = weight
        self._undecoded += packets
        if len(self._undecoded) >= _UNDECODED:
            self.decode()

    def decode(self) -> Table:
        """All the rows. The table is valid until the next change."""
        if self._undecoded:
            rows, self._undecoded = tabulate(self._undecoded), []
            rows["weight"] *= self._weight
            self.extend(rows.compress(~self._is_excluded(rows)))
        return self._rows

    def extend(self, rows: Table) -> None:
        start = len(self._rows)
        if start + len(rows) > len(self._memory):
            start, rows = 0, join([self._rows, rows])
        while len(rows) > len(self._memory):
            rows = self._thinned(rows)
        self._store(start, rows)

    def purge(self, is_unwanted: Callable[[Table], Mask]) -> None:
        rows = self.decode()
        if (unwanted := is_unwanted(rows)).any():
            # They are recent, so most of the rows can stay where they are.
            first = int(unwanted.argmax())
            self._store(first, rows[first:].compress(~unwanted[first:]))

    def _store(self, start: int, rows: Table) -> None:
        self._rows = self._memory[: start + len(rows)]
        self._rows[start:] = rows

    def _thinned(self, rows: Table) -> Table:
        """The weights keep the groups' shares true, and they fade with age."""
        group = self._group_of(rows)
        risk = np.clip(np.bincount(group) / _WELL_KNOWN, 1 / _FAVOUR, 1)[group]
        survival = 1 - np.minimum(risk / (4 * risk.mean()), 1 / 2)
        rows["weight"] *= survival.min() / survival
        turns = np.arange(len(rows)) * _GOLDEN_RATIO
        return rows.compress(turns - np.floor(turns) < survival)


def _first_of_service(rows: Table) -> NDArray[np.intp]:
    _, firsts, group = np.unique(service_keys(rows), return_index=True, return_inverse=True)
    return firsts[group]


def _convert(rows: Table, layout: np.dtype[np.void]) -> Table:
    converted = np.zeros(len(rows), layout)
    for name in _STORED.names or ():
        converted[name] = rows[name]
    return converted
