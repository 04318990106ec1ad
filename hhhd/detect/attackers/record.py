"""What is said of a network that a flood comes from, and its JSON form."""

from dataclasses import dataclass
from typing import Any

from hhhd.counting import SECOND
from hhhd.detect.events import Window, rfc3339
from hhhd.prefix import Prefix
from hhhd.signature import Rule, Shares


@dataclass(frozen=True, slots=True)
class Attacker:
    """A source prefix that sends much of an incident's traffic. Its fields are a stored format.

    It is named for its traffic alone.
    """

    prefix: Prefix
    share: float
    """Its part of the incident's packets in the window."""
    window: Window
    """What it sent to the incident's prefix, of the detector's class."""
    estimated: bool = False
    rule: Rule | None = None
    """The rule that takes its main traffic. None until the flood has been sampled."""
    shares: Shares | None = None
    """What that rule takes."""
    is_hostile: bool = False
    """Whether the packets of that rule have themselves been shown to be hostile."""

    @property
    def pps(self) -> float:
        return self.window.packets * SECOND / (self.window.end - self.window.start)

    @property
    def bps(self) -> float:
        return 8 * self.window.bytes * SECOND / (self.window.end - self.window.start)

    def as_json(self) -> dict[str, Any]:
        start, end, packets, size = self.window
        window = {"start": rfc3339(start), "end": rfc3339(end), "packets": packets, "bytes": size}
        shares = self.shares.as_json() if self.shares else {}
        return {
            "prefix": str(self.prefix),
            "share": round(self.share, 3),
            "pps": round(self.pps, 3),
            "bps": round(self.bps, 3),
            "window": window,
            **({"estimated": True} if self.estimated else {}),
            **({"rule": self.rule.as_json() | shares} if self.rule else {}),
        }
