"""Debian's BIRD and gobgpd as peers that wait for hhhd to connect."""

import json
import re
import subprocess

from tests.support.needs import needs_programs
from tests.support.servers import _Process, command_in, free_port, wait_until

HHHD_AS = 65000
HHHD_ADDRESS = "127.0.0.2"
FAMILIES = ("flow4", "flow6", "ipv4", "ipv6")
_GOBGP_NAMES = {
    "flow4": "ipv4-flowspec",
    "flow6": "ipv6-flowspec",
    "ipv4": "ipv4-unicast",
    "ipv6": "ipv6-unicast",
}

needs_routers = needs_programs("bird", "birdc", "gobgpd", "gobgp")


class _Router(_Process):
    def __init__(self, folder, asn=HHHD_AS, password=None, families=FAMILIES, host=None):
        super().__init__(folder, host and host.name)
        self.asn, self.password, self.families = asn, password, families
        self.port = free_port()
        self.name = f"127.0.0.1:{self.port}"

    def peer(self, **more):
        """Its entry in `mitigation.bgp.peers`."""
        password = {"password": self.password} if self.password else {}
        place = {"address": "127.0.0.1", "port": self.port, "local_address": HHHD_ADDRESS}
        return place | {"as": self.asn} | password | more

    def wait_for(self, count, **options):
        """Until it has exactly this many routes, which it gives as text."""
        wait_until(lambda: len(self.routes()) == count, lambda: str(self.routes()), **options)
        return self.routes()

    def _ask(self, program, *arguments):
        command = command_in(self.namespace, program, *arguments)
        return subprocess.run(command, capture_output=True, text=True, cwd=self.folder).stdout


class Bird(_Router):
    def start(self):
        channels = " ".join(
            f"{family} {{ table t{family}; import all; export none; }};" for family in self.families
        )
        password = f'password "{self.password}";' if self.password else ""
        (self.folder / "bird.conf").write_text(f"""
            router id 192.0.2.2;
            log stderr all;
            {" ".join(f"{family} table t{family};" for family in FAMILIES)}
            protocol device {{}}
            protocol bgp hhhd {{
                local 127.0.0.1 port {self.port} as {self.asn};
                neighbor {HHHD_ADDRESS} as {HHHD_AS};
                strict bind; passive; multihop;
                debug {{ routes }};
                {password} {channels}
            }}
        """)
        self._spawn("bird", "-f", "-c", self.folder / "bird.conf", "-s", self.folder / "ctl")
        self.wait_for_log("Started")

    def routes(self):
        listing = self._ask("birdc", "-s", "ctl", "show route table all all")
        entries = re.findall(r"^(?:flow[46] |[\da-f:.]+/\d+).*(?:\n\t.*)*", listing, re.MULTILINE)
        return [" ".join(entry.split()) for entry in entries]


class Gobgpd(_Router):
    def start(self):
        self._api = free_port()
        speaker = {"as": self.asn, "router-id": "192.0.2.3", "port": self.port}
        neighbor = {
            "config": {"neighbor-address": HHHD_ADDRESS, "peer-as": HHHD_AS},
            "transport": {"config": {"passive-mode": True}},
            "timers": {"config": {"idle-hold-time-after-reset": 1}},
            "afi-safis": [{"config": {"afi-safi-name": _GOBGP_NAMES[f]}} for f in self.families],
        }
        config = {
            "global": {"config": speaker | {"local-address-list": ["127.0.0.1"]}},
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
