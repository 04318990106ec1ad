"""Keeps what the detectors have learned in the store, and answers `hhhd baseline`."""

import asyncio
import contextlib
import hashlib
import json
import logging
from collections.abc import Iterable, Iterator, Sequence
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
_CLEARING_SECONDS = 3
"""`accept` waits this long for the next interval, with which the alerts that it ended are saved."""

log = logging.getLogger(__name__)


class SavedBaselines:
    """A baseline stays stored when its detector leaves the config, so a slip loses nothing."""

    def __init__(self, store: Store) -> None:
        self._documents = Documents(store, "baselines", version=1)
        self._saved_at: dict[Baseline, tuple[int, int]] = {}
        """The revision and the age of each baseline when it was last read or written."""
        self._keys: dict[Baseline, str] = {}

    def follow(self, detectors: Iterable[Detector]) -> None:
        """Save these detectors' baselines from now on. A new one goes on from what is stored."""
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
        """Save those that have changed. With `thorough`, any learning at all is a change."""
        for baseline, key in self._keys.items():
            revision, age = self._saved_at[baseline]
            is_stale = baseline.age - age > (0 if thorough else _MOST_UNSAVED)
            if is_stale or baseline.revision != revision:
                self._documents.put(key, baseline.dump())
                self._saved_at[baseline] = baseline.revision, baseline.age


def _key(settings: DetectorSettings) -> str:
    """A detector learns anew if its side, class or unit changes, so those are in the key."""
    terms = json.dumps(settings.match and dump(settings.match), sort_keys=True)
    digest = hashlib.sha256(terms.encode()).hexdigest()[:8]
    return f"{settings.name}/{settings.by}/{settings.threshold.unit}/{digest}"


def execute(request: control.Message, detectors: Sequence[Detector]) -> control.Message:
    """Carry out `show`, `forget` or `accept`. A request may name a `prefix` and a `detector`."""
    names = [detector.settings.name for detector in detectors if detector.baseline]
    if not names:
        raise InputError("no detector has a baseline")
    if (name := request.get("detector")) not in (None, *names):
        raise InputError(f"no detector {name!r} has a baseline; these do: {', '.join(names)}")
    command, text = request.get("command"), request.get("prefix")
    prefix = None if text is None else units.parse_network(text)
    chosen = [detector for detector in detectors if name in (None, detector.settings.name)]
    rows = []
    for detector in chosen:
        if baseline := detector.baseline:
            outcome: dict[str, Any] = {}
            if prefix and command == "forget":
                outcome["forgotten"] = baseline.forget(prefix)
            elif prefix and command == "accept":
                outcome["cleared"] = _accept(detector, prefix)
            rows.append(_describe(detector.settings, baseline, prefix) | outcome)
    reply: control.Message = {"schema": SCHEMA, "detectors": rows}
    if prefix and command == "accept":
        reply["still_alerted"] = [each for d in chosen for each in _still_alerted(d, prefix)]
    return reply


def _accept(detector: Detector, prefix: Prefix) -> list[dict[str, str]]:
    """Gives the alerts that this has ended."""
    before = detector.hitters()
    detector.accept(prefix)
    left = {hitter.id for hitter in detector.hitters()}
    return [{"id": each.id, "prefix": str(each.prefix)} for each in before if each.id not in left]


def _still_alerted(detector: Detector, accepted: Prefix) -> Iterator[dict[str, str]]:
    for hitter in detector.hitters():
        if hitter.prefix.overlaps(accepted):
            if detector.baseline is None:
                reason = "this detector has no baseline"
            elif not accepted.covers(hitter.prefix):
                reason = f"it is wider than {accepted}"
            elif detector.baseline.settings.ceiling:
                reason = "it is over the baseline's ceiling"
            else:
                reason = "the baseline has no room for another prefix"
            yield {"detector": hitter.detector, "prefix": str(hitter.prefix), "reason": reason}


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
    _server: control.ControlServer | None = None
    _saved: SavedBaselines | None = None

    def open(self, config: Config) -> None:
        self._unpublished: set[str] = set()
        """The ids of the alerts that `accept` has ended, until their events are out."""
        self._published = asyncio.Event()
        try:
            self._server = control.ControlServer(None, SUBJECT, self._answer)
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

    def observe(self, events: Sequence[Event]) -> None:
        if self._unpublished:
            self._unpublished -= {event.id for event in events if event.event == "cleared"}
            if not self._unpublished:
                self._published.set()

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
        if (command := request.get("command")) in ("forget", "accept"):
            log.info("%s told the baseline to %s %s", user, command, request.get("prefix"))
            self.save()
            cleared = (alert for row in reply["detectors"] for alert in row.get("cleared", ()))
            await self._wait_for_events({alert["id"] for alert in cleared})
            await self.daemon.store.flushed()
        return reply

    async def _wait_for_events(self, alerts: set[str]) -> None:
        """Otherwise a crash right after the reply would bring those alerts back."""
        if alerts:
            self._unpublished |= alerts
            self._published.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_CLEARING_SECONDS):
                    await self._published.wait()
            self._unpublished -= alerts
