"""Adds up the reports of one interval."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhhd.cluster import wire
from hhhd.cluster.cells import Cells, Layout, Numbers
from hhhd.cluster.cut import CutChooser
from hhhd.cluster.ingress import Ingress, Shares, shares_of
from hhhd.cluster.planner import PlanSender
from hhhd.cluster.roster import KnownSensor, SensorRoster
from hhhd.counting import PACKETS, SECOND, Counts, Coverage, Placement
from hhhd.detect.settings import Threshold
from hhhd.prefix import Prefix

_USUAL_WEIGHT = 1 / 16
"""The weight of the latest interval in a sensor's usual totals."""


class Sum(NamedTuple):
    """The fields of an `Interval` that come from its reports."""

    counts: tuple[Counts, ...]
    coverage: Coverage
    estimated: bool = False
    weight: float = 1.0


class Summer:
    def __init__(
        self,
        roster: SensorRoster,
        planner: PlanSender,
        assignment: wire.Assignment,
        floors: Sequence[Threshold],
    ) -> None:
        self._roster, self._planner = roster, planner
        self._length = assignment.interval
        self._layout = Layout(assignment)
        self._ingress = Ingress(self._layout)
        self.cuts = CutChooser(self._layout, floors, self._length)
        self._is_share = np.array([floor.unit == "share" for floor in floors])
        self._usual: dict[str, NDArray[np.float64]] = {}
        """Each sensor's usual `Totals`, with a row for each detector."""

    def shares(self, detector: int, prefixes: Sequence[Prefix] | None) -> Shares:
        """Return each sensor's share of the recent traffic of these prefixes, or of all traffic."""
        if prefixes is not None:
            return self._ingress.shares(detector, prefixes)
        return shares_of(
            {name: usual[detector, :2].tolist() for name, usual in self._usual.items()}
        )

    def nothing(self) -> Sum:
        placements = next(iter(self._planner.revisions.values()))
        counts = (Counts(each, np.zeros((2, each.size), np.uint64), 0, 0) for each in placements)
        return Sum(tuple(counts), Coverage.VOID)

    def add_up(self, reports: Mapping[KnownSensor, wire.SensorReport], now: int) -> Sum | None:
        """Add up the reports of the placement that most of them have. The rest count as missing.

        Return None if they are abridged where the search needs the detail.
        """
        roster, revisions = self._roster, self._planner.revisions
        votes = Counter(r.revision for r in reports.values() if r.revision in revisions)
        revision = max(votes, key=lambda number: (votes[number], number), default=min(revisions))
        self._planner.retire(revision)
        sums = np.zeros((2, self._layout.width), np.uint64)
        counted: dict[str, Cells] = {}
        for member, report in reports.items():
            if cells := self._read(member, report, revision):
                cells.add_to(sums)
                counted[member.name] = cells
        if not counted:
            return self.nothing()

        summed = {member: report for member, report in reports.items() if member.name in counted}
        each_total = np.array([report.totals for report in summed.values()])
        totals = each_total.sum(axis=0)
        missing = [m for m in roster.members.values() if m.expected_for > 0 and m not in summed]
        if missing:
            totals[self._is_share, :2] += self._stand_in(missing, totals / len(summed))
        counts = self._split(sums, totals.tolist(), revisions[revision])
        plans = (r.abridged_by for r in summed.values() if r.abridged_by is not None)
        if not self.cuts.accept(counts, min(plans, default=None)):
            return None

        self._ingress.observe(revisions[revision], counted, self._length)
        self._note_summed(list(summed), each_total, now)
        for member in missing:
            roster.note_missed(member, self._length)
        return Sum(
            counts,
            Coverage.LOSSY if missing or any(r.lossy for r in summed.values()) else Coverage.WHOLE,
            any(
                report.estimated or member.skewed or report.edge_error > roster.settings.max_skew
                for member, report in summed.items()
            ),
            max(1.0, *(report.weight for report in summed.values())),
        )

    def _read(self, member: KnownSensor, report: wire.SensorReport, revision: int) -> Cells | None:
        try:
            if report.revision != revision:
                member.reject("misplaced", "its placement had not reached it in time")
            elif len(report.totals) != len(self._layout.starts):
                member.reject("malformed", "it has the totals of other detectors")
            else:
                return self._layout.unpack(report.cells)
        except wire.WireError as error:
            member.reject(error.reason, str(error))
        return None

    def _split(
        self, sums: Numbers, totals: list[wire.Totals], placements: Sequence[Placement]
    ) -> tuple[Counts, ...]:
        counts = []
        for start, placement, total in zip(self._layout.starts, placements, totals, strict=True):
            # Whatever a sensor claims, a detector may rely on no cell being over its total.
            limits = np.array(total[:2], np.uint64)[:, np.newaxis]
            cells = np.minimum(sums[:, start : start + placement.size], limits)
            counts.append(Counts(placement, cells, *total))
        return tuple(counts)

    def _note_summed(self, members: list[KnownSensor], totals: NDArray[np.int64], now: int) -> None:
        if any(member.name not in self._usual for member in members):
            known = self._roster.members
            self._usual = {name: usual for name, usual in self._usual.items() if name in known}
        before = np.array(
            [self._usual.get(m.name, t) for m, t in zip(members, totals, strict=True)]
        )
        after = before + (totals - before) * _USUAL_WEIGHT
        rates = after[:, :, PACKETS].max(axis=1) * (SECOND / self._length)
        for member, usual, pps in zip(members, after, rates.tolist(), strict=True):
            self._usual[member.name] = usual
            self._roster.note_summed(member, pps, now)

    def _stand_in(
        self, missing: Sequence[KnownSensor], mean: NDArray[np.float64]
    ) -> NDArray[np.int64]:
        """Return the missing sensors' usual totals. Without those, every share would seem to
        rise."""
        usual = np.sum([self._usual.get(member.name, mean) for member in missing], axis=0)
        stand_in: NDArray[np.int64] = np.ceil(usual[self._is_share, :2]).astype(np.int64)
        return stand_in
