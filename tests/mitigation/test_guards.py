"""No sequence of floods, outages, commands, reloads and restarts breaks a guard.

What stands is rebuilt from the decisions alone, and judged with `ipaddress`.
"""

import random
from collections import Counter
from ipaddress import collapse_addresses, ip_network
from typing import get_args

from hhhd.counting import SECOND
from hhhd.detect.settings import Threshold
from hhhd.errors import InputError
from hhhd.flood.table import SHORTEST_PROBE
from hhhd.mitigation.guards import Guard
from hhhd.mitigation.settings import BlackholeSettings
from hhhd.signature import Rule
from tests.mitigation.floods import Simulation, incident, prefixes, signature

OWN = ["198.18.0.1/32", "192.0.2.7/32"]
RESERVED = ["127.0.0.0/8", "169.254.0.0/16", "224.0.0.0/4", "::1", "fe80::/10", "ff00::/8"]
INSIDE = [
    *(f"198.18.0.{host}/32" for host in range(1, 5)),
    *(f"198.18.{third}.0/24" for third in range(4)),
    *("198.18.0.0/23", "198.18.0.0/22", "2001:db8::1/128", "2001:db8::/64", "2001:db8:1::/48"),
]
FAVOURITE = "198.18.0.2/32"
"""Hit so often that its rules pile up."""
OUTSIDE = ["0.0.0.0/0", "198.18.0.0/15", "203.0.113.9/32", "127.0.0.1/32", "::/0", "ff02::1/128"]
SOURCES = ["192.0.2.0/24", "198.51.100.0/24", "198.18.2.0/25", "224.0.0.0/3"]


def some_settings(draw):
    has_bgp = draw.random() < 0.8
    above = Threshold(1e6, "pps") if has_bgp else None
    return {
        "mode": draw.choice(["auto", "auto", "auto", "confirm", "dry_run"]),
        "networks": draw.choice(
            [
                prefixes("198.18.0.0/16", "2001:db8::/32"),
                prefixes("198.18.0.0/24", "198.18.1.0/24"),
                prefixes("0.0.0.0/0", "::/0"),
            ]
        ),
        "never_touch": prefixes(*draw.sample(INSIDE + SOURCES, draw.randrange(2))),
        "trusted": prefixes(*draw.sample(SOURCES, draw.randrange(2))),
        "max_collateral": draw.choice([0, 0.01, 0.01, 0.05]),
        "max_rules": draw.choice([2, 5, 50]),
        "max_space": draw.choice([18, 23, 30]),
        "max_space6": draw.choice([44, 64]),
        "max_changes": draw.choice([3, 10, 60]),
        "hold": draw.choice([2, 30]) * SECOND,
        "lifetime": draw.choice([30, 120, 3600]) * SECOND,
        "blackhole": BlackholeSettings(above, draw.choice([0, 3 * SECOND])),
        **({} if has_bgp else {"bgp": None, "nftables": True}),
    }


def some_terms(draw):
    dst = draw.choice([FAVOURITE] * 30 + INSIDE * 3 + OUTSIDE)
    has_source = "." in dst and draw.random() < 0.2
    return {"dst": dst, "src": draw.choice(SOURCES)} if has_source else {"dst": dst}


def some_incident(draw, name):
    """Its rules need not even be for its own prefix."""
    terms = some_terms(draw)
    rules = signature(
        ports=draw.sample([19, 53, 123, 1900, 11211, "0-99"], draw.randrange(4)),
        coverage=draw.choice([0.2, 0.9, 1, 1]),
        collateral=draw.choice([None, 0, 0.004, 0.009, 0.009, 0.3]),
        verdict=draw.choice(["hostile"] * 6 + ["honest", "unclear"]),
        **terms,
    )
    return incident(
        terms["dst"] if draw.random() < 0.9 else draw.choice(INSIDE),
        name,
        draw.choice([1, 1e4, 2e6, 2e6]),
        signature=draw.choice([rules] * 5 + [None]),
        learning=draw.random() < 0.1,
    )


def networks(items):
    return [ip_network(str(item)) for item in items if item]


def touches(network, others):
    return any(network.overlaps(other) for other in networks(others))


