"""What is drawn of a detector at one moment. The live page and the report share this form."""

import heapq
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from operator import itemgetter
from typing import Any

from hhhd.counting import SECOND, Side
from hhhd.detect.events import Hitter
from hhhd.detect.incidents.events import Incident
from hhhd.detect.incidents.floods import floods
from hhhd.detect.status import DetectorStatus, Traffic
from hhhd.export.snapshot import detector_head
from hhhd.export.web.timeline import milliseconds, rounded
from hhhd.names import Names
from hhhd.prefix import Prefix

MAX_TREE_PREFIXES = 600
"""The busiest are drawn, and every detected prefix besides."""
_NAMED_SHARE = 0.1
"""A narrower part of the tree has no room for a name."""


def picture(status: DetectorStatus, traffic: Sequence[Traffic]) -> dict[str, Any]:
    settings = status.settings
    return detector_head(status) | {
        "hitters": [_hitter(hitter) for hitter in status.hitters],
        "tree": _tree(traffic, status.hitters, in_bits=settings.threshold.unit == "bps"),
        "walks": [[walk.id, str(walk.prefix), walk.state] for walk in status.walks],
    }


def _hitter(hitter: Hitter) -> list[Any]:
    return [
        str(hitter.prefix),
        rounded(hitter.pps),
        rounded(hitter.bps),
        round(hitter.load, 2),
        hitter.threshold.value,
        milliseconds(hitter.detected_at),
        hitter.estimated,
        hitter.normal and hitter.normal.value,
    ]


def _tree(traffic: Iterable[Traffic], hitters: Iterable[Hitter], *, in_bits: bool) -> list[Any]:
    rates = {rate.prefix: rate.bps if in_bits else rate.pps for rate in traffic}
    busiest = heapq.nlargest(MAX_TREE_PREFIXES, rates, key=rates.__getitem__)
    shown = {prefix: rates[prefix] for prefix in busiest}
    for hitter in hitters:
        shown[hitter.prefix] = rates.get(hitter.prefix, hitter.bps if in_bits else hitter.pps)
    return [[str(prefix), rounded(rate)] for prefix, rate in sorted(shown.items())]


def names_in(
    incidents: Iterable[Mapping[str, Any]], pictures: Iterable[Mapping[str, Any]], names: Names
) -> dict[str, str]:
    """Of the prefixes that a reader sees in these."""

    def texts() -> Iterator[str]:
        for incident in incidents:
            yield incident["prefix"]
            others = incident.get("profile", {}).get("other_side", {}).get("prefixes", ())
            yield from (other["prefix"] for other in others)
        for picture in pictures:
            yield from (row[0] for row in picture["hitters"])
            least = _NAMED_SHARE * max((rate for _, rate in picture["tree"]), default=0)
            yield from (prefix for prefix, rate in picture["tree"] if rate > least)

    return names.known(map(Prefix.parse, set(texts()))) if names else {}


def past_floods(
    incidents: Iterable[Mapping[str, Any]], sides: Mapping[str, Side]
) -> list[list[str]]:
    """The ids of each flood's incidents, from their JSON. Only those open together can be one."""
    together: list[list[Incident]] = []
    end = ""
    for past in sorted(incidents, key=itemgetter("first_seen")):
        if past["first_seen"] > end:
            together.append([])
        end = max(end, past.get("time", "still open"))
        began = round(datetime.fromisoformat(past["first_seen"]).timestamp() * SECOND)
        cover = Prefix.parse(past["prefix"])
        together[-1].append(
            Incident(past["id"], past["detector"], cover, 0, (), began, began, past["peak_pps"])
        )
    return [[each.id for each in flood] for group in together for flood in floods(group, sides)]
