"""The closing answer of `replay` and `exact`, and its JSON form."""

from dataclasses import dataclass, field
from typing import Any

from hhhd.cli.findings import PrefixTotals
from hhhd.cli.folding import LargeIncidents
from hhhd.counting import PACKETS
from hhhd.detect.events import SCHEMA
from hhhd.detect.settings import DetectorSettings
from hhhd.ingest.source import SourceHealth
from hhhd.native.census import Census
from hhhd.prefix import Prefix
from hhhd.units import round_duration

_NO_FLOWS = "There is no sFlow, NetFlow or IPFIX in the input: leave out --flows."
_STILL_LEARNING = (
    "The input ends within the first {}, in which hhhd learns what is normal and makes no rule. "
    "A flood may have passed for normal: capture for longer."
)
_FLOW_ADVICE = {
    "no_template": "Some records came without their template: capture for longer.",
    "not_allowed": "Datagrams from outside `flows.allow` are left out: list your routers there.",
}


@dataclass(slots=True)
class Answer:
    """One detector's findings."""

    settings: DetectorSettings
    packets: int = 0
    """All that it counted."""
    unjudged: int = 0
    """Packets that lacked a field which its class needs."""
    findings: dict[Prefix, PrefixTotals] = field(default_factory=dict)
    large_incidents: LargeIncidents = field(default_factory=LargeIncidents)
    resolution: int = 0
    """The typical length of its intervals."""


@dataclass(slots=True)
class Summary:
    health: SourceHealth
    answers: list[Answer]
    span: int
    """How much time the input covers."""
    estimated: bool
    exact: bool = False
    too_short: bool = False
    interrupted: bool = False

    def add_exact(self, census: Census) -> None:
        """Exact counts take the place of the detector's, whose other findings stay."""
        from hhhd.detect.exact import exact_hitters

        self.exact, self.span = True, census.span
        counted = zip(self.answers, census.tables(), census.unjudged(), strict=True)
        for answer, table, unjudged in counted:
            answer.unjudged = unjudged
            answer.packets = sum(int(rows[:, 2 + PACKETS].sum()) for rows in table.values())
            for hitter in exact_hitters(answer.settings, table, census.span):
                finding = answer.findings.setdefault(hitter.prefix, PrefixTotals())
                finding.packets, finding.bytes = hitter.packets, hitter.bytes
                finding.residual_packets, finding.exact = hitter.residual_packets, True
                finding.out_of = answer.packets

    def notes(self) -> list[str]:
        """What a reader must know before trusting it."""
        counted = any(answer.packets for answer in self.answers)
        has_rates = any(answer.settings.threshold.unit != "share" for answer in self.answers)
        is_replay = self.too_short or not self.exact
        notes = {
            "Interrupted: this covers only what was read so far.": self.interrupted,
            "The input is too short for the walks to reach a verdict, so this is the exact "
            "answer, from a count of every address.": self.too_short and self.exact and counted,
            "The input is too short for the walks to reach a verdict: "
            "`hhhd exact` gives the answer.": self.too_short and not self.exact,
            "The input spans no time, so it has no rates: give a threshold in %.": (
                self.exact and counted and has_rates and not self.span
            ),
            "Counts are estimates, from sampled packets or flow records.": (
                self.estimated and counted
            ),
        }
        for answer in self.answers:
            cause = f"lack a field that the class {answer.settings.match} needs, and are left out."
            if answer.unjudged:
                notes[f"{answer.unjudged:,} packets {cause}"] = True
            baseline = answer.settings.baseline
            if baseline and counted and is_replay and self.span < baseline.learn:
                notes[_STILL_LEARNING.format(round_duration(baseline.learn))] = True
        if self.estimated:
            skipped = self.health.skipped
            notes |= {advice: skipped[reason] > 0 for reason, advice in _FLOW_ADVICE.items()}
            notes[_NO_FLOWS] = skipped["not_flow_export"] == self.health.packets
        return [note for note, applies in notes.items() if applies]

    def as_json(self) -> dict[str, Any]:
        health = self.health
        unjudged = {a.settings.name: a.unjudged for a in self.answers if a.unjudged}
        marks = ("exact", "too_short", "estimated", "interrupted")
        return {
            "schema": SCHEMA,
            "event": "summary",
            "packets": health.packets,
            "ipv4": health.ipv4,
            "ipv6": health.ipv6,
            "bytes": health.bytes,
            "skipped": dict(sorted((+health.skipped).items())),
            **{mark: True for mark in marks if getattr(self, mark)},
            **({"unjudged": unjudged} if unjudged else {}),
            "hitters": [
                {"detector": answer.settings.name, "prefix": str(prefix), **finding.as_json()}
                for answer in self.answers
                for prefix, finding in sorted(answer.findings.items())
            ],
        }