class Judge:
    def __init__(self, world):
        self.world = world
        self.standing = {}
        self.changes = []
        self.hidden_at = {}
        self.ended = 0
        """How many of the changes to floods have been judged."""

    def follow(self, floods):
        now, settings = self.world.now, self.world.guards.settings
        for kind, subject, (reason, _) in self.world.latest:
            if kind == "announced" and reason not in ("restored", "changed"):
                self.standing[subject.key] = subject
                self.judge_the_act(subject, reason, floods)
                self.changes.append(now)
                assert (
                    len([t for t in self.changes if t > now - 60 * SECOND]) <= settings.max_changes
                )
            elif kind == "withdrawn":
                self.standing.pop(subject.key, None)
        assert self.standing.keys() == self.world.policy.active.keys()
        for mitigation in self.standing.values():
            self.judge_one(mitigation)
        self.judge_all()
        self.judge_the_ends()

    def judge_the_act(self, mitigation, reason, floods):
        policy, settings = self.world.policy, self.world.guards.settings
        if reason in ("added", "approved"):
            return
        flood = next(each for each in floods if each.id == mitigation.incident)
        assert not flood.learning
        assert self.world.silent_for < 5 * SECOND
        assert not touches(ip_network(str(mitigation.prefix)), policy.pauses)
        if mitigation.kind == "blackhole":
            rates = [each.pps for each in floods if each.prefix == mitigation.prefix]
            assert max(rates) > settings.blackhole.above.value
        if not mitigation.approved:
            assert settings.mode != "confirm"
            if mitigation.kind == "flowspec" and reason != "returned":
                assert flood.signature.verdict.kind == "hostile"
                assert flood.signature.collateral <= settings.max_collateral

    def judge_one(self, mitigation):
        settings, (dst, *src) = (
            self.world.guards.settings,
            networks(mitigation.rule.prefixes.values()),
        )
        family = [each for each in networks(settings.networks) if each.version == dst.version]
        assert any(dst.subnet_of(each) for each in collapse_addresses(family))
        assert not any(touches(each, [*RESERVED, *settings.never_touch]) for each in [dst, *src])
        assert not any(touches(each, [*OWN, *settings.trusted]) for each in src)
        if mitigation.rule == Rule(mitigation.prefix):
            assert not touches(dst, OWN)
        assert mitigation.kind == "flowspec" or dst.num_addresses == 1
        assert mitigation.dry_run == (settings.mode == "dry_run")
        expires = self.world.policy.active[mitigation.key].expires
        assert self.world.now < expires <= self.world.now + settings.lifetime

    def judge_the_ends(self):
        """No flood is said to be over while a router drops it, or before a probe has lasted."""
        for change in self.world.changes[self.ended :]:
            flood = change.flood
            if any(rule.is_on_a_router for rule in flood.rules):
                self.hidden_at[flood.id] = change.time
                assert flood.end_reason in (None, "merged")
            elif flood.end_reason == "below_threshold" and flood.id in self.hidden_at:
                assert change.time - self.hidden_at.pop(flood.id) >= SHORTEST_PROBE
        self.ended = len(self.world.changes)

    def judge_all(self):
        settings, mitigations = self.world.guards.settings, list(self.standing.values())
        assert len(mitigations) <= settings.max_rules
        for version, room in (4, 32 - settings.max_space), (6, 128 - settings.max_space6):
            covered = networks(
                each.prefix for each in mitigations if each.prefix.version == version
            )
            assert sum(each.num_addresses for each in collapse_addresses(covered)) <= 2**room
        automatic = [each for each in mitigations if each.kind == "flowspec" and not each.approved]
        for victim in automatic:
            over = (each for each in automatic if each.prefix.covers(victim.prefix))
            shares = {(each.rule.src, each.rule.term): each.shares.collateral for each in over}
            assert sum(shares.values()) <= settings.max_collateral + 1e-12


def take_a_step(draw, world, floods):
    """Gives the floods that the policy was told of."""
    weights = {"time": 8, "flood": 8, "command": 4, "peer": 1, "silence": 1}
    weights |= {"reload": 0.4, "restart": 0.4}
    match draw.choices([*weights], weights.values())[0]:
        case "peer":
            world.target = "bgp", draw.choice(["installed", "installed", "down", "refused"])
            world.decisions()
        case "silence":
            world.is_silent = not world.is_silent and draw.random() < 0.5
            world.decisions()
        case "reload":
            world.reload(**some_settings(draw))
        case "restart":
            world.restart(draw.choice([0, 1, 100]))
        case "command":
            which = [draw.choice([*INSIDE, "0.0.0.0/0", *(each.id for each in floods.values())])]
            command, request = draw.choice(
                [
                    ("approve", {"which": ["0.0.0.0/0"]}),
                    ("approve", {"which": which}),
                    ("add", {"rule": some_terms(draw) | {"protocol": "udp"}, "for": "20s"}),
                    ("add", {"rule": some_terms(draw), "blackhole": draw.random() < 0.7}),
                    ("withdraw", {"which": which, "all": draw.random() < 0.2, "for": "20s"}),
                    ("resume", {}),
                ]
            )
            try:
                world.command(command, **request)
            except (InputError, ValueError):
                world.decisions()
        case kind:
            if kind == "time":
                world.now += draw.choice([0, 0, 0, 5, 30, 400]) * SECOND
            elif world.is_silent:
                pass
            elif not floods.pop(name := draw.choice("abcde"), None) or draw.random() < 0.5:
                floods[name] = some_incident(draw, f"{name}{world.now}")
            world.run(*floods.values(), silent=world.is_silent)
            return list(floods.values())
    return []


def test_no_sequence_of_events_breaks_a_guard():
    reasons = Counter()
    for seed in range(40):
        draw = random.Random(seed)
        world, floods = Simulation(own=OWN, **some_settings(draw)), {}
        judge, world.is_silent = Judge(world), False
        for _ in range(100):
            judge.follow(take_a_step(draw, world, floods))
            reasons.update(decision.cause.reason for decision in world.latest)
    assert set(reasons) >= {*get_args(Guard), "flood", "returned", "approved", "probe", "expired"}
