"""Real clients of nginx and nsd under floods, and the share of each kind of them that is served.

Web visitors come from a new address each time. Resolvers and the users of long connections are
there from the start.
"""

import asyncio
import contextlib
import itertools
import random
import socket
import struct
import time
from collections import defaultdict
from typing import NamedTuple

import pytest

from tests.defence.lab import SERVER, WEB, client
from tests.support.daemon import Daemon
from tests.support.needs import find_program, needs_programs
from tests.support.network import LINK, needs_network
from tests.support.servers import wait_until

DNS = 53
QUERY_SIZES = range(25, 45)
CALM, SETTLING, JUDGED = 8, 4, 4
"""In seconds."""

needs_services = [needs_network, needs_programs("nft", "nginx", "nsd"), pytest.mark.realtime]

_TIMEOUT = 0.9
"""Shorter than the wait before a SYN is sent again."""
_RESOLVERS, _LONG_CONNECTIONS, _VISITS_A_SECOND = 40, 10, 30
_REQUEST = b"GET / HTTP/1.1\r\nHost: example.test\r\n\r\n"
_QUESTION = b"\x07example\x04test\0\0\x06\0\x01"
_NGINX = """daemon off; master_process off; pid {folder}/nginx.pid; error_log stderr crit;
events {{ worker_connections 1000; }}
http {{ access_log off; keepalive_timeout 300; keepalive_requests 100000;
    server {{ listen {port} backlog=4096; listen [::]:{port} backlog=4096;
        return 200 "served"; }} }}
"""
_NSD = """server:
    ip-address: {address}
    username: ""
    database: ""
    pidfile: ""
    zonesdir: "{folder}"
    zonelistfile: "{folder}/zones"
    xfrdfile: "{folder}/xfrd"
    xfrdir: "{folder}"
    logfile: "{folder}/nsd.log"
    rrl-ratelimit: 0
remote-control:
    control-enable: no
zone:
    name: example.test
    zonefile: zone
"""
_ZONE = "example.test. 60 IN SOA ns.example.test. root.example.test. 1 60 60 60 60\n"


class Phase(NamedTuple):
    """It lasts until it has been judged. `floods` has the frames of each flood."""

    floods: tuple = ()
    flood_pps: int = 20_000
    visits_a_second: int = _VISITS_A_SECOND
    newcomers: int = 0
    """How many resolvers join."""


def start_servers(lab, version, folder):
    (folder / "nginx.conf").write_text(_NGINX.format(folder=folder, port=WEB))
    (folder / "nsd.conf").write_text(_NSD.format(folder=folder, address=SERVER[version]))
    (folder / "zone").write_text(_ZONE)
    lab.start(lab.server, find_program("nginx"), "-e", "stderr", "-c", folder / "nginx.conf")
    lab.start(lab.server, find_program("nsd"), "-d", "-c", folder / "nsd.conf")
    log = folder / "nsd.log"
    wait_until(lambda: log.exists() and "nsd started" in log.read_text(), "nsd")
    wait_until((folder / "nginx.pid").exists, "nginx")


def defending_daemon(lab, folder, *, floor="5kpps"):
    volume = {"by": "dst", "threshold": floor, "min_prefix": 24, "min_prefix6": 48}
    volume |= {"baseline": {"learn": f"{CALM // 2}s"}}
    config = {
        "capture": {"interfaces": [LINK], "direction": "in"},
        "detectors": {
            "dst": volume,
            "udp": volume | {"match": "udp"},
            "syn": volume | {"match": "syn", "threshold": "300pps"},
        },
        "mitigation": {
            "mode": "auto",
            "networks": ["198.18.0.0/24", "2001:db8::/48"],
            "nftables": {"stateful": True},
            "socket": str(folder / "control"),
        },
    }
    return Daemon(folder, config=config, host=lab.guard)


def play(lab, version, *phases):
    """Gives for each phase the share of each kind of client served, and of the floods let in."""
    with lab.outside.entered():
        return asyncio.run(_Clients(lab, version).play(phases))


def is_kept_up(shares):
    served = (share for kind, share in shares.items() if kind != "flood")
    return shares.get("flood", 0) <= 0.05 and min(served) >= 0.97


