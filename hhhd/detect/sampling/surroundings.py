"""What the investigations of one detector's incidents share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from hhhd.detect.incidents.tracker import Tracker
from hhhd.detect.sampling.sampler import PacketSampler
from hhhd.detect.settings import DetectorSettings
from hhhd.prefix import Prefix
from hhhd.signature.usual import UsualTraffic


@dataclass(slots=True)
class Surroundings:
    settings: DetectorSettings
    tracker: Tracker
    sampler: PacketSampler
    usual: UsualTraffic
    inside: Callable[[Prefix], Sequence[Prefix]]
    """Gives the other incidents inside a prefix, whose packets are not its own."""
    plans_defences: bool = False
    serves_mitigation: bool = False
