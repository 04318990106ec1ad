"""What a detector says, and its JSON form. Times are nanoseconds of Unix time."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from datetime import datetime, timedelta
from functools import lru_cache
from operator import attrgetter
from typing import Any, Literal, NamedTuple, Protocol

from hhhd.counting import SECOND
from hhhd.detect.settings import Threshold
from hhhd.prefix import Prefix

SCHEMA = 1
_EPOCH = datetime(1970, 1, 1)

ClearReason = Literal[
    "below_threshold", "refined", "displaced", "reconfigured", "not_confirmed", "stopped"
]


def rfc3339(time: int) -> str:
    return f"{_to_the_second(time // SECOND)}.{time // 1000 % 1_000_000:06}Z"


def parse_rfc3339(text: str) -> int:
    """Raises ValueError. A time that names no zone is in UTC."""
    moment = datetime.fromisoformat(text)
    since_epoch = moment.replace(tzinfo=None) - _EPOCH - (moment.utcoffset() or timedelta())
    return since_epoch // timedelta(microseconds=1) * 1000


@lru_cache(256)
def _to_the_second(seconds: int) -> str:
    return (_EPOCH + timedelta(0, seconds)).isoformat()


def rate_json(rate: Threshold) -> dict[str, Any]:
    return {"value": int(rate.value) if rate.value % 1 == 0 else rate.value, "unit": rate.unit}


class Event(Protocol):
    """What outputs need of any event."""

    @property
    def event(self) -> str: ...
    @property
    def id(self) -> str: ...
    @property
    def time(self) -> int: ...
    @property
    def detector(self) -> str: ...
    @property
    def prefix(self) -> Prefix: ...
    def as_json(self) -> dict[str, Any]: ...


class Window(NamedTuple):
    """The count for a whole prefix from `start` up to but not including `end`."""

    start: int
    end: int
    packets: int
    bytes: int


@dataclass(slots=True, unsafe_hash=True)  # not frozen, which would be five times as slow to build
class Hitter:
    """A detected prefix at one moment. Residuals leave out the detected prefixes inside it."""

    id: str
    detector: str
    prefix: Prefix
    threshold: Threshold
    window: Window
    """What the rates were measured over."""
    pps: float = 0.0
    bps: float = 0.0
    residual_pps: float = 0.0
    residual_bps: float = 0.0
    load: float = 0.0
    """The residual as a multiple of the threshold."""
    peak_pps: float = 0.0
    peak_bps: float = 0.0
    first_seen: int = 0
    """When the evidence for it begins."""
    detected_at: int = 0
    last_seen: int = 0
    """When it was last heavy."""
    packets: int = 0
    """Counted since `first_seen`, like `bytes` and `residual_packets`."""
    bytes: int = 0
    residual_packets: int = 0
    estimated: bool = False
    match: str | None = None
    """The class of traffic that its detector counts."""
    normal: Threshold | None = None
    """What the prefix usually stays under, if its detector has a baseline."""
    at_floor: bool = False
    """Its threshold was not learned from `normal`, which is too low to matter."""
    learning: bool = False
    """Its threshold is only half learned, so nothing may act on it."""
    provisional: bool = False
    """It stands for a wide flood in its incident until the flood's prefixes are detected.

    It is never an alert, and is not stored.
    """

    def copy(self) -> "Hitter":
        """A copy that the caller may change before it shares it. This is quicker than `replace`."""
        return Hitter(*_values(self))

    @property
    def kind(self) -> Literal["hh", "hhh"]:
        return "hh" if self.prefix.is_host else "hhh"

    def as_json(self) -> dict[str, Any]:
        start, end, packets, size = self.window
        return {
            "id": self.id,
            "detector": self.detector,
            "prefix": str(self.prefix),
            "kind": self.kind,
            "pps": round(self.pps, 3),
            "bps": round(self.bps, 3),
            "residual_pps": round(self.residual_pps, 3),
            "residual_bps": round(self.residual_bps, 3),
            "threshold": rate_json(self.threshold),
            "window": {
                "start": rfc3339(start),
                "end": rfc3339(end),
                "packets": packets,
                "bytes": size,
            },
            **({"estimated": True} if self.estimated else {}),
            **({"match": self.match} if self.match else {}),
            **({"normal": rate_json(self.normal)} if self.normal and not self.at_floor else {}),
            **({"learning": True} if self.learning else {}),
        }


_values = attrgetter(*(field.name for field in fields(Hitter)))


@dataclass(frozen=True, slots=True)
class PrefixEvent:
    event: Literal["detected", "updated", "cleared"]
    time: int
    hitter: Hitter
    reason: ClearReason | None = None
    profile: Mapping[str, Any] | None = None
    """What the traffic is made of, on the `updated` event that follows sampling."""

    @property
    def id(self) -> str:
        return self.hitter.id

    @property
    def detector(self) -> str:
        return self.hitter.detector

    @property
    def prefix(self) -> Prefix:
        return self.hitter.prefix

    def as_json(self) -> dict[str, Any]:
        head = {"schema": SCHEMA, "event": self.event, "id": self.id, "time": rfc3339(self.time)}
        extras = {"reason": self.reason, "profile": self.profile}
        return head | self.hitter.as_json() | {k: v for k, v in extras.items() if v is not None}