def assert_kept_up(daemon, phases):
    for event in daemon.events():
        if event["event"].startswith(("incident", "mitigation")):
            said = event.get("text") or (event["pps"], event.get("signature", {}).get("verdict"))
            print(event["time"][14:22], event["event"], event["detector"], said)
    print(*phases, sep="\n")
    assert all(map(is_kept_up, phases))


def actions(daemon):
    return {event["action"] for event in daemon.events("mitigation_announced")}


class _Clients:
    def __init__(self, lab, version):
        self._lab, self._version, self._random = lab, version, random.Random(0)
        self._addresses = (client(version, number) for number in itertools.count())
        self._visits_a_second = _VISITS_A_SECOND
        self._tally = defaultdict(list)
        """Whether each attempt that began in the present period was served, by kind of client."""
        self._tasks = set()

    async def play(self, phases):
        self._spawn(self._send_visitors())
        for _ in range(_RESOLVERS):
            self._spawn(self._resolve("resolvers"))
        for _ in range(_LONG_CONNECTIONS):
            self._spawn(self._stay_connected())
        await asyncio.sleep(CALM)
        return [await self._judge(phase) for phase in phases]

    async def _judge(self, phase):
        lab, pps, self._visits_a_second = self._lab, phase.flood_pps, phase.visits_a_second
        for _ in range(phase.newcomers):
            self._spawn(self._resolve("newcomers"))
        senders = [await asyncio.to_thread(lab.send, each, rate=pps) for each in phase.floods]
        await asyncio.sleep(SETTLING)
        before, began = await asyncio.to_thread(lab.arrivals), time.monotonic()
        tally = self._tally = defaultdict(list)
        await asyncio.sleep(JUDGED)
        self._tally = defaultdict(list)
        arrived = await asyncio.to_thread(lab.arrivals) - before
        sent = len(senders) * pps * (time.monotonic() - began)
        await asyncio.sleep(_TIMEOUT)
        for sender in senders:
            sender.stop()
        shares = {kind: sum(served) / len(served) for kind, served in tally.items()}
        return shares | ({"flood": arrived / sent} if sent else {})

    def _spawn(self, coroutine):
        self._tasks.add(task := asyncio.create_task(coroutine))
        task.add_done_callback(self._tasks.discard)

    async def _attempt(self, kind, exchange, *arguments):
        outcomes = self._tally[kind]
        outcomes.append(False)
        position = len(outcomes) - 1
        with contextlib.suppress(OSError, EOFError):
            async with asyncio.timeout(_TIMEOUT):
                await exchange(*arguments)
            outcomes[position] = True

    def _connect(self):
        source = next(self._addresses), 0
        return asyncio.open_connection(SERVER[self._version], WEB, local_addr=source)

    async def _send_visitors(self):
        due = time.monotonic()
        while True:
            self._spawn(self._attempt("visitors", self._visit))
            due += 1 / self._visits_a_second
            await asyncio.sleep(due - time.monotonic())

    async def _visit(self):
        reader, writer = await self._connect()
        with contextlib.closing(writer):
            await _fetch(reader, writer)

    async def _stay_connected(self):
        reader, writer = await self._connect()
        with contextlib.closing(writer):
            while True:
                await self._attempt("connected", _fetch, reader, writer)
                await asyncio.sleep(self._random.uniform(0.5, 1.5))

    async def _resolve(self, kind):
        loop = asyncio.get_running_loop()

        async def look_up(resolver, number):
            query = struct.pack("!HxxH6x", number, 1) + _QUESTION
            await loop.sock_sendall(resolver, query)
            while (await loop.sock_recv(resolver, 512))[:2] != query[:2]:
                pass

        family = socket.AF_INET if self._version == 4 else socket.AF_INET6
        with socket.socket(family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as resolver:
            resolver.bind((next(self._addresses), 0))
            resolver.connect((SERVER[self._version], DNS))
            for number in itertools.count():
                await asyncio.sleep(self._random.uniform(0.05, 0.15))
                await self._attempt(kind, look_up, resolver, number)


async def _fetch(reader, writer):
    writer.write(_REQUEST)
    await reader.readuntil(b"served")
