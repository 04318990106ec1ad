"""A server's honest traffic, floods to mix into it, and tcpdump as the judge of the rules.

A stream is an endless iterator of Ethernet frames. Nothing here shares code with the product.
"""

import ipaddress
import itertools
import random
import struct
import subprocess
from operator import itemgetter

import dpkt

START = 1_767_607_200
SERVER, SERVER6 = "10.10.10.10", "2001:db8:10::10"
FIN, SYN, RST, PSH, ACK = 0x01, 0x02, 0x04, 0x08, 0x10
_SNAP = 96


def frame(src, dst, protocol, length, transport=b"", *, offset=0, more=False):
    """The start of a frame, and its length on the wire. `length` is that of the IPv4 packet."""
    if len(dst) == 4:
        fragment = offset | more << 13
        ip = struct.pack("!BxH2xHBB2x", 0x45, length, fragment, 60, protocol) + src + dst
        return bytes(12) + b"\x08\x00" + ip + transport, max(14 + length, 60)
    protocol = 58 if protocol == 1 else protocol
    if offset or more:
        transport, protocol = struct.pack("!BxH4x", protocol, offset << 3 | more) + transport, 44
    ip = struct.pack("!IHBB", 6 << 28, length - 20, protocol, 60) + src + dst
    return bytes(12) + b"\x86\xdd" + ip + transport, 34 + length


class Traffic:
    """Makes streams to one server, or to the hosts of a network."""

    def __init__(self, target=SERVER, seed=0):
        self.random = random.Random(seed)
        self._target = ipaddress.ip_network(target)
        self._size = self._target.max_prefixlen // 8

    def host_in(self, network):
        network = ipaddress.ip_network(network) if isinstance(network, str) else network
        return (int(network[0]) + self.random.randrange(network.num_addresses)).to_bytes(self._size)

    def anybody(self):
        first = self.random.randint(11, 223) if self._size == 4 else 0x2A
        return bytes([first]) + self.random.randbytes(self._size - 1)

    def between(self, low, high):
        return self.random.randint(low, high)

    def port(self):
        return self.between(32768, 60999)

    def packet(self, src, protocol, length, transport=b"", **fragment):
        return frame(src, self.host_in(self._target), protocol, length, transport, **fragment)

    def tcp(self, src, src_port, dst_port, flags, length):
        return self.packet(src, 6, length, struct.pack("!HH8xBB6x", src_port, dst_port, 80, flags))

    def udp(self, src, src_port, dst_port, length, **fragment):
        header = struct.pack("!4H", src_port, dst_port, length - 20, 0)
        return self.packet(src, 17, length, header, **fragment)

    def flood(self, make):
        return (make(self) for _ in itertools.count())

    def mix(self, *weighted):
        streams, weights = zip(*weighted, strict=True)
        while True:
            yield from map(next, self.random.choices(streams, weights, k=256))

    def sessions(self, session, at_once, clients=None):
        """Several clients at a time, each of which sends a few packets in a row."""

        def client():
            while True:
                yield from session(
                    self.host_in(clients) if clients else self.anybody(), self.port()
                )

        active = [client() for _ in range(at_once)]
        while True:
            yield from itertools.islice(self.random.choice(active), self.random.randint(1, 3))

    def web(self, clients=None):
        def session(src, port):
            pick = self.random
            service = pick.choice([443, 443, 443, 80])
            yield self.tcp(src, port, service, SYN, pick.choice([60, 60, 52, 64]))
            for _ in range(int(pick.expovariate(1 / 25)) + 3):
                if pick.random() < 0.25:
                    yield self.tcp(src, port, service, PSH | ACK, pick.randint(80, 1500))
                else:
                    yield self.tcp(src, port, service, ACK, pick.choice([52, 52, 40, 64]))
            yield self.tcp(src, port, service, *pick.choice([(FIN | ACK, 52)] * 4 + [(RST, 40)]))

        return self.sessions(session, 40, clients)

    def quic(self, clients=None):
        def session(src, port):
            for _ in range(self.random.randint(10, 80)):
                is_full = self.random.random() < 0.3
                lengths = [1228, 1280, 1378] if is_full else range(58, 110)
                yield self.udp(src, port, 443, self.random.choice(lengths))

        return self.sessions(session, 20, clients)

    def dns(self):
        """Queries to it, and the answers to its own."""
        resolvers = [self.anybody() for _ in range(3)]
        while True:
            if self.random.random() < 0.75:
                yield self.udp(self.anybody(), self.port(), 53, self.random.randint(56, 110))
            else:
                resolver = self.random.choice(resolvers)
                yield self.udp(resolver, 53, self.port(), self.random.randint(70, 400))

    def game(self):
        def session(src, port):
            for _ in range(5000):
                yield self.udp(src, port, 27015, self.random.randint(60, 220))

        return self.sessions(session, 24)

    def upkeep(self):
        """An administrator's shell, and what comes back on the server's own connections."""

        def session(src, port):
            ports = self.random.choice([(port, 22), (443, port), (443, port)])
            yield self.tcp(src, *ports, SYN if ports[1] == 22 else SYN | ACK, 60)
            for _ in range(self.random.randint(10, 200)):
                flags = self.random.choice([ACK, PSH | ACK])
                yield self.tcp(src, *ports, flags, self.random.choice([52, 88, 620, 1500, 1500]))

        return self.sessions(session, 4)

    def noise(self):
        while True:
            yield self.packet(self.anybody(), 1, 84, bytes([8, 0, 0, 0]))
            yield self.udp(self.anybody(), 123, 123, 76)
            yield self.tcp(self.anybody(), self.port(), self.random.randint(1, 9000), SYN, 44)

    def honest(self, game=15, upkeep=4):
        streams = self.web(), self.quic(), self.dns(), self.game(), self.upkeep(), self.noise()
        return self.mix(*zip(streams, (46, 22, 12, game, upkeep, 0.5), strict=True))


