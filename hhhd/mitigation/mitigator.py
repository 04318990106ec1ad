"""The policy and its targets, for as long as the daemon leads."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable, Coroutine, Mapping, Sequence
from dataclasses import replace
from typing import Any, get_args

from hhhd.clock import steady_time
from hhhd.detect.events import rfc3339
from hhhd.export.offlimits import own_addresses
from hhhd.flood import Flood, Mitigation, MitigationReport, RuleStatus
from hhhd.mitigation import commands
from hhhd.mitigation.bgp import exabgp
from hhhd.mitigation.bgp.peer import Peer
from hhhd.mitigation.decisions import Decision, DecisionKind
from hhhd.mitigation.events import MitigationEvent, commands_of, event_of, mitigation_json
from hhhd.mitigation.guards import Cause, Guard, Guards
from hhhd.mitigation.nftables.firewall import Firewall
from hhhd.mitigation.policy import Policy, PolicyState
from hhhd.mitigation.settings import MitigationSettings
from hhhd.mitigation.target import Target, standings_of
from hhhd.prefix import Prefix

_STEP_SECONDS = 1.0
_REST = 20
"""It rests this many times as long as it works, so that floods cannot crowd out detection."""
_FREE_SECONDS = 0.01
"""A step that takes less than this earns no rest, which would only delay a rule."""

Spawn = Callable[[Coroutine[Any, Any, None]], asyncio.Task[None]]
Commit = Callable[[PolicyState, MitigationReport, list[MitigationEvent]], None]

log = logging.getLogger(__name__)


class Mitigator:
    def __init__(
        self,
        settings: MitigationSettings,
        state: PolicyState,
        *,
        floods: Callable[[], Sequence[Flood]],
        interfaces: Callable[[], Sequence[str]],
        commit: Commit,
        spawn: Spawn,
    ) -> None:
        """`floods` gives those that are open, freshly measured. `commit` saves and publishes."""
        self._interfaces = interfaces
        self._floods, self._commit, self._spawn = floods, commit, spawn
        self._policy = Policy(Guards(settings, _own_addresses(frozenset())), state, steady_time())
        self._running: dict[str, tuple[Target, asyncio.Task[None]]] = {}
        self._sent: list[Mitigation] | None = None
        self._events = dict.fromkeys(get_args(DecisionKind), 0)
        self._refusals = dict.fromkeys(get_args(Guard), 0)
        self._woken = asyncio.Event()
        self._set_up_targets(settings)
        self._task = spawn(self._run())

    def configure(self, settings: MitigationSettings) -> None:
        self._policy.configure(replace(self._policy.guards, settings=settings), steady_time())
        self._set_up_targets(settings)
        self._send(self._policy.statuses())
        self.wake()

    def wake(self) -> None:
        """Take a step soon. The caller does not wait for it."""
        self._woken.set()

    def execute(self, request: Mapping[str, Any], user: str) -> list[MitigationEvent]:
        try:
            self._follow_own_addresses()
            commands.execute(self._policy, request, user, steady_time())
        finally:
            events = self._act()
            self.wake()
        return events

    def farewell(self, cause: Cause) -> list[MitigationEvent]:
        """What to tell of the rules that `stop` takes away."""
        active = _active(self._policy.statuses())
        return [event_of(Decision("withdrawn", each, cause), steady_time()) for each in active]

    def stop(self) -> list[asyncio.Task[None]]:
        """The routes go at the next turn of the loop. Gives the tasks that are ending."""
        tasks = [self._task, *(task for _, task in self._running.values())]
        return [task for task in tasks if task.cancel()]

    def statuses(self) -> list[RuleStatus]:
        return self._with_standings(self._policy.statuses())

    def as_json(self) -> dict[str, Any]:
        policy = self._policy
        return {
            "mode": policy.guards.settings.mode,
            "paused": [
                {"prefix": str(prefix), "until": rfc3339(until)}
                for prefix, until in policy.pauses.items()
            ],
            "rules": [
                {
                    "state": status.state,
                    **mitigation_json(status.mitigation),
                    "why": status.reason,
                    "standings": [each._asdict() for each in status.standings],
                    "commands": commands_of(status.mitigation, self._targets),
                }
                for status in self.statuses()
            ],
            "targets": [target.as_json() for target in self._targets],
            "events": dict(self._events),
            "refusals": dict(self._refusals),
        }

    @property
    def _targets(self) -> list[Target]:
        return [target for target, _ in self._running.values()]

    def _set_up_targets(self, settings: MitigationSettings) -> None:
        """One whose session is the same under the new settings goes on undisturbed."""
        wanted: dict[str, Target] = {}
        if bgp := settings.bgp:
            wanted |= {exabgp.configuration(bgp, peer): Peer(bgp, peer) for peer in bgp.peers}
        if settings.nftables:
            wanted["nftables"] = Firewall(steady_time, self._interfaces)
        old, self._running, self._sent = self._running, {}, None
        for key in old.keys() - wanted.keys():
            old[key][1].cancel()
        for key, target in wanted.items():
            target.on_change = self.wake
            self._running[key] = old.get(key) or (target, self._spawn(target.run()))
            self._running[key][0].configure(settings)

    async def _run(self) -> None:
        # A step goes by the rules in each flood's record, and a restored record has none.
        self._act()
        while True:
            began = time.thread_time()
            self._woken.clear()
            floods = self._step()
            await asyncio.sleep(_REST * max(time.thread_time() - began - _FREE_SECONDS, 0))
            is_idle = self._policy.is_idle and not floods
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(None if is_idle else _STEP_SECONDS):
                    await self._woken.wait()

    def _step(self) -> Sequence[Flood]:
        floods = self._floods()
        self._follow_own_addresses()
        self._policy.advance(floods, steady_time())
        self._act()
        return floods

    def _follow_own_addresses(self) -> None:
        guards = self._policy.guards
        if (own := _own_addresses(guards.own)) != guards.own:
            self._policy.configure(replace(guards, own=own), steady_time())

    def _act(self) -> list[MitigationEvent]:
        statuses = self._policy.statuses()
        self._send(statuses)
        report = self._policy.report(self._with_standings(statuses))
        decisions = self._policy.take_decisions()
        for kind, _, cause in decisions:
            self._events[kind] += 1
            if kind == "refused":
                self._refusals[cause.reason] += 1
        events = [event_of(decision, steady_time(), self._targets) for decision in decisions]
        self._commit(self._policy.state, report, events)
        return events

    def _with_standings(self, statuses: Sequence[RuleStatus]) -> list[RuleStatus]:
        return [
            replace(status, standings=standings_of(status.mitigation, self._targets))
            if status.state == "active"
            else status
            for status in statuses
        ]

    def _send(self, statuses: Sequence[RuleStatus]) -> None:
        mitigations = [each for each in _active(statuses) if not each.dry_run]
        if mitigations != self._sent:
            self._sent = mitigations
            for target in self._targets:
                target.want(mitigations)


def _active(statuses: Sequence[RuleStatus]) -> list[Mitigation]:
    return [each.mitigation for each in statuses if each.state == "active"]


def _own_addresses(known: frozenset[Prefix]) -> frozenset[Prefix]:
    try:
        return own_addresses()
    except OSError as error:
        log.warning("cannot list this host's addresses, to spare them: %s", error)
        return known
