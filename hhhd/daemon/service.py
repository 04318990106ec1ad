"""The daemon's parts, and the order in which they start, change and stop."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack, ExitStack
from functools import partial
from typing import TYPE_CHECKING

from hhhd.config.model import Config, Input
from hhhd.counting import Interval
from hhhd.daemon.detection import Detection
from hhhd.daemon.floods import FloodKeeper
from hhhd.daemon.http import Listener
from hhhd.daemon.monitor import Monitor
from hhhd.daemon.part import Part
from hhhd.daemon.parts import wanted_parts
from hhhd.daemon.pipeline import Pipeline
from hhhd.daemon.plans import InputPlan, plan_inputs, warn_of_idle_detectors
from hhhd.daemon.printer import Printer
from hhhd.daemon.tasks import Tasks
from hhhd.detect.events import Event
from hhhd.errors import InputError
from hhhd.export.alerts import OpenAlerts
from hhhd.export.checks import check_outputs
from hhhd.export.history import History
from hhhd.export.journal import Journal
from hhhd.export.metrics import render
from hhhd.export.outputs import Outputs
from hhhd.export.site import Site
from hhhd.export.snapshot import Snapshot
from hhhd.export.store import Store
from hhhd.export.web.page import Page
from hhhd.names import Names

if TYPE_CHECKING:
    from hhhd.export.archive import SampleArchive

_SAVE_SECONDS = 5
_PRINT_SECONDS = 0.5
_FIXED_AT_START = ("listen", "state_dir", "cluster")


class Service:
    """The `Daemon` that parts are given."""

    def __init__(
        self,
        config: Config,
        tasks: Tasks,
        describe: Callable[[Event, Names], str],
        unlogged: Callable[[], int],
    ) -> None:
        self.config = config
        self.tasks = tasks
        self.store = store = Store(config.state_dir)
        self.detection = Detection(store)
        self.floods = FloodKeeper(self.detection)
        self.leading = False
        self._last_leader = ""
        self._alerts = OpenAlerts(store)
        self._journal = journal = Journal(store)
        self._printer = printer = Printer(journal, lambda e: describe(e, self.config.names))
        self._history = History(journal, config.history)
        self._outputs = Outputs(journal, self._alerts)
        self.monitor = monitor = Monitor(
            self.detection,
            self.floods,
            self._outputs,
            store,
            lambda: printer.unwritten + unlogged(),
        )
        self._page = Page(self.snapshot, monitor.traffic, self._history)
        self._page.open_incidents = monitor.outlines
        self.listener = Listener(self._prepare_metrics, monitor.why_unhealthy, self._why_unready)
        self._archive: SampleArchive | None = None
        self._parts: list[Part] = []
        self._running: dict[Pipeline, asyncio.Task[None]] = {}

    async def start(self, until_exit: AsyncExitStack) -> None:
        """Whatever can be refused is tried before anything is said or saved."""
        config = self.config
        self._parts = self._checked_parts(config)
        self.store.open()
        until_exit.push_async_callback(self.store.close)
        self._journal.load()  # A standby shows the history that it last had.
        self.listener.bind(*config.listen)
        until_exit.push_async_callback(self.listener.stop)
        self._page.mount(self.listener.routes, config.listen[0])
        until_exit.push_async_callback(self._stop)
        for part in self._parts:
            part.open(config)
        self._adopt(config)
        if not any(part.elects for part in self._parts):
            self.lead()
        if self.store.outlives_process:
            self.tasks.spawn(self._save_now_and_then())
        await self.listener.start()

    def lead(self) -> None:
        self.stand_by()
        self._configure_detection(self.config)
        self.leading = True
        self._load()
        self._outputs.start(self.config.outputs, self._site())
        alerts = self._alerts.detections()
        latest = [alert.latest for alert in alerts]
        self.floods.restore([event.flood for event in self._alerts.floods()], latest)
        for part in self._parts:
            part.lead(latest)
        self.announce(self.detection.restore(alerts))
        self._run_pipelines()

    async def step_down(self) -> None:
        was_leading, self.leading = self.leading, False
        self.detection.close()
        self._close_archive()
        self._run_pipelines()
        self.monitor.outdate()
        if was_leading:
            await asyncio.gather(
                *(part.step_down() for part in self._parts),
                self._outputs.stop(),
                self._printer.stop(_PRINT_SECONDS),
            )

    def stand_by(self, leader: str = "") -> None:
        self._last_leader = leader or self._last_leader
        self.detection.forget()
        self.floods.forget()
        self.monitor.outdate()

    async def reconfigure(self, config: Config) -> None:
        """After an `HhhdError` the old settings are still running."""
        for key in _FIXED_AT_START:
            if getattr(config, key) != getattr(self.config, key):
                raise InputError(f"`{key}` cannot change in a reload: restart hhhd")
        newcomers = self._checked_parts(config)
        self._save(thorough=True)
        async with AsyncExitStack() as undo:
            for part in newcomers:
                undo.push_async_callback(part.close)
                part.open(config)
            events = self._configure_detection(config) if self.leading else []
            undo.pop_all()
        self._parts += newcomers
        self._adopt(config)
        if self.leading:
            for part in newcomers:
                part.lead([alert.latest for alert in self._alerts.detections()])
            self.floods.table.configure(self.detection.sides, time.time_ns())
            self.announce(events)
            self._run_pipelines()
            self._outputs.reconfigure(config.outputs, self._site())

    def announce(self, events: list[Event]) -> None:
        self.floods.table.observe(events)
        self._publish(events)
        self.monitor.totals.count(events)
        for part in self._parts:
            part.observe(events)

    def snapshot(self) -> Snapshot:
        snapshot = self.monitor.snapshot()
        for part in self._parts:
            snapshot = part.amend(snapshot)
        return snapshot

    def _checked_parts(self, config: Config) -> list[Part]:
        """Raise for all that is wrong with a config, and give the parts that it adds."""
        present = {type(part) for part in self._parts}
        newcomers = [kind(self) for kind in wanted_parts(config) if kind not in present]
        for part in self._parts + newcomers:
            part.check(config)
        warn_of_idle_detectors(config, _plan(config, self._parts + newcomers))
        check_outputs(config.outputs)
        return newcomers

    def _configure_detection(self, config: Config) -> list[Event]:
        archive = self._archive
        with ExitStack() as undo:
            if archive is None or config.archive != self.config.archive:
                archive = None
                if config.archive:
                    from hhhd.export.archive import SampleArchive

                    archive = SampleArchive(config.archive)
                    archive.open()
                    undo.callback(archive.close)
            events = self.detection.configure(_plan(config, self._parts), config)
            undo.pop_all()
        if self._archive is not archive:
            self._close_archive()
            self._archive = archive
        for pipeline in self.detection.pipelines.values():
            pipeline.engine.keep = archive.save if archive else None
        self.monitor.totals.follow(self.detection.sides)
        return events

    def _adopt(self, config: Config) -> None:
        self.config = config
        self._history.settings = config.history
        self.monitor.instance, self.monitor.names = config.instance, config.names
        for part in self._parts:
            part.configure(config)

    def _site(self) -> Site:
        config, sides = self.config, self.detection.sides
        return Site(sides, config.names, config.instance, self.listener.url, self.floods.measured)

    def _load(self) -> None:
        """Read what the last leader left in the store, which may be an earlier release's."""
        self._journal.load()
        self._alerts.load()
        if any(map(self.store.load, ("outputs", "stdout", "history", "actions"))):
            from hhhd.daemon.upgrade import Upgrade

            site = self._site()
            upgrade = Upgrade(self._journal, self._alerts, site, self._last_leader or site.name)
            upgrade.run(self.config.outputs, self._history, self._printer)
        self._printer.publish([])

    def _run_pipelines(self) -> None:
        wanted = list(self.detection.pipelines.values()) if self.leading else []
        for pipeline in self._running.keys() - wanted:
            self._running.pop(pipeline).cancel()
        for pipeline in wanted:
            if pipeline not in self._running:
                self._running[pipeline] = self.tasks.spawn(pipeline.run(self._observe))

    def _observe(self, interval: Interval, detectors: Sequence[str], events: list[Event]) -> None:
        self._page.observe(interval, detectors)
        self.monitor.totals.observe(interval, detectors)
        if events:
            self.announce(events)
        if self.floods.table.open:
            self.floods.table.count(interval, detectors)
            self._publish([])

    def _publish(self, events: list[Event]) -> None:
        """With no `await` here, an alert and its entries in the journal are saved as one."""
        news = list(events)
        for change in self.floods.table.take_changes():
            news.append(self._alerts.flood_event(change, self._site().name))
        if news:
            self._alerts.record(news, self.detection.sides)
            self._history.record(news)
            self._outputs.publish(news)
            self._printer.publish(events)
            self.monitor.outdate()

    def _why_unready(self) -> str:
        snapshot = self.snapshot()
        if snapshot.cluster and snapshot.cluster.role == "standby":
            return "" if snapshot.ready else snapshot.cluster.detail or "no detector leads"
        return self.monitor.why_unhealthy() if snapshot.cluster else self.monitor.why_unready()

    def _prepare_metrics(self) -> Callable[[], bytes]:
        return partial(render, self.snapshot(), self.config.outputs.max_series)

    async def _save_now_and_then(self) -> None:
        while True:
            await asyncio.sleep(_SAVE_SECONDS)
            self._save(thorough=False)

    def _save(self, thorough: bool) -> None:
        if self.leading:
            self.detection.save()
            self._history.expire(time.time_ns())
            for part in self._parts:
                (part.save_all if thorough else part.save)()

    async def _stop(self) -> None:
        await self.tasks.cancel()
        self._save(thorough=True)
        # With state saved, the next leader confirms or clears each alert, and none flaps.
        is_remembered = self.store.durable and self.store.health().ok
        if self.leading and not (is_remembered or any(part.elects for part in self._parts)):
            self.announce(self.detection.clear_all("stopped"))
            self._end_hidden_floods()
        await self.step_down()
        await asyncio.gather(*(part.close() for part in self._parts))

    def _end_hidden_floods(self) -> None:
        """They have no incident left to close, and no later run will probe them."""
        self.floods.forget()
        ends = [event.ended(time.time_ns(), "stopped") for event in self._alerts.floods()]
        self._alerts.record(ends, self.detection.sides)
        self._outputs.publish(ends)

    def _close_archive(self) -> None:
        if self._archive:
            self._archive.close()
            self._archive = None


def _plan(config: Config, parts: Sequence[Part]) -> dict[Input, InputPlan]:
    return next(filter(None, (part.plan(config) for part in parts)), None) or plan_inputs(config)
