"""Debian's BIRD, gobgpd and FRR as peers that wait for hhhd to connect.

A router listens on loopback, unless it is given a `Link` on which it is directly connected.
"""

import contextlib
import json
import re
import socket
import subprocess
from pathlib import Path
from typing import NamedTuple

from tests.support.needs import needs_programs
from tests.support.network import LINK, Host, Network
from tests.support.servers import _Process, command_in, free_port, wait_until

HHHD_AS = 65000
FAMILIES = ("flow4", "flow6", "ipv4", "ipv6")
_GOBGP_NAMES = {
    "flow4": "ipv4-flowspec",
    "flow6": "ipv6-flowspec",
    "ipv4": "ipv4-unicast",
    "ipv6": "ipv6-unicast",
}
_FRR_NAMES = {family: name.replace("-", " ") for family, name in _GOBGP_NAMES.items()}
_BGPD, _ZEBRA = "/usr/lib/frr/bgpd", "/usr/lib/frr/zebra"

needs_routers = needs_programs("bird", "birdc", "gobgpd", "gobgp", _BGPD, _ZEBRA)


class Link(NamedTuple):
    router: Host
    hhhd: Host

    ROUTER, ROUTER6 = "198.19.0.1", "fd00:179::1"
    HHHD, HHHD6 = "198.19.0.2", "fd00:179::2"


@contextlib.contextmanager
def direct_link():
    with Network() as network:
        link = Link(network.sender, network.receiver)
        addresses = (link.ROUTER, link.ROUTER6), (link.HHHD, link.HHHD6)
        for host, (address, address6) in zip(link, addresses, strict=True):
            with host.entered():
                for name in "lo", LINK:
                    Path(f"/proc/sys/net/ipv6/conf/{name}/disable_ipv6").write_text("0")
            host.ip(f"address add {address}/24 dev {LINK}")
            host.ip(f"address add {address6}/64 dev {LINK} nodad")
        for discard in "192.0.2.1", "100::1":
            link.router.ip(f"route add blackhole {discard}")
        yield link


class _Router(_Process):
    def __init__(self, folder, asn=HHHD_AS, password=None, families=FAMILIES, host=None, link=None):
        host = link.router if link else host
        super().__init__(folder, host and host.name)
        self.asn, self.password, self.families, self.link = asn, password, families, link
        self.address, self.neighbor = (
            (link.ROUTER, link.HHHD) if link else ("127.0.0.1", "127.0.0.2")
        )
        self.port = free_port()
        self.name = f"{self.address}:{self.port}"

    def peer(self, **more):
        """Its entry in `mitigation.bgp.peers`."""
        password = {"password": self.password} if self.password else {}
        local = {} if self.link else {"local_address": self.neighbor}
        return (
            {"address": self.address, "port": self.port, "as": self.asn} | local | password | more
        )

    def wait_for(self, count, **options):
        """Until it has exactly this many routes, which it gives as text."""
        wait_until(lambda: len(self.routes()) == count, lambda: str(self.routes()), **options)
        return self.routes()

    def _ask(self, program, *arguments):
        command = command_in(self.namespace, program, *arguments)
        return subprocess.run(command, capture_output=True, text=True, cwd=self.folder).stdout


class Bird(_Router):
    def start(self):
        self._write_config("all")
        self._spawn("bird", "-f", "-c", self.folder / "bird.conf", "-s", self.folder / "ctl")
        self.wait_for_log("Started")

    def change_import(self, policy):
        """BIRD keeps no rejected route, so it asks the peer to send them all again."""
        self._write_config(policy)
        self._ask("birdc", "-s", "ctl", "configure")

    def routes(self):
        listing = self._ask("birdc", "-s", "ctl", "show route table all all")
        entries = re.findall(r"^(?:flow[46] |[\da-f:.]+/\d+).*(?:\n\t.*)*", listing, re.MULTILINE)
        return [" ".join(entry.split()) for entry in entries]

    def _write_config(self, policy):
        channels = " ".join(
            f"{family} {{ table t{family}; import {policy}; export none; }};"
            for family in self.families
        )
        password = f'password "{self.password}";' if self.password else ""
        (self.folder / "bird.conf").write_text(f"""
            router id 192.0.2.2;
            log stderr all;
            {" ".join(f"{family} table t{family};" for family in FAMILIES)}
            protocol device {{}}
            protocol bgp hhhd {{
                local {self.address} port {self.port} as {self.asn};
                neighbor {self.neighbor} as {HHHD_AS};
                strict bind; passive; {"" if self.link else "multihop;"}
                debug {{ routes }};
                {password} {channels}
            }}
        """)


