"""Folds the events of many detectors into floods, and says which of them are news."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from typing import Any, Literal, NamedTuple

from hhhd.counting import SECOND, Side
from hhhd.detect.incidents.events import Incident
from hhhd.detect.incidents.floods import is_same_flood
from hhhd.export.delivery.notice import Notice
from hhhd.prefix import Prefix

Body = dict[str, Any]
"""An event's JSON."""

_KEPT_ACTIONS = 8


@dataclass(frozen=True)
class Member:
    """The latest event of one incident."""

    side: Side
    body: Body

    @property
    def is_open(self) -> bool:
        return "reason" not in self.body

    @property
    def rank(self) -> tuple[bool, float]:
        """What is hit says more than who sends."""
        return self.side == "dst", self.body["peak_pps"]

    def is_one_with(self, other: "Member") -> bool:
        return any(
            side in other._views and is_same_flood(view, other._views[side])
            for side, view in self._views.items()
        )

    @cached_property
    def _views(self) -> dict[Side, Incident]:
        """A heavy source is also a flood on the prefix that gets most from it."""
        body = self.body
        prefixes = {self.side: body["prefix"]}
        if peers := body.get("profile", {}).get("other_side", {}).get("prefixes"):
            prefixes.setdefault("dst", max(peers, key=lambda peer: peer["share"])["prefix"])
        start = int(datetime.fromisoformat(body["first_seen"]).timestamp()) * SECOND
        return {
            side: Incident(body["id"], body["detector"], Prefix.parse(text), 1, (), start, start)
            for side, text in prefixes.items()
        }


@dataclass(frozen=True)
class Flood:
    first: Body
    """Its first incident as it was first told, which names the flood for good."""
    members: dict[str, Member]
    """By id: those that are open, and the heaviest, whose peak the all-clear gives."""
    actions: dict[str, str] = field(default_factory=dict)
    """The latest word on each of its mitigations, newest first."""

    @classmethod
    def from_json(cls, saved: Body) -> "Flood":
        members = {key: Member(**member) for key, member in saved["members"].items()}
        return cls(saved["first"], members, saved["actions"])

    @property
    def lead(self) -> Member:
        """The one that speaks for it: an open one, if there is any."""
        return max(self.members.values(), key=lambda member: (member.is_open, member.rank))

    @property
    def is_open(self) -> bool:
        return any(member.is_open for member in self.members.values())

    @property
    def latest(self) -> Body:
        return max((member.body for member in self.members.values()), key=lambda b: b["time"])


class News(NamedTuple):
    floods: dict[str, Flood]
    """All that are open afterwards."""
    changes: list[tuple[Literal["began", "ended", "passed", "merged"], Flood]]
    """Heaviest first. One that `passed` both began and ended."""
    actions: list[Body]


def fold(known: Mapping[str, Flood], notices: Sequence[Notice], sides: Mapping[str, Side]) -> News:
    """It changes none of its arguments, so it can be tried again."""
    floods = dict(known)
    homes = {incident: key for key, flood in known.items() for incident in flood.members}
    actions = [notice.body for notice in notices if notice.is_mitigation]
    latest = {notice.id: notice for notice in notices if notice.is_incident}
    members = [Member(sides.get(each.detector, "dst"), each.body) for each in latest.values()]

    # Known incidents first, so that newcomers meet them as they are now.
    for member in sorted(members, key=lambda m: (m.body["id"] in homes, m.rank), reverse=True):
        name = member.body["id"]
        key = homes[name] = homes.get(name) or _home(member, floods) or name
        flood = floods.get(key) or Flood(member.body, {})
        floods[key] = replace(flood, members=flood.members | {name: member})
    for action in actions:
        if key := homes.get(action.get("incident", ""), ""):
            floods[key] = replace(floods[key], actions=_with_action(floods[key].actions, action))

    news = News({}, [], actions)
    for key, flood in sorted(floods.items(), key=lambda item: item[1].lead.rank, reverse=True):
        if flood.is_open:
            news.floods[key] = flood if flood is known.get(key) else _pruned(flood)
            if key not in known:
                news.changes.append(("began", flood))
        elif homes.get(flood.latest.get("merged_into", ""), key) == key:
            news.changes.append(("ended" if key in known else "passed", flood))
        elif key in known:
            news.changes.append(("merged", flood))
    return news


def _home(member: Member, floods: Mapping[str, Flood]) -> str | None:
    for key, flood in floods.items():
        if any(map(member.is_one_with, flood.members.values())):
            return key
    return None


def _with_action(actions: dict[str, str], action: Body) -> dict[str, str]:
    others = [(key, text) for key, text in actions.items() if key != action["id"]]
    if others and action["event"] == "mitigation_withdrawn":
        return dict(others)  # What still stands matters more.
    return dict([(action["id"], action["text"]), *others][:_KEPT_ACTIONS])


def _pruned(flood: Flood) -> Flood:
    top = max(flood.members.values(), key=lambda member: member.rank)
    kept = {key: each for key, each in flood.members.items() if each.is_open or each is top}
    return replace(flood, members=kept)
