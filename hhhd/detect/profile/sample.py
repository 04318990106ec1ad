"""The packets taken for one detected prefix, and what they show."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hhhd.counting import SampledPacket, Side
from hhhd.detect.events import Hitter
from hhhd.detect.profile.summary import summarise
from hhhd.prefix import Prefix
from hhhd.signature.headers import Table, decode, join, outside

Profile = Mapping[str, Any]


class Sample(NamedTuple):
    hitter: Hitter
    by: Side
    headers: Table
    profile: Profile


def study(
    hitter: Hitter, by: Side, packets: Sequence[SampledPacket], inner: Sequence[Prefix]
) -> Sample:
    """Profiles a prefix without the packets of the detected prefixes inside it."""
    headers = outside(decode(packets), by, inner)
    return Sample(hitter, by, headers, summarise(headers, by, hitter.match))


def joint_profile(samples: Sequence[Sample]) -> Profile:
    """One profile of several prefixes, each counting by its rate."""
    if len(samples) == 1:
        return samples[0].profile
    headers = join(sample.headers for sample in samples)
    scales = [(s.hitter.residual_pps or 1) / s.headers["weight"].sum() for s in samples]
    headers["weight"] *= np.repeat(scales, [len(sample.headers) for sample in samples])
    return summarise(headers, samples[0].by, samples[0].hitter.match)
