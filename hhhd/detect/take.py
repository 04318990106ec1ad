"""An open request for sampled packets, and when it is done."""

from dataclasses import dataclass, field

from hhhd.counting import SECOND, SampledPacket
from hhhd.detect.times import LONG_AGO, NEVER
from hhhd.prefix import Prefix

__all__ = ["LONG_AGO", "NEVER", "Take"]

_LONGEST_WAIT = 60 * SECOND


@dataclass(slots=True)
class Take:
    """It is done when it is full, or after `wait` if it has `enough`, or else after a minute."""

    key: str
    prefix: Prefix | None
    limit: int
    began: int
    wait: int
    enough: int = 32
    any_class: bool = False
    packets: list[SampledPacket] = field(default_factory=list)

    @property
    def due(self) -> int:
        if len(self.packets) >= self.limit:
            return LONG_AGO
        return self.began + (self.wait if len(self.packets) >= self.enough else _LONGEST_WAIT)
