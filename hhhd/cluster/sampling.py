"""Divides each request for samples among the sensors, so that they are a fair sample of the sum."""

import math
from collections import Counter
from collections.abc import Sequence

from msgspec.structs import astuple

from hhhd.cluster import wire
from hhhd.cluster.roster import KnownSensor
from hhhd.cluster.summing import Summer
from hhhd.counting import SampledPacket, SampleRequest


class Sampling:
    def __init__(self, summer: Summer) -> None:
        self.requests: dict[str, wire.SplitRequest] = {}
        self._summer = summer
        self._asked: tuple[SampleRequest, ...] = ()
        self._taken: dict[str, Counter[str]] = {}
        self._packets: list[SampledPacket] = []

    def request(self, requests: Sequence[SampleRequest], sensors: int) -> bool:
        """Replace the open requests, and return whether they changed."""
        if tuple(requests) == self._asked:
            return False
        before = {request: self.requests[request.key] for request in self._asked}
        self._asked = tuple(requests)
        self.requests = {r.key: before.get(r) or self._divide(r, sensors) for r in requests}
        self._taken = {key: self._taken.get(key, Counter()) for key in self.requests}
        return True

    def offer(self, member: KnownSensor, packed: bytes) -> None:
        """Take a sensor's samples. Those for a request that has just closed are ignored."""
        try:
            samples = wire.unpack(packed, wire.Samples, wire.MAX_MESSAGE_BYTES).each
        except wire.WireError as error:
            return member.reject(error.reason, str(error))
        for sample in samples:
            if request := self.requests.get(sample.key):
                taken = self._taken[sample.key]
                if taken[member.name] >= request.limits.get(member.name, request.limit):
                    return member.reject("unasked", "it has more samples than were asked for")
                taken[member.name] += 1
                self._packets.append(SampledPacket(*astuple(sample)))
        return None

    def take(self) -> list[SampledPacket]:
        packets, self._packets = self._packets, []
        return packets

    def _divide(self, request: SampleRequest, sensors: int) -> wire.SplitRequest:
        key, detector, prefix, limit, any_class = request
        # The counts of a class say little of where the rest of the traffic is.
        shares = {} if any_class else self._summer.shares(detector, [prefix] if prefix else None)
        limits = {name: math.ceil(limit * share) for name, (share, _) in shares.items()}
        others = 1 if limits else math.ceil(limit / max(sensors, 1))
        network = wire.Network.of(prefix) if prefix else None
        return wire.SplitRequest(key, detector, network, any_class, limits, others)
