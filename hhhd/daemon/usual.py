"""Keeps the sample of the usual traffic in the store, so that a restart does not lose it."""

import logging
import time
from collections.abc import Sequence

from hhhd.config.model import Config
from hhhd.counting import SECOND
from hhhd.daemon.part import Part
from hhhd.detect.events import Event
from hhhd.export.documents import Documents
from hhhd.signature.usual import UsualTraffic

_FIRST_SAVE, _SAVE_EVERY = 10 * SECOND, 600 * SECOND
"""The time between saves doubles from the one to the other, as the sample changes ever less."""

log = logging.getLogger(__name__)


class SavedUsualTraffic(Part):
    _documents: Documents | None = None
    _next_save = _wait = 0

    def lead(self, alerts: Sequence[Event]) -> None:
        self._documents = Documents(self.daemon.store, "usual", version=1)
        self._next_save, self._wait = time.monotonic_ns() + _FIRST_SAVE, _FIRST_SAVE
        self._load(self._documents)

    def configure(self, config: Config) -> None:
        if self._documents:
            self._load(self._documents)

    def save(self) -> None:
        if time.monotonic_ns() >= self._next_save:
            self._wait = min(2 * self._wait, _SAVE_EVERY)
            self._next_save = time.monotonic_ns() + self._wait
            self.save_all()

    def save_all(self) -> None:
        if self._documents:
            for key, traffic in self._samples().items():
                if len(traffic):
                    self._documents.put(key, traffic.dump())

    async def step_down(self) -> None:
        self._documents = None

    def _load(self, documents: Documents) -> None:
        """The sample of a detector that has gone is deleted, since it holds addresses."""
        samples = self._samples()
        for key, stored in documents.load().items():
            if key not in samples:
                documents.delete(key)
            elif not len(samples[key]):
                try:
                    samples[key].load(stored)
                except (ValueError, TypeError):
                    log.warning("the usual traffic %s cannot be read, so it is sampled anew", key)

    def _samples(self) -> dict[str, UsualTraffic]:
        engines = (pipeline.engine for pipeline in self.daemon.detection.pipelines.values())
        return {key: each for engine in engines for key, each in engine.usual_traffic.items()}
