"""Mitigation as a part of the daemon. Only a leading daemon acts, and a replay never does."""

import asyncio
import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from hhhd import control
from hhhd.config.model import Config
from hhhd.daemon.part import Part
from hhhd.daemon.saved import UNREADABLE, rebuild, to_saved
from hhhd.detect.events import Event
from hhhd.detect.incidents.events import Incident
from hhhd.errors import HhhdError, InputError
from hhhd.export.documents import Documents
from hhhd.export.snapshot import Snapshot
from hhhd.mitigation.bgp import exabgp
from hhhd.mitigation.events import MitigationEvent
from hhhd.mitigation.guards import Cause
from hhhd.mitigation.mitigator import Mitigator
from hhhd.mitigation.nftables import firewall
from hhhd.mitigation.policy import State
from hhhd.mitigation.settings import MitigationSettings

_KEY = "state"

log = logging.getLogger(__name__)


class MitigationPart(Part):
    _settings: MitigationSettings | None = None
    _socket_setting: Path | None = None
    _server: control.Server | None = None
    _mitigator: Mitigator | None = None
    _saved: State | None = None

    def check(self, config: Config) -> None:
        if (settings := config.mitigation) is None:
            return
        if settings.bgp:
            exabgp.library_folder()
        if settings.nftables:
            firewall.find_nft()
        if self._server and settings.socket != self._socket_setting:
            raise InputError("`mitigation.socket` cannot change in a reload: restart hhhd")

    def open(self, config: Config) -> None:
        assert config.mitigation is not None
        self._documents = Documents(self.daemon.store, "mitigation", version=1)
        self._socket_setting = config.mitigation.socket
        self._server = control.Server(self._socket_setting, "mitigation", self._answer)
        self._serving = self.daemon.tasks.spawn(self._server.serve())
        log.info("`hhhd mitigate` reaches this daemon at %s", self._server.path)

    def configure(self, config: Config) -> None:
        self._settings = config.mitigation
        if self._mitigator and self._settings:
            self._mitigator.configure(self._settings)
        elif self._mitigator:
            self._commit(State(), self._mitigator.farewell(Cause("reconfigured", "it is off")))
            self._stop()
        elif self.daemon.leading:
            self.lead(())

    def lead(self, alerts: Sequence[Event]) -> None:
        if self._settings and not self._mitigator:
            self._mitigator = Mitigator(
                self._settings,
                self._load(),
                incidents=self._incidents,
                commit=self._commit,
                spawn=self.daemon.tasks.spawn,
            )

    def observe(self, events: Sequence[Event]) -> None:
        if self._mitigator:
            self._mitigator.observe(events)

    def amend(self, snapshot: Snapshot) -> Snapshot:
        if not self._mitigator:
            return snapshot
        return replace(snapshot, mitigation=self._mitigator.as_json())

    async def step_down(self) -> None:
        # One of several leaves the word to the next leader.
        if self._mitigator and self.daemon.store.replica is None:
            self.daemon.announce([*self._mitigator.farewell(Cause("stopped", "hhhd is stopping"))])
        if tasks := self._stop():
            await asyncio.wait(tasks)

    async def close(self) -> None:
        if self._server:
            self._serving.cancel()
            self._server.close()

    def _stop(self) -> list[asyncio.Task[None]]:
        mitigator, self._mitigator = self._mitigator, None
        return mitigator.stop() if mitigator else []

    def _incidents(self) -> Iterator[Incident]:
        detection = self.daemon.detection
        for pipeline in detection.pipelines.values():
            for incident in pipeline.engine.incidents():
                # A source address can be forged, to have someone else's traffic dropped.
                if detection.sides[incident.detector] == "dst":
                    yield incident

    def _load(self) -> State:
        self._saved = None
        try:
            state: State = rebuild(State, self._documents.load().get(_KEY, {}))
        except UNREADABLE:
            log.warning("the saved mitigations cannot be read, so they are dropped")
            return State()
        return state

    def _commit(self, state: State, events: list[MitigationEvent]) -> None:
        if state != self._saved:
            self._saved = state
            self._documents.put(_KEY, to_saved(state))
        if events:
            self.daemon.announce([*events])

    async def _answer(self, request: control.Message, user: str) -> control.Message:
        if not (mitigator := self._mitigator):
            cause = "stands by: ask the leader" if self._settings else "has mitigation turned off"
            raise HhhdError(f"this daemon {cause}")
        events = mitigator.execute(request, user)
        await self.daemon.store.flushed()
        return mitigator.as_json() | {"done": [event.as_json() for event in events]}
