"""A replay as one HTML file: the page's views, at moments along a timeline."""

import heapq
from collections.abc import Mapping, Sequence
from itertools import groupby
from operator import attrgetter, itemgetter
from pathlib import Path
from typing import Any, NamedTuple

from hhhd import __version__
from hhhd.counting import Interval, Side
from hhhd.detect.engine import Engine
from hhhd.detect.events import SCHEMA, Event, rfc3339
from hhhd.detect.incidents.events import Incident, IncidentEvent
from hhhd.detect.incidents.floods import floods
from hhhd.detect.status import DetectorStatus, Traffic
from hhhd.errors import HhhdError, InputError
from hhhd.export.web.curves import Curves
from hhhd.export.web.document import document
from hhhd.export.web.history import endings
from hhhd.export.web.picture import names_in, past_floods, picture
from hhhd.export.web.timeline import Timeline
from hhhd.names import NO_NAMES, Names
from hhhd.prefix import Prefix

MAX_MOMENTS = 48
MAX_INCIDENTS = 500
MAX_PREFIXES = 1000
"""Of both, the heaviest are kept, and the report says how many there were."""

_FINEST_STEP = 100_000
_FIRST_STEP_INTERVALS = 4
_SAMPLES_PER_STEP = 4
_BUSIER = 1.1


class _Moment(NamedTuple):
    time: int
    pps: float
    """In all of its incidents. Of the moments in one step, the busiest is kept."""
    incidents: list[Incident]
    detectors: list[tuple[DetectorStatus, list[Traffic]]]

    def as_json(self, sides: Mapping[str, Side]) -> dict[str, Any]:
        return {
            "time": rfc3339(self.time),
            "incidents": [incident.as_json() for incident in self.incidents],
            "floods": [[each.id for each in flood] for flood in floods(self.incidents, sides)],
            "detectors": [picture(*detector) for detector in self.detectors],
        }


class Report:
    def __init__(
        self, path: Path, engine: Engine, inputs: Sequence[str], names: Names = NO_NAMES
    ) -> None:
        self._path = Path(path)
        self._engine = engine
        self._names = names
        self._curves = Curves(2 * MAX_INCIDENTS)
        self._sample_due = 0
        self._inputs = [Path(name).name for name in inputs]
        self._timelines = [Timeline(_FINEST_STEP, whole=True) for _ in engine.detectors]
        self._moments: list[_Moment] = []
        self._step = 0
        self._time = 0
        self._closed: list[IncidentEvent] = []
        self._closed_count = 0

    def open(self) -> None:
        """Fail now, rather than after a long replay. A report that is there stays until `write`."""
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

    def observe(self, interval: Interval, events: Sequence[Event]) -> None:
        for timeline, counts in zip(self._timelines, interval.counts, strict=True):
            timeline.add(interval, counts)
        self._time = interval.end + interval.epoch
        self._step = self._step or _FIRST_STEP_INTERVALS * (interval.end - interval.start)
        if not events and self._time < self._sample_due:
            return
        self._record(events)
        if not self._step:
            return
        incidents = self._engine.incidents()
        self._curves.sample(self._time, incidents)
        self._sample_due = self._time + self._step // _SAMPLES_PER_STEP
        if not self._moments or self._slot(self._moments[-1].time) != self._slot(self._time):
            self._moments.append(self._moment(incidents))
            self._thin_out()
        elif _pps(incidents) > _BUSIER * self._moments[-1].pps:
            self._moments[-1] = self._moment(incidents)

    def write(
        self, closing_events: Sequence[Event], summary: Mapping[str, Any], notes: Sequence[str]
    ) -> None:
        self._record(closing_events)
        still_open = self._engine.incidents()
        moments = [moment for moment in self._moments if moment.time != self._time]
        moments = sorted([*moments, self._moment(still_open)], key=attrgetter("time"))
        incidents: list[tuple[Incident, Incident | IncidentEvent]]
        incidents = [(event.incident, event) for event in self._closed]
        incidents += [(incident, incident) for incident in still_open]
        kept = heapq.nlargest(MAX_INCIDENTS, incidents, key=lambda pair: pair[0].peak_pps)
        history = [last_word.as_json() for _, last_word in kept]
        hitters = heapq.nlargest(MAX_PREFIXES, summary["hitters"], itemgetter("residual_packets"))
        sides = {each.settings.name: each.settings.by for each in self._engine.detectors}
        drawn = [moment.as_json(sides) for moment in moments]
        names = self._names.known(Prefix.parse(hitter["prefix"]) for hitter in hitters)
        for moment in drawn:
            names |= names_in(moment["incidents"], moment["detectors"], self._names)
        report = {
            "schema": SCHEMA,
            "version": __version__,
            "inputs": self._inputs,
            "notes": list(notes),
            "summary": {key: value for key, value in summary.items() if key != "hitters"},
            "hitters": hitters,
            "hitters_total": len(summary["hitters"]),
            "timelines": {n: t.as_json() for n, t in zip(sides, self._timelines, strict=True)},
            "moments": drawn,
            "history": history,
            "past_floods": past_floods(history, sides),
            "curves": self._curves.as_json(past["id"] for past in history),
            "names": names | names_in(history, (), self._names),
            "history_total": self._closed_count + len(still_open),
        }
        try:
            self._path.write_text(document(report), "utf-8")
        except OSError as error:
            raise HhhdError(self._cannot_write(error)) from None

    def _cannot_write(self, error: OSError) -> str:
        return f"cannot write the report to {self._path}: {error.strerror or error}"

    def _record(self, events: Sequence[Event]) -> None:
        closed = endings(events)
        self._closed += closed
        self._closed_count += len(closed)
        if len(self._closed) > 2 * MAX_INCIDENTS:
            self._closed = heapq.nlargest(
                MAX_INCIDENTS, self._closed, attrgetter("incident.peak_pps")
            )

    def _moment(self, incidents: list[Incident]) -> _Moment:
        detectors = [(detector.status(), detector.traffic()) for detector in self._engine.detectors]
        return _Moment(self._time, _pps(incidents), incidents, detectors)

    def _slot(self, time: int) -> int:
        return time // self._step

    def _thin_out(self) -> None:
        while len(self._moments) > MAX_MOMENTS:
            self._step *= 2
            slots = groupby(self._moments, lambda moment: self._slot(moment.time))
            self._moments = [max(slot, key=attrgetter("pps", "time")) for _, slot in slots]


def _pps(incidents: Sequence[Incident]) -> float:
    return sum(incident.pps for incident in incidents)
