"""What files and flow export share: counters and samples, over batches of records."""

from collections.abc import Sequence
from operator import attrgetter

from hhhd.counting import Counts, Placement, SampledPacket, SampleRequest, Scope
from hhhd.native.records import Batch
from hhhd.native.tally import Tally


class RecordSource:
    """A `Source` but for `health`."""

    def __init__(self, scopes: Sequence[Scope]) -> None:
        self._tallies = [Tally(scope) for scope in scopes]
        self._requests: Sequence[SampleRequest] = ()
        self._sampled: dict[str, int] = {}
        self._samples: list[SampledPacket] = []

    def place(self, placements: Sequence[Placement]) -> None:
        for tally, placement in zip(self._tallies, placements, strict=True):
            if placement is not tally.placement:
                tally.place(placement)

    def sample(self, requests: Sequence[SampleRequest]) -> None:
        if (requests := tuple(requests)) == self._requests:
            return
        self._requests = requests
        self._sampled = {request.key: self._sampled.get(request.key, 0) for request in requests}

    def take_samples(self) -> list[SampledPacket]:
        """In time order, so that it does not matter how the records were cut into batches."""
        if not self._samples:
            return []
        samples, self._samples = self._samples, []
        samples.sort(key=attrgetter("key"))  # Two sorts are much quicker than one by pairs.
        return sorted(samples, key=attrgetter("time"))

    def _add(self, batch: Batch) -> None:
        """Count a batch and, if it has headers, sample it."""
        for tally in self._tallies:
            tally.add(batch)
        if self._requests:
            self._keep(self._wanted_of(batch))

    def _wanted_of(self, batch: Batch) -> list[SampledPacket]:
        packets = []
        for request in self._requests:
            if (wanted := request.limit - self._sampled[request.key]) > 0:
                packets += self._tallies[request.detector].sample(batch, request, wanted)
        return packets

    def _keep(self, packets: list[SampledPacket]) -> None:
        self._samples += packets
        for packet in packets:
            self._sampled[packet.key] += 1

    def _take_counts(self) -> tuple[Counts, ...]:
        return tuple(map(Tally.take, self._tallies))
