"""The real policy on a recording's clock, with no target."""

from collections import Counter
from collections.abc import Sequence

from hhhd.counting import SECOND
from hhhd.detect.engine import Engine
from hhhd.detect.events import Event
from hhhd.detect.incidents.events import IncidentEvent
from hhhd.flood import Floods
from hhhd.mitigation.events import MitigationEvent, event_of
from hhhd.mitigation.guards import Guards
from hhhd.mitigation.planner import prepare_engine
from hhhd.mitigation.policy import Policy, PolicyState
from hhhd.mitigation.settings import MitigationSettings


class Rehearsal:
    def __init__(self, settings: MitigationSettings, floods: Floods, engine: Engine) -> None:
        self._policy = Policy(Guards(settings, is_rehearsal=True), PolicyState(), 0)
        self._floods, self._engine = floods, engine
        prepare_engine(engine, settings)
        self._next_step = 0
        self._counts: Counter[str] = Counter()

    def advance(self, events: Sequence[Event], now: int) -> list[MitigationEvent]:
        """Like the daemon, it takes a step at each incident's event, and otherwise each second."""
        floods, policy = self._floods, self._policy
        is_due = now >= self._next_step and (floods.open or not policy.is_idle)
        if not (is_due or any(isinstance(event, IncidentEvent) for event in events)):
            return []
        self._next_step = now + SECOND
        floods.measure(self._engine.measurements(), now)
        policy.advance(list(floods.open.values()), now)
        floods.set_rules(policy.report(policy.statuses()), now)
        decisions = policy.take_decisions()
        self._counts.update(decision.kind for decision in decisions)
        return [event_of(decision, now) for decision in decisions]

    def summary(self) -> str:
        counts = (self._counts[kind] for kind in ("announced", "proposed", "refused"))
        return "Dry run, rules: {} announced, {} left for a person, {} refused.".format(*counts)
