"""The packets taken for one detected prefix, and what they show."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from hhhd.counting import SampledPacket, Side
from hhhd.detect.events import Hitter
from hhhd.detect.profile.summary import summarise
from hhhd.prefix import WIDTH, Prefix
from hhhd.signature.headers import Header, decode_all

Profile = Mapping[str, Any]


class Sample(NamedTuple):
    hitter: Hitter
    by: Side
    headers: Sequence[Header]
    profile: Profile


def study(
    hitter: Hitter, by: Side, packets: Sequence[SampledPacket], inner: Sequence[Prefix]
) -> Sample:
    """Profile a prefix's residual: a flood on a detected prefix inside it is not its own."""
    headers = decode_all(packets)
    width = WIDTH[hitter.prefix.version]
    for length in {prefix.length for prefix in inner}:
        shift = width - length
        taken = {prefix.network >> shift for prefix in inner if prefix.length == length}
        headers = [h for h in headers if int.from_bytes(getattr(h, by)) >> shift not in taken]
    return Sample(hitter, by, headers, summarise(headers, by, hitter.match))


def joint_profile(samples: Sequence[Sample]) -> Profile:
    """One profile of several prefixes, each counting by its rate."""
    if len(samples) == 1:
        return samples[0].profile
    headers = []
    for sample in samples:
        scale = (sample.hitter.residual_pps or 1) / sum(h.weight for h in sample.headers)
        headers += [tuple.__new__(Header, (*h[:-1], h.weight * scale)) for h in sample.headers]
    return summarise(headers, samples[0].by, samples[0].hitter.match)
