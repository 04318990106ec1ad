"""A server, the outside world and the host that guards one from the other, in private namespaces.

    outside ── guard ── server       or, without a router:       outside ── guard and server

The outside owns every remote address. The even ones are clients. The odd ones are bots or forged,
and never answer. So no rule on a source prefix can tell them apart.
"""

import ipaddress
import random
import struct
import subprocess
from pathlib import Path

from tests.support.needs import find_program
from tests.support.network import LINK, MAC_ADDRESSES, OWNED, Host, Network

SERVER = {4: "198.18.0.80", 6: "2001:db8::80"}
REMOTE = {4: "198.19.0.0/16", 6: "2001:db8:c::/96"}
WEB, GAME = 8443, 27500
SYN, ACK, PSH = 0x02, 0x10, 0x08

_GUARD_INSIDE = {4: "198.18.0.1", 6: "2001:db8::1"}
_GUARD_OUTSIDE = {4: "198.18.1.1", 6: "2001:db8:1::1"}
_OUTSIDE = {4: "198.18.1.2", 6: "2001:db8:1::2"}
_LENGTH = {4: 24, 6: 64}
_SYN_OPTIONS = bytes.fromhex("020405b4 0402 080a0000000100000000 01 030307")
_TIMESTAMPS = bytes.fromhex("0101 080a0000000100000001")
_ODD = "ip {0} {1[4]} ip {0} & 0.0.0.1 != 0.0.0.0 {2}; ip6 {0} {1[6]} ip6 {0} & ::1 != :: {2};"
_SILENT = f"""table inet outside {{ chain input {{ type filter hook prerouting priority 0;
    {_ODD.format("daddr", REMOTE, "drop")} }}; }}"""
_ARRIVALS = f"""table inet arrivals {{ counter hostile {{}}
    chain input {{ type filter hook input priority 2000;
    {_ODD.format("saddr", REMOTE, "counter name hostile")} }}; }}"""


def client(version, number):
    network = ipaddress.ip_network(REMOTE[version])
    return str(network[_scattered(number, network.num_addresses)])


def _scattered(number, size):
    """An even number below a power of two. Successive ones are far apart."""
    return 2 * (1 + number) * 2654435761 % size


class Lab(Network):
    def __init__(self, *, has_router=True):
        super().__init__()
        self.outside, self.guard = self.sender, self.receiver
        self.server = Host(f"{self.guard.name}-server") if has_router else self.guard

    def __enter__(self):
        super().__enter__()
        try:
            self._wire()
        except BaseException:
            self.__exit__()
            raise
        return self

    def _wire(self):
        outside, guard, server = self.outside, self.guard, self.server
        guard_mac = MAC_ADDRESSES[:6].hex(":")
        _ip(guard, *(f"route delete local {each} dev lo" for each in OWNED))
        _ip(guard, f"link set {LINK} address {guard_mac}")
        if server is not guard:
            subprocess.run([find_program("ip"), "netns", "add", server.name], check=True)
            self.at_exit(subprocess.run, [find_program("ip"), "netns", "delete", server.name])
            _ip(guard, f"link add inside up type veth peer name {LINK} netns {server.name}")
            _ip(server, "link set lo up", f"link set {LINK} up")
        for host in outside, guard, server:
            links = [LINK, *["inside"] * (host is guard is not server)]
            sysctl(host, {f"ipv6/conf/{link}/accept_dad": 0 for link in links})
            sysctl(host, {"ipv6/conf/all/disable_ipv6": 0, "ipv6/ip_nonlocal_bind": 1})
        sysctl(guard, {"ipv4/ip_forward": 1, "ipv6/conf/all/forwarding": 1})
        for version in 4, 6:
            remote = REMOTE[version]
            _ip(
                outside,
                _address(_OUTSIDE, version),
                f"route add local {remote} dev lo",
                f"route add {SERVER[version]} via {_GUARD_OUTSIDE[version]}",
                f"neighbour add {_GUARD_OUTSIDE[version]} lladdr {guard_mac} dev {LINK}",
            )
            route = f"route add {remote} via {_OUTSIDE[version]}"
            _ip(guard, _address(_GUARD_OUTSIDE, version), route)
            _ip(server, _address(SERVER, version))
            if server is not guard:
                _ip(guard, _address(_GUARD_INSIDE, version, "inside"))
                _ip(server, f"route add {remote} via {_GUARD_INSIDE[version]}")
        nft(outside, _SILENT)
        nft(server, _ARRIVALS)

    def at_exit(self, function, *arguments):
        self._cleanup.callback(function, *arguments)

    def start(self, host, *command, **options):
        """Starts a program, which ends with the lab."""
        process = subprocess.Popen(host.command(*command), **options)
        self._cleanup.enter_context(process)
        self.at_exit(process.terminate)
        return process

    def bypass_guard(self, remote=REMOTE[4]):
        """Give the server a second link, by which its replies to this network skip the guard."""
        self.server.ip(f"link add bypass up type veth peer name bypass netns {self.outside.name}")
        _ip(self.outside, "link set bypass up", "address add 198.18.2.2/24 dev bypass")
        route = f"route replace {remote} via 198.18.2.2"
        _ip(self.server, "address add 198.18.2.1/24 dev bypass", route)

    def arrivals(self):
        """How many hostile packets have reached the server."""
        listing = nft(self.server, "list counter inet arrivals hostile")
        return int(listing.partition("packets ")[2].split()[0])