FLOODS = {
    "NTP": lambda t: t.udp(t.anybody(), 123, t.between(1, 65535), 468),
    "unknown port": lambda t: t.udp(t.anybody(), 41794, t.port(), t.between(700, 1100)),
    "large DNS answers": lambda t: t.udp(t.anybody(), 53, t.port(), t.between(600, 1500)),
    "large packets to the game": lambda t: t.udp(
        t.anybody(), t.port(), 27015, t.between(400, 1400)
    ),
    "random UDP": lambda t: t.udp(
        t.anybody(), t.between(1, 65535), t.between(1, 65535), t.between(28, 1400)
    ),
    "later fragments": lambda t: t.packet(t.anybody(), 17, 1480, bytes(8), offset=185),
    "SYN to the web server": lambda t: t.tcp(t.anybody(), t.between(1024, 65535), 443, SYN, 40),
    "SYN like a browser's": lambda t: t.tcp(t.anybody(), t.port(), 443, SYN, 60),
    "bare ACK to the web server": lambda t: t.tcp(t.anybody(), t.port(), 443, ACK, 40),
    "ACK from one network": lambda t: t.tcp(t.host_in("45.9.4.0/22"), t.port(), 443, ACK, 52),
    "ping": lambda t: t.packet(t.anybody(), 1, t.between(28, 1400), bytes([8, 0, 0, 0])),
    "GRE": lambda t: t.packet(t.anybody(), 47, t.between(100, 900), bytes(4)),
    "random protocols": lambda t: t.packet(t.anybody(), t.between(61, 250), 200, bytes(4)),
}
"""Each makes one packet, for `Traffic.flood`."""


def captured(path, *, shuffle=False):
    """A capture's IPv4 packets, over and over."""
    with open(path, "rb") as file:
        frames = [data for _, data in dpkt.pcap.UniversalReader(file) if data[12:14] == b"\x08\x00"]
    if shuffle:
        random.Random(0).shuffle(frames)
    return itertools.cycle(
        [(data[:_SNAP], max(14 + int.from_bytes(data[16:18]), 60)) for data in frames]
    )


def flood_in(path, *, shuffle=False):
    """A public capture of a flood, without the conversations that its victim had of its own."""
    own = {"flood-dns-fragmented.pcap": 6, "flood-synack-reflection.pcap": 17}.get(path.name)
    return (each for each in captured(path, shuffle=shuffle) if each[0][23] != own)


def timed(stream, pps, start, end, seed=0):
    """Packets as (seconds, frame, wire length), at random times."""
    pick, time, packets = random.Random(seed), start, []
    while (time := time + pick.expovariate(pps)) < end:
        packets.append((time, *next(stream)))
    return packets


def write(path, packets):
    with open(path, "wb") as file:
        file.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1))
        for time, data, length in sorted(packets, key=itemgetter(0)):
            stamp = divmod(START * 10**6 + int(time * 10**6), 10**6)
            file.write(struct.pack("<4I", *stamp, len(data), max(length, len(data))) + data)
    return path


def taken(signature, packets, folder):
    """The share of the packets that tcpdump finds the rules to take."""
    if not signature["rules"]:
        return 0.0
    rules = " or ".join(f"({rule['filter']})" for rule in signature["rules"])
    command = ["tcpdump", "--count", "-r", "-", rules]
    capture = write(folder / "judged.pcap", packets).read_bytes()
    counted = subprocess.run(command, input=capture, capture_output=True, check=True).stdout
    return int(counted.split()[0]) / len(packets)
