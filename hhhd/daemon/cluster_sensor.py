"""A sensor's process: its inputs, its connection to NATS, and its status."""

import asyncio
import gc
import json
import logging
import secrets
import signal
import time
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack
from functools import partial
from typing import Protocol, cast

import uvloop

from hhhd import __version__
from hhhd.cluster.connection import NatsConnection
from hhhd.cluster.placements import scope_of
from hhhd.cluster.sensor import Sensor
from hhhd.cluster.subjects import Subjects
from hhhd.cluster.wire import MAX_PLAN_BYTES, Assignment, Task
from hhhd.config.model import Config, Input
from hhhd.counting import SECOND, Placement
from hhhd.daemon.flows import exporter_rows, restore_templates, save_templates
from hhhd.daemon.logs import Log
from hhhd.daemon.monitor import source_row
from hhhd.daemon.notify import Notifier
from hhhd.daemon.pipeline import STALL
from hhhd.daemon.plans import flow_recipe, packet_recipe
from hhhd.daemon.tasks import Tasks
from hhhd.errors import InputError
from hhhd.export.snapshot import ClusterStatus, Snapshot
from hhhd.export.store import Store
from hhhd.ingest.source import LiveSource

_UNASSIGNED = Assignment(SECOND // 10, (Task("dst", counters=0),), ((1.0, "pps"),))
"""A sensor counts under this assignment until a detector gives it one."""
_SAVE_SECONDS = 5

log = logging.getLogger(__name__)


def run(config: Config, name: str, listen: tuple[str, int] | None) -> None:
    """Serve until SIGTERM or SIGINT."""
    notifier = Notifier.claim()
    with Log() as logs:
        uvloop.run(SensorProcess(config, name, lambda: logs.unwritten).serve(notifier, listen))


class _Aligned(LiveSource, Protocol):
    close_until: int | None
    """Only a collector has it."""

    def align(self) -> None: ...


class Feed:
    """This machine's source of one kind, made anew for each assignment."""

    def __init__(self, config: Config, kind: Input, store: Store) -> None:
        self.trails = kind == "flows"
        self.lookahead = 0 if self.trails or config.play else 1
        self._config, self._kind, self._store = config, kind, store
        self._source: _Aligned | None = None

    def open(self, assignment: Assignment, placements: Sequence[Placement]) -> LiveSource:
        self.close()
        scopes, interval = [scope_of(task) for task in assignment.tasks], assignment.interval
        if self.trails:
            recipe = flow_recipe(self._config, scopes, assignment.thresholds, interval)
        else:
            budgets = [task.counters for task in assignment.tasks]
            recipe = packet_recipe(self._config, scopes, interval, budgets)
        source = cast(_Aligned, recipe.make())
        restore_templates(source, self._store)
        source.align()
        source.place(placements)
        source.open()
        self._source = source
        if assignment is not _UNASSIGNED:
            log.info("counting %s for %d of the leader's detectors", self._kind, len(scopes))
        return source

    def hold(self, time: int | None) -> None:
        if self._source and self.trails:
            self._source.close_until = time

    def save(self) -> None:
        if self._source:
            save_templates(self._source, self._store)

    def close(self) -> None:
        self.save()
        if self._source:
            self._source.close()
            self._source = None


class SensorProcess:
    def __init__(self, config: Config, name: str, unlogged: Callable[[], int]) -> None:
        self._config, self._name, self._unlogged = config, name, unlogged
        self._subjects = Subjects(config.cluster.name)
        self._connection = NatsConnection(config.cluster, f"hhhd sensor {name}")
        self._store = Store(config.state_dir)
        self._tasks = Tasks()
        self._started_at = time.time_ns()
        self._stepped = time.monotonic_ns()
        self._inputs = {kind: Feed(config, kind, self._store) for kind in _kinds(config)}
        process = secrets.randbits(32)
        self._sensors = {
            kind: Sensor(name, process, feed, partial(self.send, kind))
            for kind, feed in self._inputs.items()
        }

    async def serve(self, notifier: Notifier, listen: tuple[str, int] | None) -> None:
        for number in signal.SIGTERM, signal.SIGINT:
            asyncio.get_running_loop().add_signal_handler(number, self._tasks.finish)
        async with AsyncExitStack() as until_exit:
            self._store.open()
            until_exit.push_async_callback(self._store.close)
            for kind, sensor in self._sensors.items():
                until_exit.callback(self._inputs[kind].close)
                sensor.start(_UNASSIGNED)
            where = f" at {await self._listen(listen, until_exit)}" if listen else ""
            until_exit.push_async_callback(self._connection.close)
            until_exit.push_async_callback(self._tasks.cancel)
            for kind, sensor in self._sensors.items():
                self._tasks.spawn(self._count(kind, sensor))
            self._tasks.spawn(self._connection.run())
            self._tasks.spawn(self._save_now_and_then())
            self._tasks.spawn(notifier.feed_watchdog(lambda: not self._why_unhealthy()))
            gc.freeze()
            sources = ", ".join(f"{s.name} ({s.method})" for s in self._snapshot().sources)
            log.info(
                "hhhd %s is ready%s, counting %s as %s", __version__, where, sources, self._name
            )
            notifier.ready(f"counting {sources}")
            try:
                await self._tasks.wait()
            finally:
                log.info("stopping")
                notifier.stopping()

    async def _count(self, kind: Input, sensor: Sensor) -> None:
        def receive(_: str, data: bytes) -> None:
            sensor.receive(data, time.time_ns())
            if self._inputs[kind].trails:  # It may have been waiting for just this plan.
                sensor.step(time.time_ns(), time.monotonic_ns())

        for addressee in None, self._name:
            self._connection.subscribe(
                self._subjects.plans(kind, addressee), receive, MAX_PLAN_BYTES
            )
        while True:
            self._stepped = time.monotonic_ns()
            due = self._stepped + sensor.step(time.time_ns(), self._stepped)
            # The loop's timers count whole milliseconds, and one that is early costs a second turn.
            await asyncio.sleep((due - time.monotonic_ns()) / SECOND + 0.001)

    def send(self, kind: Input, data: bytes) -> None:
        self._connection.publish(self._subjects.reports(kind, self._name), data)

    async def _save_now_and_then(self) -> None:
        while True:
            await asyncio.sleep(_SAVE_SECONDS)
            for feed in self._inputs.values():
                feed.save()

    async def _listen(self, endpoint: tuple[str, int], until_exit: AsyncExitStack) -> str:
        from hhhd.daemon.http import Listener
        from hhhd.export.metrics import render
        from hhhd.httpd import HttpRequest, Response

        async def status(_: HttpRequest) -> Response:
            return Response(json.dumps(self._snapshot().as_json()).encode(), "application/json")

        listener = Listener(
            lambda: partial(render, self._snapshot(), self._config.outputs.max_series),
            self._why_unhealthy,
            self._why_unready,
        )
        listener.routes["/api/v1/status"] = status
        listener.bind(*endpoint)
        until_exit.push_async_callback(listener.stop)
        await listener.start()
        return listener.url

    def _why_unhealthy(self) -> str:
        return "the loop is stalled" if time.monotonic_ns() - self._stepped > STALL else ""

    def _why_unready(self) -> str:
        sources = [health for sensor in self._sensors.values() for health in sensor.health()]
        if not any(source.up for source in sources):
            return "no source is up: " + "; ".join(f"{s.name}: {s.detail}" for s in sources)
        return self._why_unhealthy() if self._connection.client else self._connection.detail

    def _snapshot(self) -> Snapshot:
        connection, sensors, now = self._connection, self._sensors.values(), time.time_ns()
        is_led = any(sensor.is_led(now) for sensor in sensors)
        status = ClusterStatus(
            self._subjects.cluster,
            "sensor",
            connected=connection.client is not None,
            server=connection.server,
            detail=connection.detail or ("" if is_led else "no detector leads"),
            dropped_messages=connection.dropped + sum(s.rejects.total() for s in sensors),
        )
        return Snapshot(
            self._name,
            now,
            self._started_at,
            not self._why_unready(),
            sources=tuple(source_row(health) for s in sensors for health in s.health()),
            exporters=tuple(row for s in sensors if s.source for row in exporter_rows(s.source)),
            unwritten_lines=self._unlogged(),
            store=self._store.health(),
            cluster=status,
        )


def _kinds(config: Config) -> list[Input]:
    kinds: list[Input] = ["packets"] if config.play or config.capture.interfaces else []
    if config.flows.collect:
        kinds.append("flows")
    if not kinds:
        raise InputError(
            "nothing to count: give --interface, --collect or --play, or set one in the config"
        )
    return kinds
