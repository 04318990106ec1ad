"""With the shipped config and `mode: auto`, real programs lose nothing and a reflection is dropped.

The server counts the clients' packets before and after hhhd's rules, so one lost packet shows.
"""

import contextlib
import ipaddress
import json
import random
import subprocess
import time
import uuid

import dpkt
import pytest

from tests.support.daemon import Daemon
from tests.support.needs import PROJECT, find_program, needs_programs
from tests.support.network import LINK, MAC_ADDRESSES, OWNED, Network, needs_network

pytestmark = [
    needs_network,
    needs_programs("nft", "iperf3", "wireguard-go", "wg", "nginx", "wrk", "nsd", "dnsperf"),
]

SERVER, CLIENT, CLIENTS = "198.18.0.1", "198.18.255.1", "198.18.255.0/24"
LEARNING, ALONE, FLOODED = 8, 5, 5
"""The seconds of usual traffic, of the surge, and of the surge with a flood."""
SECONDS = ALONE + FLOODED + 1
FLOOD_PPS = 20_000

COUNTERS = f"""
table netdev watch {{
    counter sent {{}}
    chain early {{
        type filter hook ingress device {LINK} priority -10000
        ip saddr {CLIENTS} counter name sent
    }}
}}
table ip watch {{
    counter arrived {{}}
    counter flood {{}}
    chain late {{
        type filter hook input priority 10000
        iif {LINK} ip saddr {CLIENTS} counter name arrived accept
        iif {LINK} counter name flood drop
    }}
}}
"""
_ADDRESSES = ", ".join(f"{n} : 198.18.255.{n + 1}" for n in range(250))
MANY_CLIENTS = f"""
table ip crowd {{
    chain out {{
        type nat hook postrouting priority 100
        tcp dport 80 snat to numgen inc mod 250 map {{ {_ADDRESSES} }}
    }}
}}
"""
NGINX = """
daemon off; master_process off; pid {0}/nginx.pid; error_log {0}/nginx.log;
events {{ worker_connections 1024; }}
http {{ access_log off; server {{ listen 80; return 200 "hello"; }} }}
"""
NSD = """
server:
    ip-address: {1}
    username: ""
    zonesdir: {0}
    zonelistfile: {0}/zone.list
    xfrdfile: ""
    xfrdir: {0}
    database: ""
    logfile: {0}/nsd.log
    pidfile: ""
    rrl-ratelimit: 0
remote-control:
    control-enable: no
zone:
    name: test
    zonefile: test.zone
"""
ZONE = "test. 60 SOA ns.test. admin.test. 1 60 60 60 60\n*.test. 60 A 192.0.2.1\n"


class Site:
    """A server, and one other host that is its clients and its resolver."""

    def __init__(self, stack, folder):
        self._stack, self.folder = stack, folder
        self.network = stack.enter_context(Network())
        self.server, self.client = self.network.receiver, self.network.sender
        for prefix in OWNED:
            self.server.ip(f"route delete local {prefix} dev lo")
        self.server.ip(f"link set {LINK} address 02:00:00:00:00:02")
        self.server.ip(f"address add {SERVER}/16 dev {LINK}")
        self.client.ip(f"address add {CLIENT}/16 dev {LINK}")
        self.client.ip(f"route add local {CLIENTS} dev lo")
        self.run(self.server, "nft -f -", COUNTERS)

    def run(self, host, line, stdin=None):
        program, *words = line.split()
        command = host.command(find_program(program), *words)
        return subprocess.run(command, input=stdin, check=True, stdout=-1, text=True).stdout

    def start(self, host, line):
        program, *words = line.split()
        command = host.command(find_program(program), *words)
        process = self._stack.enter_context(subprocess.Popen(command, stdout=subprocess.DEVNULL))
        self._stack.callback(process.terminate)
        return process

    def write(self, name, text):
        (path := self.folder / name).write_text(text)
        return path

    def look_up(self, rate, seconds):
        queries = self.write("queries", "www.test A\n")
        line = f"dnsperf -s {CLIENT} -d {queries} -c 20 -Q {rate} -l {seconds}"
        return self.start(self.server, line)

    def counters(self):
        listing = json.loads(self.run(self.server, "nft -j list counters"))["nftables"]
        counters = [each["counter"] for each in listing if "counter" in each]
        return {each["name"]: each["packets"] for each in counters if each["table"] == "watch"}


