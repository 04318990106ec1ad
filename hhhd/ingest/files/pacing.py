"""What replay must know about the detectors in order to choose its intervals."""

from __future__ import annotations

import math
from dataclasses import dataclass

from hhhd.counting import SECOND, TYPICAL_PACKET_BYTES

MICROSECOND = 1000


@dataclass(frozen=True, slots=True)
class Pacing:
    """The thresholds are the lowest of each unit over all detectors and their rules."""

    interval: int
    fixed: bool = False
    """Whether the user chose `interval`. Otherwise it is only the usual length."""
    pps: float = math.inf
    bps: float = math.inf
    share: float = math.inf

    @property
    def has_rates(self) -> bool:
        return min(self.pps, self.bps) < math.inf

    @property
    def packet_gap(self) -> float:
        """The time in which the lowest rate threshold allows one packet."""
        pps = min(self.pps, self.bps / 8 / TYPICAL_PACKET_BYTES)
        return SECOND / pps if 0 < pps < math.inf else math.inf

    def allowance(self, duration: int) -> tuple[float, float]:
        """The most packets and bytes that are under every rate threshold."""
        return self.pps * duration / SECOND, self.bps / 8 * duration / SECOND
