"""The next step is taken only when the kernel's counters show that the last one has failed."""

from dataclasses import replace
from functools import partial

from hhhd.counting import SECOND
from hhhd.defence import Defence, DefencePlan, DefenceStep
from hhhd.flood import Flood, Mitigation, RuleStatus, Sighting, Standing
from hhhd.mitigation.escalation import Escalation, has_milder_step, plans_of
from hhhd.mitigation.guards import Guards
from hhhd.signature import Rule, Shares
from tests.mitigation.floods import incident, settings, signature

VICTIM = "198.18.0.80/32"
MILD, BOTH = ["limit_sources"], ["limit_sources", "limit_new_sources"]
HONEST_PPS, FLOOD_PPS = 600, 30_000


def plan(kinds=BOTH, dst=VICTIM, pps=40, **fields):
    rule = Rule.from_json({"dst": dst, "protocol": "udp", "dst_port": 30120})
    steps = tuple(
        DefenceStep(kind, Defence("a cost", pps), Shares(1, 0), "a reason") for kind in kinds
    )
    return DefencePlan(rule, steps, HONEST_PPS, **fields)


class Simulation:
    """A policy in `mode: auto`, and a kernel that lets a given share of a flood pass."""

    def __init__(self, *plans):
        self.plans, self.state, self.discards = plans or (plan(),), "installed", ()
        self._escalation, self._now, self._rules = Escalation(), 0, ()
        self._passed = self._dropped = 0

    def run(self, seconds, leak=0.0):
        """Gives the kinds that are asked for in the end."""
        for _ in range(int(4 * seconds)):
            self._now += SECOND // 4
            self._passed += int(HONEST_PPS + leak * FLOOD_PPS) // 4
            self._dropped += int((1 - leak) * FLOOD_PPS) // 4
            template = partial(Mitigation, since=self._now, expires=self._now + SECOND)
            flood = self.flood()
            plans = plans_of(flood.open_incidents, Guards(settings()))
            requests = self._escalation.requests(flood, plans, template, self._now)
            self._rules = [request.mitigation for request in requests if not request.reservation]
        return [mitigation.kind for mitigation in self._rules]

    @property
    def defence(self):
        return self._rules[0].defence

    def flood(self):
        seen = incident(VICTIM, defences=self.plans)
        standing = Standing("nftables", "nftables", self.state, "", self._dropped, self._passed)
        rules = (*self.discards, *(RuleStatus(m, "active", "", (standing,)) for m in self._rules))
        sighting = Sighting(seen, "dst", self._now, heavy_at=self._now)
        return Flood("a", "dst", seen.prefix, 0, (sighting,), rules=rules)


def test_a_step_that_works_after_its_first_burst_is_the_last():
    simulation = Simulation()
    assert simulation.run(1, leak=0.8) == MILD
    assert simulation.run(60, leak=0.01) == MILD


def test_a_step_that_leaks_is_joined_by_the_next_within_two_seconds():
    simulation = Simulation()
    assert simulation.run(2, leak=0.1) == BOTH
    assert simulation.run(60) == BOTH


def test_a_step_that_has_worked_may_leak_for_a_moment_but_not_for_long():
    simulation = Simulation()
    simulation.run(30)
    simulation.run(1.5, leak=0.5)
    assert simulation.run(30) == MILD
    assert simulation.run(4, leak=0.5) == BOTH


def test_an_unproved_step_follows_only_one_that_is_swamped():
    first, second = plan().steps
    unproved = replace(plan(), steps=(first, replace(second, needs_approval=True)))
    assert Simulation(unproved).run(10, leak=0.1) == MILD
    assert Simulation(unproved).run(2, leak=0.5) == BOTH


def test_a_refused_step_is_passed_over_but_one_that_is_not_installed_is_not_judged():
    simulation = Simulation()
    simulation.state = "down"
    assert simulation.run(10, leak=1) == MILD
    simulation.state = "refused"
    assert simulation.run(0.25) == BOTH


def test_a_standing_defence_keeps_its_size_and_ends_with_its_plan():
    simulation = Simulation()
    simulation.run(1)
    simulation.plans = (plan(pps=4000),)
    simulation.run(1)
    assert simulation.defence.pps == 40
    simulation.plans = (plan(BOTH[1:]),)
    assert simulation.run(1) == MILD
    simulation.plans = ()
    assert simulation.run(0.25) == []


def test_a_plan_inside_a_wider_one_is_left_out():
    assert Simulation(plan(BOTH[1:]), plan(dst="198.18.0.0/24")).run(1) == MILD


def test_no_defence_is_asked_for_while_a_discard_does_as_well():
    discard = Mitigation("flowspec", signature(VICTIM).rules[0], 0, 0)
    for state, expected in ("active", []), ("proposed", MILD), (None, MILD):
        simulation = Simulation(plan(is_covered=True))
        assert simulation.run(0.25) == []
        simulation.discards = (RuleStatus(discard, state, ""),) if state else ()
        assert simulation.run(1) == expected


def test_a_working_proxy_is_milder_than_a_discard_by_source():
    def rule(**tests):
        return Rule.from_json({"dst": VICTIM, "protocol": "tcp"} | tests)

    simulation = Simulation(replace(plan(["syn_proxy"]), rule=rule(dst_port=443)))
    simulation.run(1)
    discards = rule(src="198.19.0.0/17"), rule(length=40), rule(src="198.19.0.0/17", dst_port=22)
    gives_way = [has_milder_step(simulation.flood(), simulation.plans, each) for each in discards]
    assert gives_way == [True, False, False]
    simulation.state = "refused"
    assert not has_milder_step(simulation.flood(), simulation.plans, discards[0])
