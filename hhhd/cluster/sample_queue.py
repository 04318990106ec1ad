"""A sensor's sampled packets, sent at a bounded rate however many prefixes are asked about."""

from collections.abc import Sequence

from hhhd.cluster import wire
from hhhd.counting import SECOND, SampledPacket, SampleRequest

MAX_WAITING = 16_384

_BYTES_A_SECOND = 48_000
_BURST_BYTES = 32_000
"""This holds a whole sample of the default size, so the first sample of a flood is not held up."""
_USUAL_BYTES = 100
"""The usual size of one sampled packet, compressed."""


class SampleQueue:
    def __init__(self) -> None:
        self._waiting: list[SampledPacket] = []
        self._credit = _BURST_BYTES

    def add(self, packets: Sequence[SampledPacket], requests: Sequence[SampleRequest]) -> None:
        """Queue the packets, and drop any whose request has closed."""
        wanted = {request.key for request in requests}
        self._waiting = [p for p in (*self._waiting, *packets) if p.key in wanted][:MAX_WAITING]

    def take(self, elapsed: int) -> bytes:
        """Return the oldest packets, packed, as far as the rate allows."""
        self._credit = min(self._credit + _BYTES_A_SECOND * elapsed // SECOND, _BURST_BYTES)
        count = min(len(self._waiting), self._credit // _USUAL_BYTES)
        if count <= 0:
            return b""
        packed = wire.pack(
            wire.Samples(tuple(wire.SensorSample(*p) for p in self._waiting[:count]))
        )
        del self._waiting[:count]
        self._credit -= len(packed)
        return packed
