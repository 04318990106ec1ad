"""The policy and its targets, for as long as the daemon leads."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable, Coroutine, Iterable, Mapping
from typing import Any, get_args

from hhhd.detect.events import Event, rfc3339
from hhhd.detect.incidents.events import Incident
from hhhd.export.offlimits import own_addresses
from hhhd.flood.mitigation import Mitigation
from hhhd.mitigation import commands
from hhhd.mitigation.bgp import exabgp
from hhhd.mitigation.bgp.peer import Peer
from hhhd.mitigation.events import MitigationEvent, event_of, mitigation_json
from hhhd.mitigation.guards import Cause, Guard, Guards
from hhhd.mitigation.nftables.firewall import Firewall
from hhhd.mitigation.policy import Decision, DecisionKind, Flood, Policy, State
from hhhd.mitigation.settings import MitigationSettings
from hhhd.mitigation.target import Target
from hhhd.prefix import Prefix

_STEP_SECONDS = 1.0
_REST = 20
"""For each second of work, so that no number of floods takes the loop from detection."""

Spawn = Callable[[Coroutine[Any, Any, None]], asyncio.Task[None]]

log = logging.getLogger(__name__)


class Mitigator:
    def __init__(
        self,
        settings: MitigationSettings,
        state: State,
        *,
        incidents: Callable[[], Iterable[Incident]],
        commit: Callable[[State, list[MitigationEvent]], None],
        spawn: Spawn,
    ) -> None:
        """`incidents` gives those open now, by destination. `commit` saves and publishes."""
        self._incidents, self._commit, self._spawn = incidents, commit, spawn
        self._epoch = time.time_ns() - time.monotonic_ns()
        self._own: frozenset[Prefix] = frozenset()
        self._policy = Policy(self._guards(settings), state, self._now())
        self._targets: dict[str, tuple[Target, asyncio.Task[None]]] = {}
        self._floods: dict[str, Flood] = {}
        self._heard: set[tuple[str, Prefix]] = set()
        self._sent: list[Mitigation] | None = None
        self._events = dict.fromkeys(get_args(DecisionKind), 0)
        self._refusals = dict.fromkeys(get_args(Guard), 0)
        self._wake = asyncio.Event()
        self._set_up_targets(settings)
        self._task = spawn(self._run())

    def configure(self, settings: MitigationSettings) -> None:
        self._policy.configure(self._guards(settings), self._now())
        self._set_up_targets(settings)
        self._send()
        self._wake.set()

    def observe(self, events: Iterable[Event]) -> None:
        """Detection waits for this, so the work is left to the next step."""
        for event in events:
            if event.event in ("detected", "updated"):
                self._heard.add((event.detector, event.prefix))
            elif event.event.startswith("incident_"):
                self._wake.set()

    def execute(self, request: Mapping[str, Any], user: str) -> list[MitigationEvent]:
        try:
            commands.execute(self._policy, request, user, self._now())
        finally:
            events = self._act()
            self._wake.set()
        return events

    def farewell(self, cause: Cause) -> list[MitigationEvent]:
        """What to tell of the rules that `stop` takes away."""
        mitigations = self._policy.active.values()
        return [self._event(Decision("withdrawn", mitigation, cause)) for mitigation in mitigations]

    def stop(self) -> list[asyncio.Task[None]]:
        """The routes go at the next turn of the loop. Gives the tasks that are ending."""
        tasks = [self._task, *(task for _, task in self._targets.values())]
        return [task for task in tasks if task.cancel()]

    def as_json(self) -> dict[str, Any]:
        policy = self._policy
        states = {"active": policy.active, "proposed": policy.proposed}
        return {
            "mode": policy.guards.settings.mode,
            "paused": [
                {"prefix": str(prefix), "until": rfc3339(until)}
                for prefix, until in policy.pauses.items()
            ],
            "rules": [
                {
                    "state": state,
                    **mitigation_json(mitigation),
                    "commands": self._commands(mitigation),
                }
                for state, mitigations in states.items()
                for mitigation in mitigations.values()
            ],
            "targets": [target.as_json() for target, _ in self._targets.values()],
            "events": dict(self._events),
            "refusals": dict(self._refusals),
        }

    def _now(self) -> int:
        """Unix time that does not step."""
        return time.monotonic_ns() + self._epoch

    def _guards(self, settings: MitigationSettings) -> Guards:
        try:
            self._own = own_addresses()
        except OSError as error:
            log.warning("cannot list this host's addresses, to spare them: %s", error)
        peers = {Prefix.parse(str(peer.address)) for peer in settings.peers}
        return Guards(settings, self._own | peers)

    def _set_up_targets(self, settings: MitigationSettings) -> None:
        """One whose session is the same under the new settings goes on undisturbed."""
        wanted: dict[str, Target] = {}
        if bgp := settings.bgp:
            wanted |= {exabgp.configuration(bgp, peer): Peer(bgp, peer) for peer in bgp.peers}
        if settings.nftables:
            wanted["nftables"] = Firewall(self._now)
        old, self._targets, self._sent = self._targets, {}, None
        for key in old.keys() - wanted.keys():
            old[key][1].cancel()
        for key, target in wanted.items():
            self._targets[key] = old.get(key) or (target, self._spawn(target.run()))
            self._targets[key][0].configure(settings)

    async def _run(self) -> None:
        while True:
            began = time.thread_time()
            self._step()
            await asyncio.sleep(_REST * (time.thread_time() - began))
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_STEP_SECONDS):
                    await self._wake.wait()
            self._wake.clear()

    def _step(self) -> None:
        policy, now = self._policy, self._now()
        self._floods = {each.id: self._flood(each, now) for each in self._incidents()}
        self._heard.clear()
        if (guards := self._guards(policy.guards.settings)) != policy.guards:
            policy.configure(guards, now)
        policy.advance(self._floods.values(), now)
        self._act()

    def _flood(self, incident: Incident, now: int) -> Flood:
        known = self._floods.get(incident.id)
        members = ((incident.detector, prefix) for prefix in incident.prefixes)
        return Flood(incident, known.seen if known and self._heard.isdisjoint(members) else now)

    def _act(self) -> list[MitigationEvent]:
        decisions = self._policy.take_decisions()
        for kind, _, cause in decisions:
            self._events[kind] += 1
            if kind == "refused":
                self._refusals[cause.reason] += 1
        events = list(map(self._event, decisions))
        self._send()
        self._commit(self._policy.state, events)
        return events

    def _send(self) -> None:
        mitigations = [
            mitigation for mitigation in self._policy.active.values() if not mitigation.dry_run
        ]
        if mitigations != self._sent:
            self._sent = mitigations
            for target, _ in self._targets.values():
                target.want(mitigations)

    def _event(self, decision: Decision) -> MitigationEvent:
        subject = decision.subject
        lines = self._commands(subject) if isinstance(subject, Mitigation) else {}
        return event_of(decision, self._now(), lines)

    def _commands(self, mitigation: Mitigation) -> dict[str, list[str]]:
        return {target.name: target.commands(mitigation) for target, _ in self._targets.values()}
