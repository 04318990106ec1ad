"""Traffic for the benchmarks of reaction time, and a switch that samples it with sFlow."""

import ipaddress
import random
import socket
import threading
import time
from collections.abc import Callable, Iterable
from itertools import count

import dpkt

from tests.support import flow_wire as wire
from tests.support.network import MAC_ADDRESSES, Host

PORT = 6343
SAMPLING_RATE = 100
_SAMPLES_IN_A_DATAGRAM = 10
_random = random.Random(0)


def _frame(prefix: str, protocol: int, segment: dpkt.Packet) -> bytes:
    """A frame from anywhere on the Internet to one of the prefix's addresses."""
    network = ipaddress.ip_network(prefix)
    source = _random.randrange(11 << 24, 100 << 24).to_bytes(4)
    destination = network[_random.randrange(network.num_addresses)].packed
    packet = dpkt.ip.IP(src=source, dst=destination, p=protocol, data=segment)
    return MAC_ADDRESSES + b"\x08\x00" + bytes(packet)


def web_frames(prefix: str, frames: int = 500) -> list[bytes]:
    """What the clients of an HTTPS server send."""
    segments = (
        dpkt.tcp.TCP(sport=_client_port(), dport=443, flags=dpkt.tcp.TH_ACK, data=bytes(size))
        for size in _random.choices([6, 6, 300, 1200], k=frames)
    )
    return [_frame(prefix, dpkt.ip.IP_PROTO_TCP, segment) for segment in segments]


def reflection_frames(prefix: str, frames: int = 2000, port: int | None = None) -> list[bytes]:
    """Answers from NTP servers, to random ports unless one is given."""
    datagrams = (
        dpkt.udp.UDP(sport=123, dport=port or _client_port(), ulen=448, data=bytes(440))
        for _ in range(frames)
    )
    return [_frame(prefix, dpkt.ip.IP_PROTO_UDP, datagram) for datagram in datagrams]


def _client_port() -> int:
    return _random.randrange(32768, 61000)


class Stream:
    """Packets that pass the switch at a steady rate, except while `is_dropped` says otherwise."""

    def __init__(
        self, frames: list[bytes], pps: int, is_dropped: Callable[[], bool] = lambda: False
    ) -> None:
        self.frames, self.pps, self.is_dropped = frames, pps, is_dropped
        self.began: int | None = None
        """When its first packet passed, on the monotonic clock."""


class Switch:
    """Sends the samples of its `streams` to the host's own loopback address, every `period`."""

    def __init__(
        self, host: Host, address: str, period: float, streams: Iterable[Stream] = ()
    ) -> None:
        self.streams = list(streams)
        self._address, self._period = address, period
        with host.entered():
            self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._socket.bind((address, 0))
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._run)

    def __enter__(self) -> "Switch":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopped.set()
        self._thread.join()
        self._socket.close()

    def _run(self) -> None:
        due, sequence = time.monotonic(), count()
        while not self._stopped.wait(due - time.monotonic()):
            samples = [self._sample(frame) for s in self.streams[:] for frame in self._take(s)]
            _random.shuffle(samples)
            for first in range(0, len(samples), _SAMPLES_IN_A_DATAGRAM):
                batch = samples[first : first + _SAMPLES_IN_A_DATAGRAM]
                datagram = wire.sflow(*batch, sequence=next(sequence), agent=self._address)
                self._socket.sendto(datagram, ("127.0.0.1", PORT))
            due += self._period

    def _take(self, stream: Stream) -> list[bytes]:
        if stream.is_dropped():
            return []
        stream.began = stream.began or time.monotonic_ns() - int(self._period * 1e9)
        return _random.choices(stream.frames, k=round(stream.pps * self._period / SAMPLING_RATE))

    @staticmethod
    def _sample(frame: bytes) -> bytes:
        return wire.flow_sample(wire.raw_header(frame), rate=SAMPLING_RATE)
