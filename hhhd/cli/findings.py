"""What a summary says of one prefix."""

from dataclasses import dataclass
from typing import Any

from hhhd.detect.events import rfc3339
from hhhd.detect.settings import Threshold


@dataclass(slots=True)
class Activity:
    """What the detector saw of one prefix, over all the times that it was detected."""

    first_seen: int
    last_seen: int = 0
    heavy_for: int = 0
    """Without the gaps between its alerts."""
    peak_pps: float = 0.0
    peak_bps: float = 0.0
    detections: int = 0
    active: bool = False
    label: str = ""
    normal: Threshold | None = None

    def as_json(self) -> dict[str, Any]:
        return {
            "active": self.active,
            "detections": self.detections,
            "first_seen": rfc3339(self.first_seen),
            "last_seen": rfc3339(self.last_seen),
            "peak_pps": round(self.peak_pps, 3),
            "peak_bps": round(self.peak_bps, 3),
            **({"label": self.label} if self.label else {}),
        }


@dataclass(slots=True)
class PrefixTotals:
    packets: int = 0
    bytes: int = 0
    residual_packets: int = 0
    out_of: int = 0
    """All the packets that the detector counted over the same time."""
    exact: bool = False
    """It is heavy over the whole input, by a count of every address."""
    activity: Activity | None = None

    def as_json(self) -> dict[str, Any]:
        return {
            "packets": self.packets,
            "bytes": self.bytes,
            "residual_packets": self.residual_packets,
            "share": round(self.packets / max(self.out_of, self.packets, 1), 6),
            **({"exact": True} if self.exact else {}),
            **(self.activity.as_json() if self.activity else {}),
        }
