"""What the detectors have learned: kept in the store, and open to `hhhd baseline`."""

import asyncio
import hashlib
import json
import logging
from collections.abc import Iterable, Sequence
from typing import Any

from hhhd import control, units
from hhhd.config.model import Config
from hhhd.counting import SECOND
from hhhd.daemon.part import Part
from hhhd.detect.baseline.baseline import Baseline
from hhhd.detect.detector import Detector
from hhhd.detect.events import SCHEMA, Event
from hhhd.detect.settings import DetectorSettings
from hhhd.errors import HhhdError, InputError
from hhhd.export.documents import Documents
from hhhd.export.store import Store
from hhhd.match import dump
from hhhd.prefix import Prefix

SUBJECT = "baseline"

_MOST_UNSAVED = 300 * SECOND
"""A crash loses no more learning than this."""

log = logging.getLogger(__name__)


class SavedBaselines:
    """That of a detector which has left the config stays, so a slip there loses nothing."""

    def __init__(self, store: Store) -> None:
        self._documents = Documents(store, "baselines", version=1)
        self._saved_at: dict[Baseline, tuple[int, int]] = {}
        """The revision and the age of each, as last read or written."""
        self._keys: dict[Baseline, str] = {}

    def follow(self, detectors: Iterable[Detector]) -> None:
        """Keep the baselines of these from now on. A new one goes on from what is stored."""
        self._keys = {d.baseline: _key(d.settings) for d in detectors if d.baseline}
        known, self._saved_at, stored = self._saved_at, {}, self._documents.load()
        for baseline, key in self._keys.items():
            if baseline not in known and key in stored:
                try:
                    baseline.load(stored[key])
                except (ValueError, TypeError):
                    log.warning("the baseline %s cannot be read, so it is learned anew", key)
            self._saved_at[baseline] = known.get(baseline, (baseline.revision, baseline.age))

    def save(self, thorough: bool) -> None:
        for baseline, key in self._keys.items():
            revision, age = self._saved_at[baseline]
            is_stale = baseline.age - age > (0 if thorough else _MOST_UNSAVED)
            if is_stale or baseline.revision != revision:
                self._documents.put(key, baseline.dump())
                self._saved_at[baseline] = baseline.revision, baseline.age


def _key(settings: DetectorSettings) -> str:
    """Rates of another side, class or unit are another past."""
    terms = json.dumps(settings.match and dump(settings.match), sort_keys=True)
    digest = hashlib.sha256(terms.encode()).hexdigest()[:8]
    return f"{settings.name}/{settings.by}/{settings.threshold.unit}/{digest}"


def execute(request: control.Message, detectors: Iterable[Detector]) -> control.Message:
    """`show` or `forget`, within a `prefix` and for one `detector` if the request names them."""
    learners = [(d.settings, d.baseline) for d in detectors if d.baseline]
    names = [settings.name for settings, _ in learners]
    if not names:
        raise InputError("no detector has a baseline")
    if (name := request.get("detector")) not in (None, *names):
        raise InputError(f"no detector {name!r} has a baseline; these do: {', '.join(names)}")
    text, forget = request.get("prefix"), request.get("command") == "forget"
    prefix = None if text is None else units.parse_network(text)
    rows = []
    for settings, baseline in learners:
        if name in (None, settings.name):
            outcome = {"forgotten": baseline.forget(prefix)} if prefix and forget else {}
            rows.append(_describe(settings, baseline, prefix) | outcome)
    return {"schema": SCHEMA, "detectors": rows}


def _describe(
    settings: DetectorSettings, baseline: Baseline, within: Prefix | None
) -> dict[str, Any]:
    normals = baseline.normals()
    if within:
        inside = [n for n in normals if within.covers(n.prefix) and n.prefix != within]
        normals = [baseline.usual(within), *inside]
    return {
        "name": settings.name,
        "unit": settings.threshold.unit,
        "watched_seconds": baseline.age / SECOND,
        "learning_seconds_left": baseline.learning_left / SECOND,
        "prefixes": [normal._asdict() | {"prefix": str(normal.prefix)} for normal in normals],
    }


class Baselines(Part):
    _server: control.Server | None = None
    _saved: SavedBaselines | None = None

    def open(self, config: Config) -> None:
        try:
            self._server = control.Server(None, SUBJECT, self._answer)
        except InputError as error:
            log.warning("`hhhd baseline` cannot reach this daemon: %s", error)
        else:
            self._serving: asyncio.Task[None] = self.daemon.tasks.spawn(self._server.serve())

    def configure(self, config: Config) -> None:
        if self._saved:
            self._saved.follow(self.daemon.detection.detectors)

    def lead(self, alerts: Sequence[Event]) -> None:
        self._saved = SavedBaselines(self.daemon.store)
        self._saved.follow(self.daemon.detection.detectors)

    def save(self) -> None:
        if self._saved:
            self._saved.save(thorough=False)

    def save_all(self) -> None:
        if self._saved:
            self._saved.save(thorough=True)

    async def step_down(self) -> None:
        self._saved = None

    async def close(self) -> None:
        if self._server:
            self._serving.cancel()
            self._server.close()

    async def _answer(self, request: control.Message, user: str) -> control.Message:
        if not self._saved:
            raise HhhdError("this daemon stands by: ask the leader")
        reply = execute(request, self.daemon.detection.detectors)
        if request.get("command") == "forget":
            log.info("%s had the baseline of %s forgotten", user, request.get("prefix"))
            self.save()
            await self.daemon.store.flushed()
        return reply
