"""What text leaves out, so that the prefixes which can be acted on stand out. JSON has them all."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import takewhile

from hhhd.cli.findings import Activity, PrefixTotals
from hhhd.detect.incidents.events import Incident, IncidentEvent
from hhhd.detect.settings import DetectorSettings
from hhhd.prefix import Prefix

MANY_MEMBERS = 4
"""An incident with this many members is shown in their place."""
WIDEST_NETWORK = {4: 12, 6: 24}
"""Few organisations hold more. Traffic that is heavy only in a shorter prefix is spread thinly."""


def is_thin(prefix: Prefix, settings: DetectorSettings) -> bool:
    """Not where the operator has said which lengths or networks are of interest."""
    if prefix.length >= WIDEST_NETWORK[prefix.version]:
        return False
    shortest, lengths = (
        (settings.min_prefix, settings.lengths)
        if prefix.version == 4
        else (settings.min_prefix6, settings.lengths6)
    )
    networks = (*settings.watch, *(rule.network for rule in settings.rules if rule.network.length))
    return not (shortest or lengths or prefix in networks)


def may_be_member(prefix: Prefix, incident: Incident) -> bool:
    """A very large incident lists only its heaviest members, so the rest go by its cover."""
    if incident.members > len(incident.prefixes):
        return incident.prefix.covers(prefix)
    return prefix in incident.prefixes


@dataclass(slots=True)
class _Record:
    fullest: Incident
    latest: Incident
    listed: set[Prefix] = field(default_factory=set)

    def holds(self, prefix: Prefix, activity: Activity) -> bool:
        is_new = activity.first_seen >= self.fullest.first_seen
        return prefix in self.listed or (is_new and may_be_member(prefix, self.fullest))


class LargeIncidents:
    """A wide flood is, correctly, dozens of small prefixes. A table shows it as one row."""

    def __init__(self) -> None:
        self._records: dict[str, _Record] = {}

    def record(self, event: IncidentEvent) -> None:
        incident = event.incident
        if event.merged_into:
            self._records.pop(event.id, None)
        elif incident.members >= MANY_MEMBERS or event.id in self._records:
            record = self._records.setdefault(event.id, _Record(incident, incident))
            record.fullest = max(incident, record.fullest, key=lambda known: known.members)
            record.latest = incident
            record.listed.update(incident.prefixes)

    def fold(
        self, findings: Mapping[Prefix, PrefixTotals], settings: DetectorSettings
    ) -> dict[Prefix, PrefixTotals]:
        """With the members of each replaced by one finding for their cover."""
        by_cover = defaultdict(list)
        for record in self._records.values():
            if not is_thin(record.fullest.prefix, settings):
                by_cover[record.fullest.prefix].append(record)
        prefixes, folded, covers = sorted(findings), dict(findings), {}
        for cover, records in sorted(by_cover.items(), reverse=True):
            inside = takewhile(cover.covers, prefixes[bisect_left(prefixes, cover) :])
            members = [
                prefix
                for prefix in inside
                if prefix in folded
                and (activity := findings[prefix].activity)
                and (prefix == cover or any(record.holds(prefix, activity) for record in records))
            ]
            if len(members) >= MANY_MEMBERS:
                covers[cover] = _together([folded.pop(prefix) for prefix in members], records)
        return folded | covers


def _together(members: list[PrefixTotals], records: list[_Record]) -> PrefixTotals:
    activities = [member.activity for member in members if member.activity]
    label = (records[-1].latest.profile or {}).get("label")
    activity = Activity(
        first_seen=min(each.first_seen for each in activities),
        last_seen=max(each.last_seen for each in activities),
        heavy_for=max(each.heavy_for for each in activities),
        peak_pps=max(record.latest.peak_pps for record in records),
        peak_bps=max(record.latest.peak_bps for record in records),
        active=any(each.active for each in activities),
        normal=records[-1].fullest.normal,
        label=f"{label or 'incident'} in {len(members)} prefixes",
    )
    packets = sum(member.residual_packets for member in members)
    return PrefixTotals(packets, residual_packets=packets, activity=activity)
