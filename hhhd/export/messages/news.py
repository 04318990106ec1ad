"""What a batch of the journal's entries holds that a person has not heard yet."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

from hhhd.export.alerts import FloodEvent, read_flood_events
from hhhd.export.notice import Notice, Phase
from hhhd.flood import Flood
from hhhd.wording.floods import concerns

Turn = Literal["began", "changed", "passed", "ended", "merged"]
"""A flood that `passed` both began and ended. One that `changed` fares otherwise on a router."""


class News(NamedTuple):
    floods: list[FloodEvent]
    """The last event of each flood in the batch."""
    turns: list[tuple[Turn, FloodEvent]]
    """Those of them that are worth a message, the heaviest first."""
    actions: list[Notice]


def find_news(
    notices: Sequence[Notice],
    known_concerns: Mapping[str, list[str]],
    followed: Collection[str] = (),
) -> News:
    """`known_concerns` has what the reader was last told of each flood's rules, if it was bad.

    `followed` has the ids of the floods whose ends the reader is owed after this batch.
    """
    first: dict[str, Notice] = {}
    last: dict[str, Notice] = {}
    for notice in notices:
        if notice.topic == "flood":
            first.setdefault(notice.id, notice)
            last[notice.id] = notice
    floods = sorted(read_flood_events(last.values()), key=lambda e: -e.flood.peak_pps)
    news = News(floods, [], [notice for notice in notices if notice.topic == "mitigation"])
    new = {key for key, notice in first.items() if notice.phase is Phase.BEGIN}
    unheard = {event.id for event in floods if event.id in new and event.reason == "merged"}
    heard = {*followed, *last} - unheard
    for event in floods:
        if event.id in unheard:
            continue
        if turn := _turn(event, event.id in new, heard, known_concerns.get(event.id, [])):
            news.turns.append((turn, event))
    return news


def at_present(event: FloodEvent, open_floods: Mapping[str, Flood]) -> FloodEvent:
    """The journal has no entry for a change of rate, so a flood that is open is read anew."""
    flood = open_floods.get(event.id, event.flood)
    if not event.reason:
        return replace(event, flood=flood)
    if flood.side != event.flood.side:
        return event
    # It ends for this reader alone, whose filter may forbid the prefix that it has now.
    peaks = replace(event.flood, peak_pps=flood.peak_pps, peak_bps=flood.peak_bps)
    return replace(event, flood=peaks)


def _turn(
    event: FloodEvent, is_new: bool, heard: Collection[str], known_concerns: list[str]
) -> Turn | None:
    # A merger needs no words, unless the reader would never hear the end of the heir.
    heir = event.flood.merged_into
    if event.reason == "merged" and (heir is None or heir in heard):
        return "merged"
    if event.reason:
        return "passed" if is_new else "ended"
    if is_new:
        return "began"
    # A flood has no rules during a probe, which says nothing about the routers.
    rules = event.flood.rules
    return "changed" if rules and concerns(rules) != known_concerns else None