def nft(host, script):
    command = host.command(find_program("nft"), "--file", "-")
    return subprocess.run(
        command, input=script, check=True, stdout=subprocess.PIPE, text=True
    ).stdout


def sysctl(host, values):
    with host.entered():
        for name, value in values.items():
            Path("/proc/sys/net", name).write_text(str(value))


def tracked_connections(host):
    with host.entered():
        return int(Path("/proc/sys/net/netfilter/nf_conntrack_count").read_text())


def _ip(host, *lines):
    command = [find_program("ip"), "-n", host.name, "-batch", "-"]
    subprocess.run(command, input="\n".join(lines), check=True, text=True)


def _address(addresses, version, link=LINK):
    nodad = " nodad" if version == 6 else ""
    return f"address add {addresses[version]}/{_LENGTH[version]} dev {link}{nodad}"


class Floods:
    """Frames for the server, from forged addresses or from a number of bots."""

    def __init__(self, version, count=20_000):
        self._version, self._count, self._random = version, count, random.Random(version)
        network = ipaddress.ip_network(REMOTE[version])
        self._first, self._size = int(network[1]), network.num_addresses
        self._server = ipaddress.ip_address(SERVER[version]).packed

    def syns(self, port=WEB):
        return [self._tcp(port, SYN, _SYN_OPTIONS, 0) for _ in range(self._count)]

    def acks(self, port=WEB, flags=ACK, sizes=(0,)):
        chosen = self._random.choices(sizes, k=self._count)
        return [self._tcp(port, flags, _TIMESTAMPS, size) for size in chosen]

    def handshake(self, flags, sequence, acknowledged=0):
        """A segment of one flow, whose source answers nothing by itself."""
        header = struct.pack("!HHIIBBH4x", 40_000, WEB, sequence, acknowledged, 0x50, flags, 64240)
        return self._frame(self._source(1), 6, header, 16)

    def forged(self, port=GAME, sizes=range(40, 120)):
        return [self._udp(self._source(self._size), port, sizes) for _ in range(self._count)]

    def bots(self, number, port=GAME, sizes=range(40, 120), *, keep_ports=False):
        sources = (self._source(number) for _ in range(self._count))
        return [self._udp(each, port, sizes, 40_000 if keep_ports else None) for each in sources]

    def reflection(self):
        sources = (self._source(self._size) for _ in range(self._count))
        return [self._udp(each, self._port(), (440,), 123) for each in sources]

    def _source(self, among):
        offset = _scattered(self._random.randrange(among), self._size)
        return (self._first + offset).to_bytes(len(self._server))

    def _port(self):
        return self._random.randrange(32768, 61000)

    def _udp(self, source, port, sizes, source_port=None):
        size = self._random.choice(sizes)
        header = struct.pack("!4H", source_port or self._port(), port, 8 + size, 0)
        return self._frame(source, 17, header + bytes(size), 6)

    def _tcp(self, port, flags, options, size):
        numbers = self._random.getrandbits(32), self._random.getrandbits(32) * (flags != SYN)
        offset = 0x50 + 4 * len(options)
        header = struct.pack("!HHIIBBH4x", self._port(), port, *numbers, offset, flags, 64240)
        return self._frame(self._source(self._size), 6, header + options + bytes(size), 16)

    def _frame(self, source, protocol, body, at):
        """The body's checksum goes at this offset."""
        ends = source + self._server
        checksum = _checksum(ends + struct.pack("!HH", protocol, len(body)) + body)
        body = body[:at] + checksum + body[at + 2 :]
        if self._version == 6:
            header = struct.pack("!HIHBB", 0x86DD, 6 << 28, len(body), protocol, 64)
            return MAC_ADDRESSES + header + ends + body
        header = struct.pack("!BxHxxHBB", 0x45, 20 + len(body), 0x4000, 64, protocol)
        return MAC_ADDRESSES + b"\x08\0" + header + _checksum(header + ends) + ends + body


def _checksum(data):
    """Summing 16-bit words with their carries is taking the whole number modulo 0xffff."""
    return (0xFFFF - int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF).to_bytes(2)
