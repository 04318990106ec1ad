"""An open request for sampled packets, and when it is done."""

from dataclasses import dataclass, field

from hhhd.counting import SECOND, SampledPacket
from hhhd.prefix import Prefix

LONG_AGO, NEVER = -(1 << 63), 1 << 63
"""Before and after any time."""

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

    def due_with(self, times: list[int]) -> int:
        """When it would come due, if packets of these times were added one by one."""
        lacking, wanted = self.enough - len(self.packets), self.limit - len(self.packets)
        full = times[wanted - 1] + 1 if 0 < wanted <= len(times) else NEVER
        enough = times[lacking - 1] + 1 if 0 < lacking <= len(times) else NEVER
        return min(self.due, full, max(enough, self.began + self.wait))

    @property
    def due(self) -> int:
        if len(self.packets) >= self.limit:
            return LONG_AGO
        return self.began + (self.wait if len(self.packets) >= self.enough else _LONGEST_WAIT)
