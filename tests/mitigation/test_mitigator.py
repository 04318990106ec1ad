"""The mitigator with its real firewall, and a stand-in for the kernel's table."""

import asyncio
import contextlib
from dataclasses import replace

import pytest

from hhhd.clock import steady_time
from hhhd.counting import SECOND
from hhhd.detect.incidents.events import IncidentEvent
from hhhd.flood import Floods, Mitigation
from hhhd.mitigation import mitigator
from hhhd.mitigation.guards import Cause
from hhhd.mitigation.mitigator import Mitigator
from hhhd.mitigation.nftables import firewall
from hhhd.mitigation.nftables.table import LoadResult
from hhhd.mitigation.policy import PolicyState
from hhhd.mitigation.settings import NftablesSettings
from tests.defence.test_escalation import BOTH, VICTIM, plan
from tests.mitigation.floods import SIDES, incident, prefixes, settings, signature
from tests.support.servers import DEADLINE

PLAN = plan()


class WillingTable:
    is_empty, warning = False, ""

    def __init__(self, program):
        pass

    def update(self, wanted, devices, now):
        return dict.fromkeys(wanted, LoadResult("installed", "", 0, 0))

    def clear(self):
        pass


@pytest.fixture(autouse=True)
def without_kernel_or_timers(monkeypatch):
    monkeypatch.setattr(firewall, "find_nft", lambda: "")
    monkeypatch.setattr(firewall, "KernelTable", WillingTable)
    monkeypatch.setattr(firewall.Firewall, "_pause", lambda _: None)
    monkeypatch.setattr(mitigator, "_STEP_SECONDS", None)


class Daemon:
    """It has one flood, which has a plan of two defences and is heavy whenever it is measured."""

    def __init__(self, *restored, **keys):
        self.steps, self.events, self._table = 0, [], Floods()
        seen = incident(VICTIM, signature=signature(ports=[]), defences=(PLAN,))
        self._table.configure(SIDES, steady_time())
        self._table.observe([IncidentEvent("incident_opened", steady_time(), seen)])
        self.mitigator = Mitigator(
            settings(bgp=None, nftables=NftablesSettings(stateful=True), **keys),
            PolicyState(restored),
            floods=self._measured,
            interfaces=tuple,
            commit=self._commit,
            spawn=asyncio.create_task,
        )

    def _measured(self):
        self.steps += 1
        (flood,) = self._table.open.values()
        return [replace(flood, sightings=(replace(flood.sightings[0], heavy_at=steady_time()),))]

    def _commit(self, state, report, events):
        self._table.set_rules(report, steady_time())
        self.events += [(event.event, event.reason) for event in events]


@contextlib.asynccontextmanager
async def defending(*restored, **keys):
    daemon = Daemon(*restored, **keys)
    try:
        async with asyncio.timeout(DEADLINE):
            while not any(each.is_installed for each in daemon.mitigator.statuses()):
                await asyncio.sleep(0.01)
        yield daemon
    finally:
        await asyncio.wait(daemon.mitigator.stop())


def test_a_standing_defence_does_not_make_it_spin():
    async def main():
        async with defending() as daemon:
            await asyncio.sleep(0.3)
            assert daemon.steps <= 4

    asyncio.run(main())


def test_every_step_of_a_defence_outlasts_a_restart():
    now = steady_time()
    times = {"since": now - 60 * SECOND, "expires": now + 600 * SECOND, "hold": 30 * SECOND}
    restored = [
        Mitigation(s.kind, PLAN.rule, defence=s.defence, shares=s.shares, incident="a", **times)
        for s in PLAN.steps
    ]

    async def main():
        async with defending(*restored) as daemon:
            assert daemon.events == [("mitigation_announced", "restored")] * 2
            assert [each.mitigation.kind for each in daemon.mitigator.statuses()] == BOTH

    asyncio.run(main())


def test_the_last_word_on_a_rule_names_its_exceptions():
    async def main():
        async with defending(trusted=prefixes("203.0.113.0/24")) as daemon:
            (event,) = daemon.mitigator.farewell(Cause("stopped", ""))
            assert event.details["rule"]["filter"].endswith("not src net 203.0.113.0/24")

    asyncio.run(main())
