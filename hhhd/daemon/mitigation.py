"""Mitigation as a part of the daemon. Only a daemon that leads acts."""

import asyncio
import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from hhhd import control
from hhhd.clock import steady_time
from hhhd.config.model import Config
from hhhd.daemon.part import Part
from hhhd.detect.events import Event
from hhhd.detect.incidents.events import IncidentEvent
from hhhd.errors import HhhdError, InputError
from hhhd.export.documents import Documents
from hhhd.export.snapshot import Snapshot
from hhhd.flood import MitigationReport
from hhhd.mitigation.bgp import exabgp
from hhhd.mitigation.events import MitigationEvent
from hhhd.mitigation.guards import Cause
from hhhd.mitigation.mitigator import Mitigator
from hhhd.mitigation.nftables.kernel import find_nft
from hhhd.mitigation.planner import prepare_engine
from hhhd.mitigation.policy import PolicyState
from hhhd.mitigation.settings import MitigationSettings

_KEY = "state"

log = logging.getLogger(__name__)


class MitigationPart(Part):
    _settings: MitigationSettings | None = None
    _socket_setting: Path | None = None
    _server: control.ControlServer | None = None
    _mitigator: Mitigator | None = None
    _saved: PolicyState | None = None

    def check(self, config: Config) -> None:
        if (settings := config.mitigation) is None:
            return
        if settings.bgp:
            exabgp.library_folder()
        if settings.nftables:
            find_nft()
        if self._server and settings.socket != self._socket_setting:
            raise InputError("`mitigation.socket` cannot change in a reload: restart hhhd")

    def open(self, config: Config) -> None:
        assert config.mitigation is not None
        self._documents = Documents(self.daemon.store, "mitigation", version=1, kind=PolicyState)
        self._socket_setting = config.mitigation.socket
        self._server = control.ControlServer(self._socket_setting, "mitigation", self._answer)
        self._serving = self.daemon.tasks.spawn(self._server.serve())
        log.info("`hhhd mitigate` reaches this daemon at %s", self._server.path)

    def configure(self, config: Config) -> None:
        self._settings, self._interfaces = config.mitigation, config.capture.interfaces
        self._configure_engines()
        if self._mitigator and self._settings:
            self._mitigator.configure(self._settings)
        elif self._mitigator:
            farewell = self._mitigator.farewell(Cause("reconfigured", "mitigation is off"))
            self._commit(PolicyState(), MitigationReport(), farewell)
            self._stop()
        elif self.daemon.leading:
            self.lead(())

    def lead(self, alerts: Sequence[Event]) -> None:
        self._configure_engines()
        if self._settings and not self._mitigator:
            self._mitigator = Mitigator(
                self._settings,
                self._load(),
                floods=self.daemon.floods.measured,
                interfaces=lambda: self._interfaces,
                commit=self._commit,
                spawn=self.daemon.tasks.spawn,
            )

    def observe(self, events: Sequence[Event]) -> None:
        if self._mitigator and any(isinstance(event, IncidentEvent) for event in events):
            self._mitigator.wake()

    def amend(self, snapshot: Snapshot) -> Snapshot:
        if not self._mitigator:
            return snapshot
        rules = tuple(self._mitigator.statuses())
        return replace(snapshot, rules=rules, mitigation=self._mitigator.as_json())

    async def step_down(self) -> None:
        # One of several leaves the word to the next leader.
        if self._mitigator and self.daemon.store.replica is None:
            self._publish(
                MitigationReport(), self._mitigator.farewell(Cause("stopped", "hhhd is stopping"))
            )
        if tasks := self._stop():
            await asyncio.wait(tasks)

    async def close(self) -> None:
        if self._server:
            self._serving.cancel()
            self._server.close()

    def _configure_engines(self) -> None:
        for pipeline in self.daemon.detection.pipelines.values():
            prepare_engine(pipeline.engine, self._settings)

    def _stop(self) -> list[asyncio.Task[None]]:
        mitigator, self._mitigator = self._mitigator, None
        return mitigator.stop() if mitigator else []

    def _load(self) -> PolicyState:
        self._saved = None
        state: PolicyState = self._documents.load().get(_KEY, PolicyState())
        return state

    def _commit(
        self, state: PolicyState, report: MitigationReport, events: list[MitigationEvent]
    ) -> None:
        if state != self._saved:
            self._saved = state
            self._documents.put(_KEY, state)
        self._publish(report, events)

    def _publish(self, report: MitigationReport, events: list[MitigationEvent]) -> None:
        self.daemon.floods.table.set_rules(report, steady_time())
        self.daemon.announce([*events])

    async def _answer(self, request: control.Message, user: str) -> control.Message:
        if not (mitigator := self._mitigator):
            cause = "stands by: ask the leader" if self._settings else "has mitigation turned off"
            raise HhhdError(f"this daemon {cause}")
        events = mitigator.execute(request, user)
        await self.daemon.store.flushed()
        return mitigator.as_json() | {"done": [event.as_json() for event in events]}