class Gobgpd(_Router):
    def start(self):
        self._api = free_port()
        speaker = {"as": self.asn, "router-id": "192.0.2.3", "port": self.port}
        neighbor = {
            "config": {"neighbor-address": self.neighbor, "peer-as": HHHD_AS},
            "transport": {"config": {"passive-mode": True}},
            "timers": {"config": {"idle-hold-time-after-reset": 1}},
            "afi-safis": [{"config": {"afi-safi-name": _GOBGP_NAMES[f]}} for f in self.families],
        }
        config = {
            "global": {"config": speaker | {"local-address-list": [self.address]}},
            "neighbors": [neighbor],
        }
        (self.folder / "gobgpd.json").write_text(json.dumps(config))
        options = ["--api-hosts", f"127.0.0.1:{self._api}", "--pprof-disable"]
        self._spawn("gobgpd", "-t", "json", "-f", self.folder / "gobgpd.json", *options)
        self.wait_for_log("Add a peer configuration")

    def routes(self):
        rib = ["-u", "127.0.0.1", "-p", self._api, "global", "rib", "-a"]
        families = (_GOBGP_NAMES[family].removesuffix("-unicast") for family in self.families)
        lines = "".join(self._ask("gobgp", *rib, family) for family in families)
        return [" ".join(line.split()) for line in lines.splitlines() if line.startswith("*")]


class Frr(_Router):
    """On a link it also runs zebra, without which bgpd would take any next hop."""

    _zebra = None

    def start(self):
        neighbor = f"neighbor {self.neighbor}"
        lines = [f"router bgp {self.asn}", "bgp router-id 192.0.2.4", "no bgp ebgp-requires-policy"]
        lines += [f"{neighbor} remote-as {HHHD_AS}", f"{neighbor} passive"]
        for family in self.families:
            lines += [f"address-family {_FRR_NAMES[family]}", f"{neighbor} activate", "exit"]
        (self.folder / "bgpd.conf").write_text("\n".join([*lines, ""]))
        if self.link:
            (self.folder / "zebra.conf").touch()
            command = command_in(self.namespace, _ZEBRA, *self._options("zebra"))
            with open(self.folder / "zebra.log", "w") as log:
                self._zebra = subprocess.Popen(command, stdout=log, stderr=log)
            wait_until((self.folder / "zebra.vty").exists, "zebra")
        place = ["-l", self.address, "-p", self.port, *([] if self.link else ["--no_zebra"])]
        self._spawn(_BGPD, *self._options("bgpd"), *place)
        wait_until((self.folder / "bgpd.vty").exists, lambda: self.log)

    def kill(self):
        super().kill()
        if self._zebra:
            self._zebra.kill()
            self._zebra.wait()

    @property
    def resets(self):
        return json.loads(self._vty("show bgp neighbors json"))[self.neighbor]["connectionsDropped"]

    def routes(self):
        """The unicast routes that it can use, and all the FlowSpec routes that it holds."""
        found = []
        for family in self.families:
            if family.startswith("flow"):
                listing = self._vty(f"show bgp {_FRR_NAMES[family]} detail")
                found += [" ".join(each.split()) for each in listing.split("flowspec entry")[1:]]
            else:
                table = json.loads(self._vty(f"show bgp {_FRR_NAMES[family]} json")).get(
                    "routes", {}
                )
                usable = ((prefix, path) for prefix, (path,) in table.items() if path.get("valid"))
                found += [f"{prefix} {path['nexthops'][0]['ip']}" for prefix, path in usable]
        return found

    def _options(self, daemon):
        files = ["-f", self.folder / f"{daemon}.conf", "-i", self.folder / f"{daemon}.pid"]
        sockets = ["--vty_socket", self.folder, "-z", self.folder / "zserv", "-P", 0]
        return [*files, *sockets, "-u", "root", "-g", "frrvty", "--log", "stdout"]

    def _vty(self, command):
        with socket.socket(socket.AF_UNIX) as vty:
            vty.connect(str(self.folder / "bgpd.vty"))
            vty.sendall(command.encode() + b"\0")
            reply = b""
            # Three zero bytes and a status end each reply.
            while reply[-4:-1] != b"\0\0\0" and (data := vty.recv(65536)):
                reply += data
        return reply[:-4].decode()
