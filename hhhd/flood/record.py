"""The one record of a flood. Times are nanoseconds of Unix time."""

from dataclasses import dataclass
from typing import Literal

from hhhd.counting import Side
from hhhd.detect.incidents.events import CloseReason, Incident
from hhhd.detect.status import Traffic
from hhhd.flood.mitigation import RuleStatus
from hhhd.prefix import Prefix
from hhhd.signature import Signature

Visibility = Literal["observed", "unseen", "hidden", "probing"]
"""A flood is `unseen` while its source gives no data, and `hidden` while a rule on a router keeps
it from hhhd. It is `probing` from that rule's withdrawal until it returns or has had time to."""


@dataclass(frozen=True, slots=True)
class Sighting:
    """One detector's view of a flood."""

    incident: Incident
    """With the rates that were last measured."""
    side: Side
    measured_at: int
    heavy_at: int = 0
    """When its traffic was last seen to be over the threshold."""
    is_open: bool = True
    is_fresh: bool = True
    """False while its source gives no data, so that its rates are old ones."""
    is_heavy: bool = True
    """An incident stays open for a while after its traffic has fallen."""
    traffic: tuple[Traffic, ...] = ()
    """What was counted between the last two measurements: in all, and then for the heaviest
    members. Unlike the incident's rates, it falls to nothing when packets are lost."""


@dataclass(frozen=True, slots=True)
class Flood:
    """Its fields are a stored format."""

    id: str
    """That of its first incident. Like the next two, it never changes."""
    first_detector: str
    first_prefix: Prefix
    began_at: int
    sightings: tuple[Sighting, ...]
    """Those that are open, and the heaviest that has closed. The first speaks for the flood."""
    peak_pps: float = 0.0
    peak_bps: float = 0.0
    visibility: Visibility = "observed"
    rules: tuple[RuleStatus, ...] = ()
    refusal: str = ""
    """Why it has no rule, as a phrase for people, if one was refused."""
    probe_began_at: int | None = None
    """When the last rule that could hide it left the routers."""
    ended_at: int | None = None
    end_reason: CloseReason | None = None
    """`merged` means that another flood took it over, so it has not ended for a person."""
    merged_into: str | None = None
    """The id of that flood."""

    @property
    def lead(self) -> Incident:
        return self.sightings[0].incident

    @property
    def side(self) -> Side:
        return self.sightings[0].side

    @property
    def prefix(self) -> Prefix:
        return self.lead.prefix

    @property
    def open_incidents(self) -> tuple[Incident, ...]:
        return tuple(each.incident for each in self.sightings if each.is_open)

    @property
    def pps(self) -> float:
        """As last measured. It says what the flood does now only while that is `observed`."""
        return self.lead.pps

    @property
    def bps(self) -> float:
        return self.lead.bps

    @property
    def measured_at(self) -> int:
        return self.sightings[0].measured_at

    @property
    def signature(self) -> Signature | None:
        """The first that has rules, or else the first of any kind."""
        found = [each.incident.signature for each in self.sightings if each.incident.signature]
        return next((each for each in found if each.rules), found[0] if found else None)

    @property
    def is_over(self) -> bool:
        return self.ended_at is not None


@dataclass(frozen=True, slots=True)
class FloodChange:
    """A new version of a record. A change of rate alone makes none."""

    kind: Literal["began", "changed", "ended"]
    time: int
    flood: Flood
