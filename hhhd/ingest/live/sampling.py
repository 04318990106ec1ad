"""Shares each detector's sampling slots among its open requests."""

from collections.abc import Iterable, Sequence

from hhhd.counting import SampledPacket, SampleRequest


class SampleTurns:
    """A detector samples for one request at a time, so the data path makes one comparison."""

    def __init__(self, detectors: int) -> None:
        self._detectors = detectors
        self._open: dict[str, SampleRequest] = {}
        """The open requests, in the order of their next turns."""
        self._served: dict[str, int] = {}
        self._packets: list[SampledPacket] = []
        self.has_waiting = False
        """Whether the latest turn left a request out."""

    def request(self, requests: Sequence[SampleRequest]) -> None:
        wanted = {request.key: request for request in requests}
        newcomers = {key: request for key, request in wanted.items() if key not in self._open}
        self._open = newcomers | {key: wanted[key] for key in self._open if key in wanted}
        self._served = {key: self._served.get(key, 0) for key in wanted}

    def next_turn(self) -> list[SampleRequest | None]:
        """Return for each detector its next request, reduced to the packets that it still lacks."""
        turn: list[SampleRequest | None] = [None] * self._detectors
        self.has_waiting = False
        for key, request in list(self._open.items()):
            missing = request.limit - self._served[key]
            if missing > 0 and turn[request.detector]:
                self.has_waiting = True
            elif missing > 0:
                turn[request.detector] = request._replace(limit=missing)
                self._open[key] = self._open.pop(key)
        return turn

    def offer(self, samples: Iterable[list[SampledPacket]]) -> None:
        """Take what was sampled. Each list is for one request, and none is empty."""
        for sample in samples:
            if request := self._open.get(key := sample[0].key):
                wanted = sample[: max(request.limit - self._served[key], 0)]
                self._served[key] += len(wanted)
                self._packets += wanted

    def take(self) -> list[SampledPacket]:
        packets, self._packets = self._packets, []
        return packets
