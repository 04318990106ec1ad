"""The daemon's pipelines, and how they follow the config through restarts and reloads."""

import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial

from hhhd.config.model import Config
from hhhd.counting import Side
from hhhd.daemon.flows import ingress, restore_templates, save_templates
from hhhd.daemon.pipeline import Pipeline
from hhhd.daemon.plans import InputPlan, Recipe
from hhhd.detect.detector import Detector
from hhhd.detect.engine import Engine
from hhhd.detect.events import ClearReason, Event, PrefixEvent
from hhhd.detect.incidents.events import IncidentEvent
from hhhd.detect.settings import Input
from hhhd.errors import HhhdError
from hhhd.export.alerts import Alert
from hhhd.export.store import Store
from hhhd.ingest.source import LiveSource


class SourceLostError(HhhdError):
    """A reload failed and could not be undone, so the daemon must end."""


class Detection:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._recipes: dict[Input, Recipe] = {}
        self.pipelines: dict[Input, Pipeline] = {}
        self.sides: dict[str, Side] = {}
        """The side that each detector counts, by the detector's name."""

    @property
    def detectors(self) -> list[Detector]:
        return [d for pipeline in self.pipelines.values() for d in pipeline.engine.detectors]

    def configure(self, plans: Mapping[Input, InputPlan], config: Config) -> list[Event]:
        """Keep what is unchanged and replace the rest. An `HhhdError` changes nothing."""
        detectors = {kind: self._detectors(kind, plan) for kind, plan in plans.items()}
        sources = self._open_changed_sources(plans, detectors)
        now = time.time_ns()
        events: list[Event] = []
        for kind in self.pipelines.keys() - plans.keys():
            gone = self.pipelines.pop(kind)
            events += gone.engine.clear_all(now, "reconfigured")
            self._close(gone.source)
        for kind, plan in plans.items():
            if pipeline := self.pipelines.get(kind):
                if kind == "packets" and kind in sources:
                    self._close(pipeline.source)
                pipeline.source = sources.get(kind, pipeline.source)
                events += pipeline.engine.reconfigure(
                    detectors[kind], config.incidents, config.sampling, now
                )
            else:
                engine = Engine(detectors[kind], config.incidents, config.sampling, live=True)
                pipeline = Pipeline(kind, engine, sources[kind], punctual=plan.punctual)
                self.pipelines[kind] = pipeline
                if kind == "flows":
                    engine.ingress = partial(ingress, pipeline)
            pipeline.steer()
        self._recipes = {kind: plan.recipe for kind, plan in plans.items()}
        self.sides = {detector.settings.name: detector.settings.by for detector in self.detectors}
        return events

    def restore(self, alerts: Iterable[Alert]) -> list[Event]:
        """Give each alert to its detector, to confirm or clear. One with no detector ends now."""
        engines = {
            (detector.settings.name, detector.settings.by): pipeline.engine
            for pipeline in self.pipelines.values()
            for detector in pipeline.engine.detectors
        }
        no_engine = Engine([])
        by_engine: dict[Engine, list[Event]] = {}
        for by, latest in alerts:
            by_engine.setdefault(engines.get((latest.detector, by), no_engine), []).append(latest)
        events: list[Event] = []
        for engine, own in by_engine.items():
            hitters = [event.hitter for event in own if isinstance(event, PrefixEvent)]
            incidents = [event.incident for event in own if isinstance(event, IncidentEvent)]
            events += engine.restore(hitters, incidents, time.time_ns())
        for pipeline in self.pipelines.values():
            pipeline.steer()
        return events

    def clear_all(self, reason: ClearReason) -> list[Event]:
        now = time.time_ns()
        return [e for p in self.pipelines.values() for e in p.engine.clear_all(now, reason)]

    def save(self) -> None:
        for pipeline in self.pipelines.values():
            save_templates(pipeline.source, self._store)

    def close(self) -> None:
        """Close the sources. The detectors can still be looked at."""
        for kind in self._recipes:
            self._close(self.pipelines[kind].source)
        self._recipes = {}

    def forget(self) -> None:
        """After `close`, drop the detectors without any event, ready for a new `configure`."""
        self.pipelines, self.sides = {}, {}

    def _detectors(self, kind: Input, plan: InputPlan) -> list[Detector]:
        running = self.pipelines[kind].engine.detectors if kind in self.pipelines else ()
        unchanged = {detector.settings: detector for detector in running}
        return [unchanged.get(settings) or Detector(settings) for settings in plan.detectors]

    def _open_changed_sources(
        self, plans: Mapping[Input, InputPlan], detectors: Mapping[Input, Sequence[Detector]]
    ) -> dict[Input, LiveSource]:
        sources = {}
        with ExitStack() as undo:
            for kind, plan in plans.items():
                if plan.recipe == self._recipes.get(kind):
                    continue
                # Two captures can share an interface, but two collectors cannot share a port.
                if kind == "flows" and kind in self.pipelines:
                    self._close(self.pipelines[kind].source)
                    undo.callback(self._reopen, kind)
                sources[kind] = self._open(plan.recipe, detectors[kind])
                undo.callback(sources[kind].close)
            undo.pop_all()
        return sources

    def _reopen(self, kind: Input) -> None:
        pipeline = self.pipelines[kind]
        try:
            pipeline.source = self._open(self._recipes[kind], pipeline.engine.detectors)
        except HhhdError as error:
            raise SourceLostError(f"cannot go back to the old settings: {error}") from None

    def _open(self, recipe: Recipe, detectors: Sequence[Detector]) -> LiveSource:
        source = recipe.make()
        restore_templates(source, self._store)
        source.place([detector.placement for detector in detectors])
        source.open()
        return source

    def _close(self, source: LiveSource) -> None:
        save_templates(source, self._store)
        source.close()
