"""A policy on a simulated clock, and the incidents that it is told of."""

import json
from ipaddress import ip_address

from hhhd.counting import SECOND
from hhhd.daemon.saved import rebuild, to_saved
from hhhd.detect.incidents.events import Incident
from hhhd.mitigation import commands
from hhhd.mitigation.guards import Guards
from hhhd.mitigation.policy import Flood, Policy, State
from hhhd.mitigation.settings import BgpSettings, MitigationSettings, PeerSettings
from hhhd.prefix import Prefix
from hhhd.signature import Rule, Shares, Signature

VICTIM = "198.18.8.0/22"
START = 1_700_000_000 * SECOND


def prefixes(*texts):
    return tuple(map(Prefix.parse, texts))


def settings(**keys):
    address = ip_address("127.0.0.1")
    bgp = BgpSettings(65000, ip_address("192.0.2.1"), (PeerSettings(address, 65000),))
    networks = prefixes("198.18.0.0/16", "2001:db8::/32")
    return MitigationSettings(**{"networks": networks, "mode": "auto", "bgp": bgp} | keys)


def signature(dst=VICTIM, ports=(123,), coverage=0.99, collateral=0.0, **more):
    """One rule for each source port, with equal shares."""
    rules = [Rule.from_json({"dst": dst, "protocol": "udp", "src_port": p, **more}) for p in ports]
    shares = [Shares(coverage / len(ports), collateral and collateral / len(ports)) for _ in ports]
    return Signature(tuple(rules), coverage, collateral, tuple(shares))


def incident(dst=VICTIM, id="a", pps=100_000, **fields):
    prefix = Prefix.parse(dst)
    fields = {"signature": signature(dst)} | fields
    return Incident(id, "dst", prefix, 1, (prefix,), START, START, pps, pps * 4000, **fields)


class Simulation:
    def __init__(self, own=(), **keys):
        self.now = START
        self.guards = Guards(settings(**keys), frozenset(prefixes(*own)))
        self.policy = Policy(self.guards, State(), self.now)

    def run(self, *incidents, seconds=1, seen=None):
        """Gives the kind and the reason of each decision in that time."""
        for _ in range(seconds):
            self.now += SECOND
            self.policy.advance([Flood(each, seen or self.now) for each in incidents], self.now)
        return self.decisions()

    def command(self, command, **request):
        commands.execute(self.policy, {"command": command, **request}, "root", self.now)
        return self.decisions()

    def reload(self, **keys):
        self.guards = Guards(settings(**keys), self.guards.own)
        self.policy.configure(self.guards, self.now)
        return self.decisions()

    def restart(self, seconds=1):
        saved = json.loads(json.dumps(to_saved(self.policy.state)))
        self.now += seconds * SECOND
        self.policy = Policy(self.guards, rebuild(State, saved), self.now)
        return self.decisions()

    def decisions(self):
        self.latest = self.policy.take_decisions()
        return [(each.kind, each.cause.reason) for each in self.latest]

    @property
    def active(self):
        return [str(mitigation) for mitigation in self.policy.active.values()]
