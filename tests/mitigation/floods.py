"""The table of floods and the policy on a simulated clock, with a simulated source and peer."""

from collections import defaultdict
from dataclasses import replace
from ipaddress import ip_address

from hhhd.counting import SECOND, Coverage, Interval
from hhhd.detect.events import Hitter, Window
from hhhd.detect.incidents.events import Incident, IncidentEvent, Measurement
from hhhd.detect.settings import Threshold
from hhhd.export.codec import decode, encode
from hhhd.flood import Flood, Floods, Standing
from hhhd.mitigation import commands
from hhhd.mitigation.guards import Guards
from hhhd.mitigation.policy import Policy, PolicyState
from hhhd.mitigation.settings import BgpSettings, MitigationSettings, PeerSettings
from hhhd.prefix import Prefix
from hhhd.signature import Rule, Shares, Signature, Verdict

SIDES = {"dst": "dst", "syn": "dst", "src": "src"}
THRESHOLD = Threshold(5, "pps")
VICTIM = "198.18.8.0/22"
START = 1_700_000_000 * SECOND


def prefixes(*texts):
    return tuple(map(Prefix.parse, texts))


def settings(**keys):
    scrubber = {
        "divert_next_hop": ip_address("192.0.2.9"),
        "divert_next_hop6": ip_address("100::9"),
    }
    send = "flowspec", "blackhole", "divert"
    peer = PeerSettings(ip_address("127.0.0.1"), 65000, send=send, **scrubber)
    bgp = BgpSettings(65000, ip_address("192.0.2.1"), (peer,))
    networks = prefixes("198.18.0.0/16", "2001:db8::/32")
    return MitigationSettings(**{"networks": networks, "mode": "auto", "bgp": bgp} | keys)


def signature(
    dst=VICTIM, ports=(123,), coverage=0.99, collateral=0.0, verdict="hostile", service=0.0, **more
):
    """One rule for each source port, with equal shares."""
    terms = {"protocol": "udp", **({"dst": dst} if dst else {}), **more}
    rules = tuple(Rule.from_json({"src_port": port, **terms}) for port in ports)
    loss = ("DNS answers", service, 0.0) if service else (None, 0.0, 0.0)
    parts = max(len(ports), 1)
    shares = Shares(coverage / parts, collateral and collateral / parts, *loss)
    return Signature(
        rules,
        coverage,
        collateral,
        (shares,) * len(ports),
        verdict=Verdict(verdict, "for a reason"),
        service=shares.service,
        service_share=service,
    )


def incident(dst=VICTIM, id="a", pps=100_000, detector="dst", parts=(), peak=None, **fields):
    """Its rate is shared equally among its `parts`."""
    prefix, peak = Prefix.parse(dst), peak or pps
    members = prefixes(*parts) or (prefix,)
    rates = pps, pps * 4000, peak, peak * 4000
    fields = {"signature": signature(dst)} | fields
    return Incident(id, detector, prefix, len(members), members, START, START, *rates, **fields)


class Simulation:
    def __init__(self, own=(), export_delay=0, **keys):
        self.now = START
        self.guards = Guards(settings(**keys), frozenset(prefixes(*own)))
        self.policy = Policy(self.guards, PolicyState(), self.now)
        self.target = "bgp", "installed"
        """The kind of the one target, and what it makes of every rule."""
        self.changes = []
        self._heard_at = START
        self._export_delay = export_delay * SECOND
        self._open, self._packets, self._heavy_at = {}, defaultdict(int), {}
        self._new_table()

    def run(self, *incidents, seconds=1, silent=False):
        """These are open, and keep their last rates if the source is `silent`.

        Gives the kind and the reason of each decision in that time.
        """
        for _ in range(seconds):
            self.now += SECOND
            self._follow({each.id: each for each in incidents})
            self._heard_at = self._heard_at if silent else self.now
            coverage = Coverage.LOSSY if silent else Coverage.WHOLE
            self.floods.count(Interval(self.now - SECOND, self.now, (), coverage), SIDES)
            self.floods.measure([self._measure(each, silent) for each in incidents], self.now)
            self.policy.advance(list(self.floods.open.values()), self.now)
            self._send()
        return self.decisions()

    def command(self, command, **request):
        commands.execute(self.policy, {"command": command, **request}, "root", self.now)
        return self.decisions()

    def reload(self, **keys):
        self.guards = Guards(settings(**keys), self.guards.own)
        self.policy.configure(self.guards, self.now)
        return self.decisions()

    def restart(self, seconds=1):
        floods = [_stored(Flood, flood) for flood in self.floods.open.values()]
        self.now += seconds * SECOND
        self._new_table()
        self.floods.restore(floods, self._open.values(), self.now)
        self.policy = Policy(self.guards, _stored(PolicyState, self.policy.state), self.now)
        return self.decisions()

    def decisions(self):
        self._send()
        self.latest = self.policy.take_decisions()
        return [(each.kind, each.cause.reason) for each in self.latest]

    @property
    def active(self):
        return [str(mitigation) for mitigation in self.policy.active.values()]

    @property
    def silent_for(self):
        return self.now - self._heard_at

    @property
    def flood(self):
        (flood,) = self.floods.open.values()
        return flood

    @property
    def told(self):
        """What a person would hear: each beginning, and each end that is not a merger."""
        changes = (
            c for c in self.changes if c.kind != "changed" and c.flood.end_reason != "merged"
        )
        return [(change.kind, (change.time - START) // SECOND) for change in changes]

    def _new_table(self):
        self.floods = Floods(lambda detector: self._export_delay)
        self.floods.configure(SIDES, self.now)

    def _follow(self, incidents):
        events = [
            IncidentEvent("incident_closed", self.now, each, reason="below_threshold")
            for key, each in self._open.items()
            if key not in incidents
        ]
        for key, each in incidents.items():
            if each != self._open.get(key):
                kind = "incident_updated" if key in self._open else "incident_opened"
                events.append(IncidentEvent(kind, self.now, each))
        self._open = incidents
        self.floods.observe(events)

    def _measure(self, incident, silent):
        members, pps = [], incident.pps / incident.members
        for prefix in incident.prefixes:
            key = f"{incident.id} {prefix}"
            if not silent:
                self._packets[key] += int(pps)
                if pps > THRESHOLD.value:
                    self._heavy_at[key] = self.now
            member = Hitter(key, incident.detector, prefix, THRESHOLD, Window(0, 0, 0, 0))
            member.pps, member.bps, member.last_seen = pps, 4000 * pps, self._heavy_at.get(key, 0)
            member.packets, member.bytes = self._packets[key], 500 * self._packets[key]
            members.append(member)
        return Measurement(incident, members)

    def _send(self):
        statuses = [
            status
            if status.state == "proposed" or status.mitigation.dry_run
            else replace(status, standings=(Standing("target", *self.target),))
            for status in self.policy.statuses()
        ]
        self.floods.set_rules(self.policy.report(statuses), self.now)
        self.changes += self.floods.take_changes()


def _stored(kind, value):
    return decode(encode(value), kind)
