"""The daemon as a cluster's detector: its sources are sensors, and it acts only while it leads."""

import secrets
import socket
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import get_args

from hhhd.cluster import wire
from hhhd.cluster.connection import NatsConnection
from hhhd.cluster.cut import floor_of
from hhhd.cluster.leadership import Leadership
from hhhd.cluster.placements import task_of
from hhhd.cluster.roster import SensorRoster
from hhhd.cluster.source import ClusterSource
from hhhd.cluster.stream import StateStream
from hhhd.cluster.subjects import Subjects, sensor_of
from hhhd.config.model import Config, Input
from hhhd.counting import SECOND, Interval
from hhhd.daemon.part import Part
from hhhd.daemon.plans import MIN_INTERVAL, InputPlan, Recipe, flow_detectors
from hhhd.detect.events import Event
from hhhd.detect.settings import DEFAULT_INTERVAL, DetectorSettings, Threshold, thresholds_of
from hhhd.errors import InputError
from hhhd.export.documents import Documents
from hhhd.export.snapshot import ClusterStatus, Snapshot, SourceRow
from hhhd.units import format_duration

FLOW_INTERVAL = SECOND // 10
"""Sensors must agree on one interval, so it cannot follow the sampling rates as it otherwise
does."""


class Cluster(Part):
    elects = True
    _leadership: Leadership | None = None

    def check(self, config: Config) -> None:
        if config.play or config.capture.interfaces or config.flows.collect:
            raise InputError(
                "with NATS the detector reads only its sensors: "
                "give the interfaces, --collect or --play to `hhhd sensor`"
            )
        if config.interval and config.interval < MIN_INTERVAL:
            raise InputError(f"sensors need an interval of {format_duration(MIN_INTERVAL)} or more")
        if len(config.detectors) > wire.MAX_DETECTORS:
            raise InputError(f"sensors count for at most {wire.MAX_DETECTORS} detectors")

    def plan(self, config: Config) -> dict[Input, InputPlan]:
        on_packets = config.detectors_on("packets")
        on_flows = flow_detectors(config, beside_packets=bool(on_packets))
        plans: dict[Input, InputPlan] = {}
        if on_packets:
            plans["packets"] = self._plan(
                "packets", on_packets, config.interval or DEFAULT_INTERVAL
            )
        if on_flows:
            plans["flows"] = self._plan("flows", on_flows, config.interval or FLOW_INTERVAL)
        return plans

    def open(self, config: Config) -> None:
        settings, store = config.cluster, self.daemon.store
        instance = config.instance or socket.gethostname()
        self._subjects = Subjects(settings.name)
        self._rosters = {kind: SensorRoster(kind, settings) for kind in get_args(Input)}
        self._saved = Documents(store, "sensors", version=1)
        self._connection = NatsConnection(settings, f"hhhd detector {instance}")
        stream = StateStream(
            self._connection, self._subjects, settings.replicas, secrets.randbits(63)
        )
        leadership = Leadership(stream, store, self.daemon, instance)
        store.replica = self._leadership = leadership
        self.daemon.tasks.spawn(self._connection.run())
        for work in leadership.run, leadership.guard_lease, leadership.outlast_elections:
            self.daemon.tasks.spawn(work())

    def configure(self, config: Config) -> None:
        self._attach_sources()

    def lead(self, alerts: Sequence[Event]) -> None:
        self._attach_sources()
        saved = self._saved.load()
        for kind, roster in self._rosters.items():
            roster.expect(saved.get(kind, ()))

    def observe(self, events: Sequence[Event]) -> None:
        self.save()  # Whoever takes over an alert must know whose counts it needs.

    def save(self) -> None:
        for kind, roster in self._rosters.items():
            self._saved.put(kind, roster.expected())

    def amend(self, snapshot: Snapshot) -> Snapshot:
        leadership, connection, now = self._leadership, self._connection, time.time_ns()
        assert leadership
        is_up = connection.client is not None
        detail = connection.detail or leadership.detail
        rosters = [self._rosters[kind] for kind in self.daemon.detection.pipelines]
        status = ClusterStatus(
            self._subjects.cluster,
            "leader" if self.daemon.leading else "standby",
            leadership.leader,
            is_up,
            connection.server,
            detail,
            leadership.terms,
            connection.dropped,
            tuple(sensor for roster in rosters for sensor in roster.status(now)),
        )
        is_ready = is_up and bool(leadership.leader)
        sources = (SourceRow("nats", "nats", is_ready, detail), *snapshot.sources)
        return replace(snapshot, cluster=status, sources=sources, ready=is_ready)

    async def close(self) -> None:
        if self._leadership:
            await self._leadership.resign()
            await self._connection.close()

    def _plan(
        self, kind: Input, detectors: tuple[DetectorSettings, ...], interval: int
    ) -> InputPlan:
        tasks = tuple(task_of(detector.scope, detector.counters) for detector in detectors)
        thresholds = tuple(thresholds_of(detectors)) if kind == "flows" else ()
        floors = [floor_of(detector) for detector in detectors]
        assignment = wire.Assignment(interval, tasks, thresholds)
        return InputPlan(detectors, Recipe(self._source, (kind, assignment, floors)))

    def _source(
        self, kind: Input, assignment: wire.Assignment, floors: list[Threshold]
    ) -> "_NatsSource":
        assert self._leadership
        link = self._connection, self._subjects, self._leadership
        return _NatsSource(self._rosters[kind], assignment, floors, *link)

    def _attach_sources(self) -> None:
        for pipeline in self.daemon.detection.pipelines.values():
            assert isinstance(pipeline.source, _NatsSource)
            pipeline.engine.ingress, pipeline.source.wake = pipeline.source.ingress, pipeline.wake


class _NatsSource(ClusterSource):
    """It reads its sensors over NATS, and falls silent at the instant that the lease runs out."""

    def __init__(
        self,
        roster: SensorRoster,
        assignment: wire.Assignment,
        floors: Sequence[Threshold],
        connection: NatsConnection,
        subjects: Subjects,
        leadership: Leadership,
    ) -> None:
        super().__init__(roster, secrets.randbits(63), assignment, floors, self._send, time.time_ns)
        self.wake: Callable[[], None] = lambda: None
        self._kind, self._subjects = roster.kind, subjects
        self._connection, self._leadership = connection, leadership

    def open(self) -> None:
        super().open()
        subject = self._subjects.reports(self._kind)
        self._connection.subscribe(subject, self._deliver, wire.MAX_MESSAGE_BYTES)

    def close(self) -> None:
        self._connection.unsubscribe(self._subjects.reports(self._kind), self._deliver)
        super().close()

    def read(self, now: int) -> Interval | None:
        return super().read(now) if self._leadership.holds_lease else None

    def _deliver(self, subject: str, data: bytes) -> None:
        if self.receive(sensor_of(subject), data):
            self.wake()

    def _send(self, sensor: str | None, data: bytes) -> None:
        if self._leadership.holds_lease:
            self._connection.publish(self._subjects.plans(self._kind, sensor), data)
