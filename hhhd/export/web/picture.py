"""What is drawn of a detector at one moment. The live page and the report share this form."""

import heapq
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from hhhd.detect.events import Hitter
from hhhd.detect.status import DetectorStatus, Traffic
from hhhd.export.snapshot import detector_head
from hhhd.export.web.timeline import milliseconds, rounded
from hhhd.names import Names
from hhhd.prefix import Prefix

MAX_TREE_PREFIXES = 600
"""The tree shows this many of the busiest prefixes, and every detected prefix besides."""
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
    floods: Iterable[Mapping[str, Any]], pictures: Iterable[Mapping[str, Any]], names: Names
) -> dict[str, str]:
    """The names of the prefixes that a reader sees in these floods and pictures."""

    def texts() -> Iterator[str]:
        for flood in floods:
            yield from (rule["prefix"] for rule in flood["rules"])
            for incident in flood["incidents"]:
                yield incident["prefix"]
                others = incident.get("profile", {}).get("other_side", {}).get("prefixes", ())
                yield from (other["prefix"] for other in incident.get("attackers", others))
        for picture in pictures:
            yield from (row[0] for row in picture["hitters"])
            least = _NAMED_SHARE * max((rate for _, rate in picture["tree"]), default=0)
            yield from (prefix for prefix, rate in picture["tree"] if rate > least)

    return names.known(map(Prefix.parse, set(texts()))) if names else {}
