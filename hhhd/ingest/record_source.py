"""Counts and samples batches of records, for both capture files and flow export."""

from collections import defaultdict
from collections.abc import Sequence
from operator import attrgetter, is_not

from hhhd.counting import Counts, Focus, Placement, SampledPacket, SampleRequest, Scope
from hhhd.native.records import Batch
from hhhd.native.tally import Tally

time_of = attrgetter("time")


class RecordSource:
    """A subclass adds `health` to make this a `Source`."""

    def __init__(self, scopes: Sequence[Scope]) -> None:
        self._tallies = [Tally(scope) for scope in scopes]
        self._placements = [tally.placement for tally in self._tallies]
        self._focus: Focus | None = None
        self._requests: Sequence[SampleRequest] = ()
        self._sampled: dict[str, int] = {}
        self._samples: defaultdict[str, list[SampledPacket]] = defaultdict(list)

    def place(self, placements: Sequence[Placement]) -> None:
        if any(map(is_not, placements, self._placements)):
            self._move(placements)

    def focus(self, focus: Focus | None) -> None:
        if focus is not self._focus:
            self._focus = focus
            for position, tally in enumerate(self._tallies):
                tally.focus(focus if focus and focus.detector == position else None)

    def sample(self, requests: Sequence[SampleRequest]) -> None:
        if requests != self._requests:
            self._requests = tuple(requests)
            self._sampled = {each.key: self._sampled.get(each.key, 0) for each in requests}

    def take_samples(self) -> list[SampledPacket]:
        """The samples are sorted by key and time, so the cutting into batches does not show."""
        if not self._samples:
            return []
        samples: list[SampledPacket] = []
        for key in sorted(self._samples):
            samples += sorted(self._samples.pop(key), key=time_of)
        return samples

    def _move(self, placements: Sequence[Placement]) -> None:
        self._placements = list(placements)
        for tally, placement in zip(self._tallies, placements, strict=True):
            tally.place(placement)

    def _add(self, batch: Batch) -> None:
        """Count a batch and, if it has headers, sample it."""
        for tally in self._tallies:
            tally.add(batch)
        for request in self._requests:
            if (wanted := request.limit - self._sampled[request.key]) > 0 and (
                packets := self._tallies[request.detector].sample(batch, request, wanted)
            ):
                self._samples[request.key] += packets
                self._sampled[request.key] += len(packets)

    def _take_counts(self) -> tuple[Counts, ...]:
        return tuple(map(Tally.take, self._tallies))
