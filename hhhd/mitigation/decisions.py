"""What the policy has decided and why, kept so that nothing is told twice."""

from collections.abc import Collection, Iterable, Sequence
from typing import Literal, NamedTuple

from hhhd.detect.incidents.events import Incident
from hhhd.flood import Flood, Mitigation, RuleStatus
from hhhd.flood.mitigation import Key
from hhhd.mitigation.guards import Cause
from hhhd.prefix import Prefix
from hhhd.wording.rules import describe_standing

DecisionKind = Literal["proposed", "announced", "withdrawn", "refused", "paused", "resumed"]


class Decision(NamedTuple):
    kind: DecisionKind
    subject: Mitigation | Incident | Prefix
    """A prefix is the subject of a pause."""
    cause: Cause


class DecisionLog:
    def __init__(self) -> None:
        self.causes: dict[Key, Cause] = {}
        """Why each mitigation is active or proposed."""
        self._untold: list[Decision] = []
        self._flood_of: dict[str, str] = {}
        self._refusals: dict[tuple[str, str], str] = {}
        """By flood and reason."""
        self._refused_by_targets: set[tuple[Key, str]] = set()

    @property
    def refusals(self) -> list[tuple[str, str]]:
        """A flood's id and why it was refused a rule, the latest refusal last."""
        return [(flood, why) for (flood, _), why in self._refusals.items()]

    def take(self) -> list[Decision]:
        decisions, self._untold = self._untold, []
        return decisions

    def add(
        self, kind: DecisionKind, subject: Mitigation | Incident | Prefix, cause: Cause
    ) -> None:
        if isinstance(subject, Mitigation) and kind in ("announced", "proposed"):
            self.causes[subject.key] = cause
        self._untold.append(Decision(kind, subject, cause))

    def refuse(self, subject: Mitigation | Incident, cause: Cause) -> None:
        """It is tried again at every step, but told once for each flood and guard."""
        incident = subject.id if isinstance(subject, Incident) else subject.incident or ""
        if (key := (self._flood_of.get(incident, ""), cause.reason)) not in self._refusals:
            self._refusals[key] = cause.detail
            self.add("refused", subject, cause)

    def follow_targets(self, statuses: Iterable[RuleStatus]) -> None:
        """Tell once of each rule that a target will not take. It stays active for the others."""
        refusals = {
            (status.mitigation.key, standing.target): (status.mitigation, standing)
            for status in statuses
            for standing in status.standings
            if standing.state == "refused"
        }
        for key, (mitigation, standing) in refusals.items():
            if key not in self._refused_by_targets:
                self.add("refused", mitigation, Cause("target", describe_standing(standing)))
        self._refused_by_targets = set(refusals)

    def keep(self, floods: Sequence[Flood], keys: Collection[Key]) -> None:
        """Forget all other floods and mitigations."""
        self._flood_of = {each.id: flood.id for flood in floods for each in flood.open_incidents}
        ids = set(self._flood_of.values())
        self._refusals = {key: why for key, why in self._refusals.items() if key[0] in ids}
        self.causes = {key: self.causes[key] for key in keys}
