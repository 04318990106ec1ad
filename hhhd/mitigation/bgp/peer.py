"""One BGP peer: the state of its session, and which routes it has been sent.

Each peer has an ExaBGP process of its own, so a reload or a fault that concerns one peer leaves
the others alone.
"""

import asyncio
import logging
import time
from collections.abc import Collection, Sequence
from typing import Any

from hhhd.export.delivery.waiting import Backoff
from hhhd.export.offlimits import interface_addresses
from hhhd.flood.mitigation import Mitigation, Standing
from hhhd.mitigation.bgp import exabgp
from hhhd.mitigation.bgp.next_hops import NextHop, blackhole_next_hop
from hhhd.mitigation.bgp.resets import SETTLE_SECONDS, ResetFinder
from hhhd.mitigation.bgp.routes import Route, RoutePlan, plan_routes
from hhhd.mitigation.bgp.speaker import Execute, run_speaker
from hhhd.mitigation.settings import BgpSettings, MitigationSettings, PeerSettings
from hhhd.mitigation.target import Target

_CONNECT_SECONDS = 5
"""How long the first session may take before its absence is reported."""
_NO_SESSION = "no session: check the addresses, the port and any password"
_NOTIFICATIONS = {
    "(2,2)": "the two sides disagree on an AS number",
    "(2,3)": "a router id is not accepted",
    "(2,6)": "a hold time is not accepted",
    "(2,7)": "the two sides have no address family in common",
    "(3,": "a route is not accepted",
    "(4,": "the hold timer expired",
    "(6,1)": "too many routes",
    "(6,": "the session was closed on purpose",
}
_ABOUT_ROUTES = ("notification received (3,", "notification received (6,1)")

log = logging.getLogger(__name__)


