"""A replay as one HTML file: the page's views, at moments along a timeline."""

import heapq
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from operator import attrgetter, itemgetter
from pathlib import Path
from typing import Any, NamedTuple

from hhhd import __version__
from hhhd.counting import Interval
from hhhd.detect.engine import Engine
from hhhd.detect.events import SCHEMA, Event, rfc3339
from hhhd.detect.status import DetectorStatus, Traffic
from hhhd.errors import HhhdError, InputError
from hhhd.export.web.curves import Curves
from hhhd.export.web.document import document
from hhhd.export.web.floods import flood_in_full
from hhhd.export.web.picture import names_in, picture
from hhhd.export.web.timeline import Timeline
from hhhd.flood import Flood, FloodChange, Floods
from hhhd.names import Names
from hhhd.prefix import Prefix

MAX_MOMENTS = 48
MAX_FLOODS = 500
MAX_PREFIXES = 1000
"""The heaviest floods and prefixes are kept, and the report says how many there were."""

_FINEST_STEP = 100_000
_FIRST_STEP_INTERVALS = 4
_SAMPLES_PER_STEP = 4
_BUSIER = 1.1


class _Moment(NamedTuple):
    time: int
    pps: float
    """The rate of all its floods. Of the moments in one step, the busiest is kept."""
    floods: list[Flood]
    detectors: list[tuple[DetectorStatus, list[Traffic]]]

    def as_json(self) -> dict[str, Any]:
        return {
            "time": rfc3339(self.time),
            "floods": [flood_in_full(flood) for flood in self.floods],
            "detectors": [picture(*detector) for detector in self.detectors],
        }


class Report:
    def __init__(
        self, path: Path, engine: Engine, inputs: Sequence[str], names: Names, floods: Floods
    ) -> None:
        self._path = Path(path)
        self._engine = engine
        self._floods = floods
        self._names = names
        self._curves = Curves(2 * MAX_FLOODS)
        self._sample_due = 0
        self._inputs = [Path(name).name for name in inputs]
        self._timelines = {name: Timeline(_FINEST_STEP, whole=True) for name in engine.names}
        self._moments: list[_Moment] = []
        self._step = 0
        self._time = 0
        self._ended: list[Flood] = []
        self._ended_count = 0

    def open(self) -> None:
        """Fail now rather than after a long replay. An existing report is kept until `write`."""
        existed = self._path.exists()
        try:
            with self._path.open("ab+") as file:
                file.seek(0)
                start = file.read(64).lstrip()
        except OSError as error:
            raise InputError(self._cannot_write(error)) from None
        if not existed:
            self._path.unlink()
        elif start and not start.startswith(b"<"):
            raise InputError(f"will not replace {self._path} with a report: it is not an HTML file")

    def follow(self, changes: Iterable[FloodChange]) -> None:
        """Keep the floods that end. One that was merged lives on in another."""
        ended = [c.flood for c in changes if c.kind == "ended" and c.flood.end_reason != "merged"]
        self._ended += ended
        self._ended_count += len(ended)
        if len(self._ended) > 2 * MAX_FLOODS:
            self._ended = _heaviest(self._ended)

    def observe(self, interval: Interval, events: Sequence[Event]) -> None:
        """Call this after the table of floods has taken the interval and its events."""
        for timeline, counts in zip(self._timelines.values(), interval.counts, strict=True):
            timeline.add(interval, counts)
        self._time = interval.end + interval.epoch
        self._step = self._step or _FIRST_STEP_INTERVALS * (interval.end - interval.start)
        if not self._step or (not events and self._time < self._sample_due):
            return
        floods = self._measured()
        self._curves.sample(self._time, (each for f in floods for each in f.open_incidents))
        self._sample_due = self._time + self._step // _SAMPLES_PER_STEP
        if not self._moments or self._slot(self._moments[-1].time) != self._slot(self._time):
            self._moments.append(self._moment(floods))
            self._thin_out()
        elif _pps(floods) > _BUSIER * self._moments[-1].pps:
            self._moments[-1] = self._moment(floods)

    def write(self, summary: Mapping[str, Any], notes: Sequence[str]) -> None:
        still_open = self._measured()
        moments = [moment for moment in self._moments if moment.time != self._time]
        moments = sorted([*moments, self._moment(still_open)], key=attrgetter("time"))
        drawn = [moment.as_json() for moment in moments]
        kept = _heaviest([*self._ended, *still_open])
        past = [flood_in_full(flood) for flood in kept]
        hitters = heapq.nlargest(MAX_PREFIXES, summary["hitters"], itemgetter("residual_packets"))
        names = self._names.known(Prefix.parse(hitter["prefix"]) for hitter in hitters)
        for moment in drawn:
            names |= names_in(moment["floods"], moment["detectors"], self._names)
        report = {
            "schema": SCHEMA,
            "version": __version__,
            "inputs": self._inputs,
            "notes": list(notes),
            "summary": {key: value for key, value in summary.items() if key != "hitters"},
            "hitters": hitters,
            "hitters_total": len(summary["hitters"]),
            "timelines": {name: line.as_json() for name, line in self._timelines.items()},
            "moments": drawn,
            "past": past,
            "past_total": self._ended_count + len(still_open),
            "curves": self._curves.as_json(kept),
            "names": names | names_in(past, (), self._names),
        }
        try:
            self._path.write_text(document(report), "utf-8")
        except OSError as error:
            raise HhhdError(self._cannot_write(error)) from None

    def _cannot_write(self, error: OSError) -> str:
        return f"cannot write the report to {self._path}: {error.strerror or error}"

    def _measured(self) -> list[Flood]:
        if self._floods.open:
            self._floods.measure(self._engine.measurements(), self._time)
        return list(self._floods.open.values())

    def _moment(self, floods: list[Flood]) -> _Moment:
        detectors = [(detector.status(), detector.traffic()) for detector in self._engine.detectors]
        return _Moment(self._time, _pps(floods), floods, detectors)

    def _slot(self, time: int) -> int:
        return time // self._step

    def _thin_out(self) -> None:
        while len(self._moments) > MAX_MOMENTS:
            self._step *= 2
            slots = groupby(self._moments, lambda moment: self._slot(moment.time))
            self._moments = [max(slot, key=attrgetter("pps", "time")) for _, slot in slots]


def _pps(floods: Iterable[Flood]) -> float:
    return sum(flood.pps for flood in floods)


def _heaviest(floods: Iterable[Flood]) -> list[Flood]:
    return heapq.nlargest(MAX_FLOODS, floods, attrgetter("peak_pps"))
