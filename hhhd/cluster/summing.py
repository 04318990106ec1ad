"""Adds up the reports of one interval."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hhhd.cluster import table, wire
from hhhd.cluster.ingress import Ingress
from hhhd.cluster.planner import Planner
from hhhd.cluster.roster import Member, Roster
from hhhd.cluster.table import TOTALS, Table
from hhhd.counting import PACKETS, SECOND, Counts, Coverage

_USUAL_WEIGHT = 1 / 16
"""Of the latest interval, in a sensor's usual totals."""


class Sum(NamedTuple):
    """Those fields of an `Interval`."""

    counts: tuple[Counts, ...]
    coverage: Coverage
    estimated: bool = False
    weight: float = 1.0


class Summer:
    def __init__(
        self, roster: Roster, planner: Planner, assignment: wire.Assignment, shares: Sequence[bool]
    ) -> None:
        """`shares` tells which detectors judge a prefix by its share of their total."""
        self.ingress = [Ingress(task.counters) for task in assignment.tasks]
        self._roster, self._planner = roster, planner
        self._length = assignment.interval
        self._shares = np.array(shares)
        self._usual: dict[Member, np.ndarray] = {}

    def nothing(self) -> Sum:
        placements = next(iter(self._planner.revisions.values()))
        return Sum(table.split(table.empty(placements), placements), Coverage.VOID)

    def add_up(self, reports: Mapping[Member, wire.Report], now: int) -> Sum:
        """Those under the placement that most of them have. The rest are missing."""
        roster, revisions = self._roster, self._planner.revisions
        votes = Counter(r.revision for r in reports.values() if r.revision in revisions)
        revision = max(votes, key=lambda number: (votes[number], number), default=min(revisions))
        self._planner.retire(revision)
        placements = revisions[revision]
        spans = list(table.columns(placements))
        totals = [span.start + TOTALS for span in spans]
        for ingress, placement in zip(self.ingress, placements, strict=True):
            ingress.begin(placement, self._length)

        whole = table.empty(placements)
        summed: dict[Member, wire.Report] = {}
        for member, report in reports.items():
            if report.revision != revision:
                member.reject("misplaced", "its placement had not reached it in time")
                continue
            try:
                part = table.unpack(report.table, placements)
            except wire.WireError as error:
                member.reject(error.reason, str(error))
                continue
            whole += part
            for ingress, span in zip(self.ingress, spans, strict=True):
                ingress.add(member.name, part[:, span])
            self._note(member, part[:, totals], now)
            summed[member] = report
        if not summed:
            return self.nothing()

        missing = [m for m in roster.members.values() if m.expected_for > 0 and m not in summed]
        if missing:
            whole[:, totals] += self._stand_in(missing, whole[:, totals] / len(summed))
            for member in missing:
                roster.note_missed(member, self._length)
        is_lossy = missing or any(report.lossy for report in summed.values())
        estimated = any(
            report.estimated or member.skewed or report.edge_error > roster.settings.max_skew
            for member, report in summed.items()
        )
        coverage = Coverage.LOSSY if is_lossy else Coverage.WHOLE
        weight = max(1.0, *(report.weight for report in summed.values()))
        return Sum(table.split(whole, placements), coverage, estimated, weight)

    def _note(self, member: Member, totals: Table, now: int) -> None:
        if member not in self._usual:
            known = set(self._roster.members.values())
            self._usual = {each: usual for each, usual in self._usual.items() if each in known}
            self._usual[member] = totals.astype(float)
        usual = self._usual[member]
        usual += (totals - usual) * _USUAL_WEIGHT
        self._roster.note_summed(member, max(usual[PACKETS].tolist()) * SECOND / self._length, now)

    def _stand_in(self, missing: Sequence[Member], mean: np.ndarray) -> Table:
        """Their usual totals, without which every share of what is left would seem to rise."""
        usual = np.sum([self._usual.get(member, mean) for member in missing], axis=0)
        stand_in: Table = np.ceil(usual * self._shares).astype(np.uint64)
        return stand_in