def iperf(site, options, address=SERVER):
    site.start(site.server, "iperf3 -s")
    return lambda: site.start(site.client, f"iperf3 -c {address} -t {SECONDS} {options}")


def wireguard(site):
    keys = [site.run(site.server, "wg genkey") for _ in range(2)]
    for end, (host, peer) in enumerate([(site.server, CLIENT), (site.client, SERVER)]):
        name = f"wg{uuid.uuid4().hex[:8]}"
        site.start(host, f"wireguard-go -f {name}")
        time.sleep(1)
        key, other = site.write(name, keys[end]), site.run(host, "wg pubkey", keys[1 - end])
        peer = f"peer {other} endpoint {peer}:51820 allowed-ips 198.19.0.0/24"
        site.run(host, f"wg set {name} listen-port 51820 private-key {key} {peer}")
        host.ip(f"address add 198.19.0.{end + 1}/24 dev {name}")
        host.ip(f"link set {name} up")
    return iperf(site, "-b 250M", "198.19.0.1")


def crowd(site):
    site.start(
        site.server, f"nginx -e stderr -c {site.write('nginx.conf', NGINX.format(site.folder))}"
    )
    site.run(site.client, "nft -f -", MANY_CLIENTS)
    script = site.write("close.lua", 'wrk.headers["Connection"] = "close"')
    return lambda: site.start(site.client, f"wrk -t1 -c100 -d{SECONDS} -s {script} http://{SERVER}")


SURGES = {
    "TCP iperf3": lambda site: iperf(site, "-b 3G"),
    "UDP iperf3": lambda site: iperf(site, "-u -b 200M -l 1000"),
    "WireGuard": wireguard,
    "a crowd at nginx": crowd,
    "lookups": lambda site: lambda: site.look_up(6000, SECONDS),
}
"""Each sets its servers up, and gives the function that starts the surge."""


def reflection():
    """DNS answers, since a rule against those is the likeliest to do harm."""
    draw, frames = random.Random(1), []
    for _ in range(20_000):
        size = draw.randrange(60, 1400)
        udp = dpkt.udp.UDP(sport=53, dport=draw.randrange(1024, 65536), ulen=8 + size)
        udp.data = bytes(size)
        source = bytes([198, 18, draw.randrange(64, 128), draw.randrange(1, 255)])
        packet = dpkt.ip.IP(src=source, dst=ipaddress.ip_address(SERVER).packed, p=17, data=udp)
        frames.append(MAC_ADDRESSES + b"\x08\x00" + bytes(packet))
    return frames


def shipped_config(folder):
    text = (PROJECT / "config" / "hhhd.yaml").read_text()
    mitigation = f"mode: auto, networks: [198.18.0.0/15], nftables: true, socket: {folder}/s"
    text = text.replace("baseline: true", f"baseline: {{learn: {LEARNING - 2}s}}")
    return f"{text}\nmitigation: {{{mitigation}}}\n"


@pytest.mark.parametrize("surge", SURGES)
def test_a_surge_loses_nothing_and_a_reflection_beside_it_is_dropped(surge, tmp_path_factory):
    folder, frames = tmp_path_factory.mktemp("site"), reflection()
    with contextlib.ExitStack() as stack:
        site = Site(stack, folder)
        site.write("test.zone", ZONE)
        site.start(site.client, f"nsd -d -c {site.write('nsd.conf', NSD.format(folder, CLIENT))}")
        begin = SURGES[surge](site)
        config = shipped_config(folder)
        daemon = stack.enter_context(Daemon(folder, config=config, host=site.server))
        site.look_up(100, LEARNING).wait()

        program = begin()
        time.sleep(ALONE)
        verdicts = [event["verdict"] for event in daemon.events() if "verdict" in event]
        assert verdicts, "the surge was too light to be judged"
        assert not [each for each in verdicts if each["kind"] == "hostile"]
        assert not daemon.events("mitigation_announced")

        flood = site.network.send(frames, rate=FLOOD_PPS, seconds=FLOODED)
        sent = flood.wait().packets
        assert program.wait(SECONDS) == 0
        time.sleep(0.5)
        counters = site.counters()
        rules = [event["text"] for event in daemon.events("mitigation_announced")]
        let_in = counters["flood"] / sent * FLOODED
        print(verdicts[-1], *rules, counters, f"{let_in:.2f} s of the flood got in", sep="\n")
        assert counters["arrived"] == counters["sent"]
        assert let_in < FLOODED / 2
