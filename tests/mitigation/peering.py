"""A real `Peer` and its ExaBGP in a thread of the test, without a daemon around them."""

import asyncio
import contextlib
import threading
from ipaddress import ip_address

from hhhd.flood import Mitigation
from hhhd.mitigation.bgp.peer import Peer
from hhhd.mitigation.settings import BgpSettings, MitigationSettings, PeerSettings, parse_rate
from hhhd.prefix import Prefix
from hhhd.signature import Rule
from tests.mitigation.routers import HHHD_AS
from tests.support.servers import wait_until

NETWORKS = Prefix.parse("198.18.0.0/16"), Prefix.parse("2001:db8::/32")


def mitigation(kind="flowspec", limit=None, **rule):
    return mitigation_of(Rule.from_json(rule), kind, limit and parse_rate(limit))


def mitigation_of(rule, kind="flowspec", limit=None):
    return Mitigation(kind, rule, 0, 2**62, limit=limit, outgoing=rule.dst is None)


class Peering:
    def __init__(self, router, **keys):
        local = None if router.link else ip_address(router.neighbor)
        peer = PeerSettings(ip_address(router.address), router.asn, router.port, local, **keys)
        bgp = BgpSettings(HHHD_AS, ip_address("192.0.2.10"), (peer,))
        self._settings = MitigationSettings(NETWORKS, "auto", bgp=bgp)
        self._host = router.link and router.link.hhhd
        self._thread = threading.Thread(target=self._run)
        self._ready = threading.Event()
        self._wanted = ()

    def __enter__(self):
        self._thread.start()
        self._ready.wait()
        return self

    def __exit__(self, *_):
        self._loop.call_soon_threadsafe(self._task.cancel)
        self._thread.join()

    def want(self, mitigations):
        self._wanted = list(mitigations)
        self._call(self._peer.want, self._wanted)

    def reload(self):
        self._call(self._peer.configure, self._settings)

    def status(self):
        return self._call(self._peer.as_json)

    def standings(self):
        return self._call(lambda: list(map(self._peer.standing, self._wanted)))

    def wait_for(self, *states):
        """Until the wanted mitigations stand so. With no states, until all are installed."""
        expected = list(states) or ["installed"] * len(self._wanted)
        wait_until(lambda: [each.state for each in self.standings()] == expected, self.standings)
        return self.standings()

    def _call(self, function, *arguments):
        async def call():
            return function(*arguments)

        return asyncio.run_coroutine_threadsafe(call(), self._loop).result()

    def _run(self):
        async def main():
            self._loop, self._task = asyncio.get_running_loop(), asyncio.current_task()
            bgp = self._settings.bgp
            self._peer = Peer(bgp, bgp.peers[0])
            self._peer.configure(self._settings)
            self._ready.set()
            await self._peer.run()

        with (
            self._host.entered() if self._host else contextlib.nullcontext(),
            contextlib.suppress(asyncio.CancelledError),
        ):
            asyncio.run(main())