class Peer(Target):
    kind = "bgp"

    def __init__(self, bgp: BgpSettings, settings: PeerSettings) -> None:
        super().__init__(settings.name)
        self._bgp, self._settings = bgp, settings
        self._next_hops = self._find_next_hops()
        self._needed: Collection[tuple[str, int]] = ()
        """The kinds of route and IP versions that the settings can lead to."""
        self._families: Collection[str] = ()
        """The address families of the last session."""
        self._mitigations: dict[str, Mitigation] = {}
        self._plan = RoutePlan()
        self._plan_inputs: object = None
        self._held: dict[str, Route] = {}
        """The routes that ExaBGP has, by NLRI. It sends them again whenever a session begins."""
        self._resets = ResetFinder()
        self._backoff = Backoff()

    def configure(self, settings: MitigationSettings) -> None:
        """A reload also gives another chance to the rules on which the peer has reset."""
        self._settings = next(peer for peer in settings.peers if peer.name == self.name)
        self._next_hops = self._find_next_hops()
        send = self._settings.send
        is_automatic = {"blackhole": settings.blackhole.above, "divert": settings.divert.above}
        kinds = [kind for kind in send if is_automatic.get(kind, True)] or send
        versions = {network.version for network in settings.networks}
        self._needed = [(kind, version) for kind in kinds for version in sorted(versions)]
        self._resets.refused.clear()
        self._reconsider()

    def want(self, mitigations: Sequence[Mitigation]) -> None:
        super().want(mitigations)
        self._reconsider()

    def commands(self, mitigation: Mitigation) -> list[str]:
        if mitigation.kind not in self._settings.send:
            return []
        plan = self._plan
        if not _are_alike(mitigation, self._mitigations.get(mitigation.id)) or not self.up:
            plan = plan_routes([mitigation], self._settings, self._next_hops)
        return [f"announce {route.text}" for route in plan.routes.get(mitigation.id, ())]

    def standing(self, mitigation: Mitigation) -> Standing | None:
        if mitigation.kind not in self._settings.send:
            return None
        if reason := self._why_left_out(mitigation):
            return Standing(self.name, self.kind, "refused", reason)
        if not self.up:
            return Standing(self.name, self.kind, "down", self.detail)
        if not self._is_sent(mitigation.id):
            is_suspect = self._resets.is_suspect(mitigation.id)
            reason = "it is held back while the cause of a reset is sought" if is_suspect else ""
            return Standing(self.name, self.kind, "pending", reason)
        is_blackhole = mitigation.kind == "blackhole"
        warning = self._next_hops[mitigation.prefix.version].warning if is_blackhole else ""
        return Standing(self.name, self.kind, "installed", warning)

    def as_json(self) -> dict[str, Any]:
        self.rules = sum(map(self._is_sent, self._mitigations)) if self.up else 0
        refused = sum(bool(self._why_left_out(each)) for each in self._mitigations.values())
        return super().as_json() | {"routes": len(self._held) if self.up else 0, "refused": refused}

    async def run(self) -> None:
        while True:
            try:
                await run_speaker(self._bgp, self._settings, self._drive, self._follow)
            except TimeoutError:
                self._fail("ExaBGP does not answer, so it is restarted")
            except (EOFError, ConnectionError):
                self._fail("ExaBGP has ended, so it is restarted")
            except (OSError, ValueError) as error:
                self._fail(f"cannot run ExaBGP: {error}")
            self._held = {}
            await self._backoff.pause()

    async def _drive(self, execute: Execute) -> None:
        deadline = time.monotonic() + _CONNECT_SECONDS
        while True:
            if self.up and self._resets.has_suspects:
                self._resets.advance(time.monotonic())
                self._replan()
                asyncio.get_running_loop().call_later(SETTLE_SECONDS / 4, self._changed.set)
            await self._send_changes(execute)
            if self.detail == "starting" and time.monotonic() > deadline:
                self._fail(_NO_SESSION)
            await self._change_or_renewal()

    async def _send_changes(self, execute: Execute) -> None:
        """New routes wait for a session, so that the time at which each was sent is known."""
        plan = self._plan
        wanted = {route.nlri: route for routes in plan.routes.values() for route in routes}
        fresh = [route for nlri, route in wanted.items() if self._held.get(nlri) != route]
        stale = [route for nlri, route in self._held.items() if nlri not in wanted]
        if not self.up:
            fresh, stale = [], stale + [self._held[r.nlri] for r in fresh if r.nlri in self._held]
        # An exception arrives before its rule and leaves after it, so spared packets always pass.
        fresh.sort(key=lambda route: not route.is_exception)
        stale.sort(key=lambda route: route.is_exception)
        self._resets.sent(plan.owners(fresh), time.monotonic())
        lines = [f"announce {r.text}" for r in fresh] + [f"withdraw {r.text}" for r in stale]
        understood = await execute(lines)
        for route in stale:
            del self._held[route.nlri]
        for route, is_taken in zip(fresh, understood, strict=False):
            if is_taken:
                self._held[route.nlri] = route
            else:
                self.failures += 1
                for owner in plan.owners([route]):
                    self._resets.refuse(owner, f"ExaBGP does not understand {route.text}")
        if not all(understood):
            self._reconsider()
        elif lines:
            self.on_change()

    def _follow(self, news: dict[str, Any]) -> None:
        if "negotiated" in news:
            self._families = news["negotiated"]["families"]
        elif news.get("state") == "up":
            self._backoff.reset()
            self._resets.session_began(time.monotonic())
            self._next_hops = self._find_next_hops()
            self._replan()
            self._report_up()
            self._changed.set()
        elif news.get("state") == "down":
            reason, was_up = self._why_down(news["reason"]), self.up
            is_about_routes = reason.startswith(_ABOUT_ROUTES)
            if was_up and (is_about_routes or not reason.startswith("notification")):
                held = filter(self._is_sent, self._mitigations)
                complaint = reason.replace(" received", "") if is_about_routes else None
                self._resets.session_ended(time.monotonic(), held, complaint)
            self._fail(reason)
            self._reconsider()

    def _reconsider(self) -> None:
        self._replan()
        if self.up:
            self._report_up()
        self._changed.set()

    def _replan(self) -> None:
        self._mitigations = {m.id: m for m in self._wanted if m.kind in self._settings.send}
        sendable = [
            mitigation
            for key, mitigation in self._mitigations.items()
            if exabgp.family(mitigation.kind, mitigation.prefix.version) in self._families
            and key not in self._resets.refused
            and not self._resets.is_suspect(key)
        ]
        inputs = list(map(_content, sendable)), self._settings, self._next_hops
        if inputs != self._plan_inputs:
            self._plan = plan_routes(sendable, self._settings, self._next_hops)
            self._plan_inputs = inputs

    def _is_sent(self, key: str) -> bool:
        routes = self._plan.routes.get(key)
        return routes is not None and all(self._held.get(route.nlri) == route for route in routes)

    def _why_left_out(self, mitigation: Mitigation) -> str | None:
        family = exabgp.family(mitigation.kind, mitigation.prefix.version)
        if self.up and family not in self._families:
            return f"the peer does not take {family} routes"
        key = mitigation.id
        return self._resets.refused.get(key) or self._plan.left_out.get(key)

    def _why_down(self, reason: str) -> str:
        if reason.startswith("notification"):
            hints = (hint for code, hint in _NOTIFICATIONS.items() if code in reason)
            return ": ".join([reason, *hints][:2])
        if self.up:
            return "the connection was lost"
        # A retry that fails says less than the first failure did.
        return self.detail if self.detail.startswith("notification") else _NO_SESSION

    def _report_up(self) -> None:
        """The detail of a working session says what will not get through it."""
        problems = []
        if missing := {exabgp.family(*each) for each in self._needed} - set(self._families):
            problems.append(f"the peer does not take {' or '.join(sorted(missing))} routes")
        problems += [self._next_hops[v].warning for kind, v in self._needed if kind == "blackhole"]
        reasons = self._resets.refused | self._plan.left_out
        if left_out := [key for key in self._mitigations if key in reasons]:
            first, *others = left_out
            problems.append(f"it is not sent `{self._mitigations[first]}`, since {reasons[first]}")
            problems.append(f"{len(left_out)} rules are left out in all" if others else "")
        detail = "; ".join(filter(None, problems))
        if (self.up, self.detail) != (True, detail):
            self._report(True, detail)

    def _find_next_hops(self) -> dict[int, NextHop]:
        try:
            own = list(interface_addresses())
        except OSError as error:
            own = []
            log.warning("cannot tell whether %s is directly connected: %s", self.name, error)
        local_as, peer = self._bgp.local_as, self._settings
        return {version: blackhole_next_hop(version, local_as, peer, own) for version in (4, 6)}


def _content(mitigation: Mitigation) -> object:
    """The part of a mitigation that its routes depend on."""
    return mitigation.kind, mitigation.rule, mitigation.limit


def _are_alike(one: Mitigation, other: Mitigation | None) -> bool:
    return other is not None and _content(one) == _content(other)
