"""The signs by which each vector of an incident is judged hostile, honest or unclear.

Being new is no such sign. Where a flood and an honest surge look the same, the verdict is unclear.
docs/signatures.md says what it costs an attacker to imitate each sign.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hhhd.counting import SECOND, Side
from hhhd.match import AMPLIFIERS, FIRST_FRAGMENT, ranges
from hhhd.match.terms import ICMP, TCP, UDP
from hhhd.prefix import Prefix
from hhhd.signature.crowds import resembles
from hhhd.signature.headers import Mask, Table, first_alike, join, within
from hhhd.signature.services import QUERY_PORTS, Role, Service, name_of
from hhhd.signature.table import FIN, OTHER_SIDE, PSH, RST, SYN, has_flags, is_record
from hhhd.signature.vectors import (
    BUSY_FLOW,
    FEWEST_PACKETS,
    Flows,
    Present,
    Stage,
    Vector,
    chance_of_repeat,
    split,
)
from hhhd.signature.verdict import Verdict, VerdictKind

_FEW, _SEVERAL, _CROWD, _BOTNET = 3, 10, 50, 250
"""Numbers of sources."""
_SMALL, _LARGE, _FULL = 200, 512, 1200
"""Sizes in bytes: the most for a query or ping, the least for an amplified DNS answer, and the
least for a packet of a bulk transfer."""
_BEYOND_RETRIES = 20_000
"""In packets a second. Traffic that only looks ordinary is not given the benefit of the doubt."""
RETRY_TIME = 4 * SECOND
"""Clients that reconnect send nothing but SYNs at first. They try again after 1 s and 3 s."""
_NEARLY_ALL = 0.95
_EXPECTED_REPEATS = 10
"""Flows are called single if clients would show this many repeats, and a quarter of it is seen."""
_SPRAYED = 2**16 * 3 // 4
"""Media servers spread their calls over many ports, but not over a range as wide as this."""
_DNS, _ESP = 53, 50
_ONE_WAY_PORTS = ranges.of(162, 514, 1812, 1813, 5060, 8125)
"""Like the query ports, these take single datagrams: traps, logs, RADIUS, SIP and statsd."""
_ECHO_REPLY = {4: 0, 6: 129}
_STAGES = {Stage.SYN: "SYNs", Stage.SYN_ACK: "SYN-ACKs", Stage.END: "RSTs or FINs"}


class Finding(NamedTuple):
    vector: Vector
    verdict: Verdict
    is_provisional: bool = False
    """More packets, or more time, may yet show it to be hostile."""


def _finding(
    vector: Vector, kind: VerdictKind, reason: str, *, provisional: bool = False
) -> Finding:
    return Finding(vector, Verdict(kind, reason), provisional)


class Evidence:
    """Judges one incident's sample. `usual` and `services` may be empty."""

    def __init__(
        self, prefix: Prefix, by: Side, present: Present, usual: Table, services: Sequence[Service]
    ) -> None:
        self._prefix, self._by, self._present, self._usual = prefix, by, present, usual
        self._services = {service.key: service for service in services}
        self._sample = Flows(present.packets)
        self._chance_of_repeat = chance_of_repeat(present)

    def findings(self) -> list[Finding]:
        """No row is in two findings. The rows of tiny vectors are in none."""
        vectors = list(split(self._sample))
        found = [f for each in vectors if each.role != Role.FRAGMENTS for f in self._judge(each)]
        return found + [self._fragments(v, found) for v in vectors if v.role == Role.FRAGMENTS]

    def _judge(self, vector: Vector) -> Iterator[Finding]:
        """A sign may hold for a part of the vector. The rest is then judged again."""
        while len(vector) >= FEWEST_PACKETS:
            finding = self._known_peers(vector) or self._asked_for(vector) or self._signs(vector)
            yield finding
            vector = vector.only(~np.isin(vector.positions, finding.vector.positions))

    def _signs(self, vector: Vector) -> Finding:
        if vector.stage != Stage.DATA:
            return self._handshakes(vector)
        service = self._services.get(vector.key)
        if service and not service.has_sessions and resembles(vector.rows, service):
            return _finding(vector, "unclear", f"it looks like the usual {name_of(vector.key)}")
        if vector.protocol == TCP:
            return self._connections(vector)
        if vector.protocol == UDP:
            return self._answers(vector) if _is_answer(vector) else self._datagrams(vector)
        return self._icmp(vector) if vector.protocol == ICMP else self._tunnels(vector)

    def _known_peers(self, vector: Vector) -> Finding | None:
        known = vector.only(self._is_known[vector.positions])
        if len(known) and vector.stage != Stage.FORGED:
            reason = f"{name_of(vector.key)}, exchanged with peers that were seen before"
            return _finding(known, "honest", reason)
        return None

    @cached_property
    def _is_known(self) -> Mask:
        """Whether each row's peer has used that same port before, or that protocol without one."""
        rows = join([self._usual, self._sample.rows])
        firsts = first_alike(rows, OTHER_SIDE[self._by], "protocol", "src_port")
        return firsts[len(self._usual) :] < len(self._usual)

    def _asked_for(self, vector: Vector) -> Finding | None:
        """Where both directions are seen, an honest answer has a request going the other way."""
        link = self._present.both_ways
        if vector.role != Role.FROM_PORT or vector.stage not in (Stage.DATA, Stage.SYN_ACK):
            return None
        link = link.compress(link["protocol"] == vector.protocol)
        if vector.protocol == TCP:
            link = link.compress(has_flags(link, SYN) & (vector.stage == Stage.SYN_ACK))
        requests = within(link, "src", self._prefix) & (link["dst_port"] == vector.number)
        answers = within(link, "dst", self._prefix) & (link["src_port"] == vector.number)
        if requests.sum() >= max(answers.sum() / 2, _FEW):
            reason = f"{name_of(vector.key)}, in answer to the host's own requests"
            return _finding(vector, "honest", reason)
        return None

    def _handshakes(self, vector: Vector) -> Finding:
        """Packets that open or close connections are honest if those connections exist."""
        if vector.stage == Stage.FORGED:
            is_syn = (vector.rows["tcp_flags"] & (SYN | FIN | RST) == SYN).mean() > 1 / 2
            what = "SYNs without TCP options" if is_syn else "TCP with impossible flags"
            reason = f"{what}{_where(vector)}, which no real client sends"
            return _finding(vector, "hostile", reason)
        what = f"{_STAGES[vector.stage]}{_where(vector)}"
        if not len(self._present.any_class):
            return _finding(
                vector, "unclear", f"{what}, and nothing else seen yet", provisional=True
            )
        if self._has_connections(vector):
            return _finding(vector, "honest", f"{what}, whose connections carry data")
        is_plain = (
            self._control_pps >= _BEYOND_RETRIES
            or self._present.age >= RETRY_TIME
            or len(vector) >= BUSY_FLOW * len(vector.flows)
            or vector.role == Role.NONE
            or (vector.stage == Stage.SYN_ACK and vector.sources >= _CROWD)
        )
        if is_plain:
            return _finding(vector, "hostile", f"{what}, with no completed handshakes")
        reason = f"{what}, with no completed handshakes yet: clients that reconnect look the same"
        return _finding(vector, "unclear", reason, provisional=True)

    @cached_property
    def _control_pps(self) -> float:
        weights = self._sample.rows["weight"]
        share = weights[self._sample.stage != Stage.DATA].sum() / weights.sum()
        return float(share * self._present.pps)

    @cached_property
    def _all_traffic(self) -> Flows:
        present = self._present
        return self._sample if present.any_class is present.packets else Flows(present.any_class)

    def _has_connections(self, vector: Vector) -> bool:
        """Each flow vouches for only a few such packets, so one transfer cannot excuse a flood."""
        traffic = self._all_traffic
        own = traffic.rows["protocol"] == TCP
        if vector.role != Role.NONE:
            own &= traffic.service == vector.key
        data = own & (traffic.stage == Stage.DATA)
        repeats, pushes = data & (traffic.seen > 1), data & has_flags(traffic.rows, PSH)
        if not (repeats.sum() > data.sum() / 10 or _is_mixed(pushes.sum(), data.sum())):
            return False
        others = own & (traffic.stage != vector.stage) & (traffic.stage != Stage.FORGED)
        flows = np.unique(traffic.flow[others])
        is_judged = own & (traffic.stage == vector.stage)
        packets = traffic.seen[flows] - np.bincount(traffic.flow, is_judged)[flows]
        vouched = np.clip(packets, 1, BUSY_FLOW // 2).sum()
        return bool(vouched >= 1.5 * is_judged.sum())

    def _connections(self, vector: Vector) -> Finding:
        """TCP packets that claim to be in the middle of a connection."""
        what, traffic = f"TCP{_where(vector)}", self._all_traffic
        flows = vector.flows
        own = traffic.service == vector.key
        is_opening = (traffic.stage == Stage.SYN) | (traffic.stage == Stage.SYN_ACK)
        has_openings = np.count_nonzero(own & is_opening) > own.sum() / 200
        light = vector.only(vector.seen < BUSY_FLOW)
        is_lively = has_openings and _is_mixed(has_flags(light.rows, PSH).sum(), len(light))
        flags, same_flags = vector.commonest("tcp_flags")
        is_monotonous = not has_openings and flags > 0 and same_flags >= _NEARLY_ALL
        # In a lively service only a part can be forged, and only its usual packets can show which.
        if not is_lively or self._services:
            single = self._single_flows(vector, is_monotonous, whole=not is_lively)
            if single:
                return _finding(single, "hostile", f"{what} that belongs to no connection")
        if (copies := _copies(vector)) and is_monotonous and copies.mean_size < _FULL:
            return _finding(copies, "hostile", _describe_copies(what, copies))
        if (
            len(flows) == 1
            or np.bincount(self._sample.flow[vector.positions]).max() > len(vector) / 2
        ):
            reason = "one TCP connection, established: probably a transfer"
        elif is_lively or vector.lone_flows < len(vector) * _NEARLY_ALL:
            reason = f"{what}, in established connections: probably a crowd or transfers"
        else:
            return self._undecided(vector, what)
        return Finding(vector, Verdict("honest", reason), self._may_hide_single_flows(vector))

    def _answers(self, vector: Vector) -> Finding:
        """UDP from a port such as those of DNS and NTP, which nobody is known to have asked."""
        what = f"{AMPLIFIERS[vector.number]} answers" if vector.number else "amplifiers' answers"
        is_large = vector.mean_size >= 2 * _SMALL
        if self._by == "src":
            if is_large and vector.count("dst") < _FEW:
                return _finding(vector, "hostile", f"large {what}, all to one address")
            return _finding(vector, "unclear", f"{what} to clients, as a server sends them")
        is_dns = vector.number == _DNS
        if is_dns and (resolvers := _resolvers(vector)):
            reason = f"{what} from a few new servers: perhaps its own lookups"
            return _finding(resolvers, "unclear", reason)
        if is_dns and vector.mean_size < _LARGE and not self._is_beyond_retries(vector):
            reason = f"{what} of ordinary size from new servers: perhaps its own lookups"
            return _finding(vector, "unclear", reason)
        if vector.sources >= (_SEVERAL if is_dns else _FEW):
            return _finding(vector, "hostile", f"{what} from many servers that it was not using")
        if is_large and not is_dns and len(vector.flows) >= _CROWD:
            return _finding(vector, "hostile", f"large {what} from a new server, to many ports")
        return _finding(vector, "unclear", f"{what} from a few new servers", provisional=True)

    def _datagrams(self, vector: Vector) -> Finding:
        what = f"UDP{_where(vector)}"
        port, same_port = vector.commonest("dst_port")
        takes_queries = ranges.contains(QUERY_PORTS + _ONE_WAY_PORTS, port)
        if takes_queries and same_port >= _NEARLY_ALL and vector.mean_size < _SMALL:
            return _finding(vector, "unclear", f"{what}: small queries, as that service gets them")
        ports = np.sort(vector.rows["dst_port"])
        is_sprayed = ports[-len(ports) // 20] - ports[len(ports) // 20] > _SPRAYED
        if single := self._single_flows(vector, is_sprayed or vector.lone_flows >= 1000):
            return _finding(single, "hostile", f"{what} in which nearly every packet is a new flow")
        light = vector.only(vector.seen < BUSY_FLOW)
        if is_sprayed and vector.role == Role.NONE and light.sources >= _BOTNET:
            return _finding(light, "hostile", "UDP from many sources, sprayed over all its ports")
        if copies := _copies(vector):
            return _finding(copies, "hostile", _describe_copies(what, copies))
        source, same_source = vector.commonest("src_port")
        # Clients choose their own ports, and a client asks each server from another port.
        is_reflected = min(same_port, same_source) >= _NEARLY_ALL and source != port
        is_amplified = source in AMPLIFIERS or vector.mean_size >= _LARGE
        if is_reflected and is_amplified and vector.sources >= _CROWD:
            reason = f"UDP from port {source} of many servers, all to one port"
            return _finding(vector, "hostile", reason)
        if len(vector.flows) == 1:
            reason = "one UDP flow: probably a transfer or a tunnel"
        elif vector.lone_flows < len(vector) * _NEARLY_ALL:
            reason = f"{what} in lasting flows, as clients send it, though bots can too"
        else:
            return self._undecided(vector, what)
        return Finding(vector, Verdict("unclear", reason), self._may_hide_single_flows(vector))

    def _icmp(self, vector: Vector) -> Finding:
        what = name_of(vector.key)
        if self._is_beyond_retries(vector):
            return _finding(vector, "hostile", f"more {what} than any monitoring sends")
        is_reply = vector.rows["icmp_type"] == _ECHO_REPLY[self._prefix.version]
        if is_reply.all() and vector.mean_size < _SMALL:
            return _finding(vector, "unclear", "echo replies: perhaps to its own pings")
        if vector.sources >= _CROWD:
            return _finding(vector, "hostile", f"{what} from many sources that are new to it")
        reason = f"{what} from a few sources: probably monitoring"
        return _finding(vector, "unclear", reason, provisional=vector.sources >= _SEVERAL)

    def _tunnels(self, vector: Vector) -> Finding:
        """Protocols without ports, in which each source is one flow."""
        what = name_of(vector.key)
        if copies := _copies(vector):
            return _finding(copies, "hostile", _describe_copies(what, copies))
        # Only a VPN has hundreds of tunnels.
        if (vector.sources >= _BOTNET and vector.protocol != _ESP) or self._single_flows(vector):
            light = vector.only(vector.seen < BUSY_FLOW)
            reason = f"{what} from many sources that are new to it"
            return _finding(light if len(light) else vector, "hostile", reason)
        reason = f"{what} in lasting flows: probably tunnels"
        return _finding(vector, "unclear", reason, provisional=vector.sources >= _SEVERAL)

    def _fragments(self, vector: Vector, others: Sequence[Finding]) -> Finding:
        """Later fragments have no ports, so they share the verdict of the first fragments."""

        def firsts(finding: Finding) -> int:
            rows = finding.vector.rows
            is_first = (rows["fragment"] == FIRST_FRAGMENT) | is_record(rows)
            is_first &= rows["protocol"] == vector.protocol
            return int(np.count_nonzero(is_first & np.isin(rows["src"], vector.rows["src"])))

        if others and firsts(leader := max(others, key=firsts)):
            return leader._replace(vector=vector)
        if self._is_known[vector.positions].mean() > 1 / 2:
            return _finding(vector, "honest", "fragments from peers that were seen before")
        if vector.sources >= _CROWD:
            return _finding(vector, "hostile", "fragments from many sources that are new to it")
        return _finding(vector, "unclear", "fragments from a few sources", provisional=True)

    def _single_flows(
        self, vector: Vector, is_suspect: bool = False, *, whole: bool = True
    ) -> Vector | None:
        """The part of the vector, or of one size within it, whose flows have a single packet.

        Sparse samples seldom hold two packets of any flow. There it takes a second sign, which
        `is_suspect` stands for, and so many flows that hardly any of them repeats.
        """
        lone, repeated = vector.lone_flows, vector.repeated_flows
        is_endless = is_suspect and self._chance_of_repeat and lone >= 100 * max(repeated, 1)
        if whole and (is_endless or self._is_single(vector)):
            return vector.only(vector.seen < BUSY_FLOW)
        # A flow record's size is a mean, so it depends on how many packets the flow has.
        if lone * self._chance_of_repeat < _EXPECTED_REPEATS or is_record(vector.rows).any():
            return None
        # A flood can share its port with honest flows, and differ from them only in its sizes.
        sizes = vector.rows["wire_length"]
        bands = (4 * np.log2(np.maximum(sizes, 1))).astype(np.int32)
        clean = [n for n in np.unique(bands) if self._lacks_repeats(vector.only(bands == n))]
        parts = np.isin(bands, clean), sizes == vector.commonest("wire_length")[0]
        single = next(filter(self._is_single, map(vector.only, parts)), None)
        return single and single.only(single.seen < BUSY_FLOW)

    def _is_single(self, vector: Vector) -> bool:
        return self._expected_repeats(vector) >= _EXPECTED_REPEATS and self._lacks_repeats(vector)

    def _lacks_repeats(self, vector: Vector) -> bool:
        return vector.repeated_flows <= self._expected_repeats(vector) / 4

    def _expected_repeats(self, vector: Vector) -> float:
        """Of its flows, were they all honest. It takes two sampled packets to make one repeat."""
        return vector.lone_flows * self._chance_of_repeat / 2

    def _may_hide_single_flows(self, vector: Vector) -> bool:
        is_many = vector.lone_flows >= _CROWD
        return is_many and self._expected_repeats(vector) < 2 * _EXPECTED_REPEATS

    def _undecided(self, vector: Vector, what: str) -> Finding:
        reason = f"{what} in many flows, and too few samples to tell whether they last"
        return _finding(vector, "unclear", reason, provisional=True)

    def _is_beyond_retries(self, vector: Vector) -> bool:
        return vector.share * self._present.pps >= _BEYOND_RETRIES


def _is_answer(vector: Vector) -> bool:
    """The clients of a few services, such as NTP, send their queries from the service's port."""
    is_query_port = not vector.number or ranges.contains(QUERY_PORTS, vector.number)
    is_query = (vector.rows["dst_port"] == vector.number).mean() > 1 / 2
    is_query = is_query and vector.mean_size < _SMALL
    return vector.role == Role.FROM_PORT and is_query_port and not is_query


def _resolvers(vector: Vector) -> Vector | None:
    """The rows of the sources that send a good part of these DNS answers, at ordinary sizes."""
    source = first_alike(vector.rows, "src")
    packets, size = np.bincount(source), np.bincount(source, vector.rows["wire_length"])
    is_resolver = (packets >= max(len(vector) / 20, BUSY_FLOW)) & (size < _LARGE * packets)
    return vector.only(is_resolver[source]) if is_resolver.any() else None


def _copies(vector: Vector) -> Vector | None:
    """Its rows of one large size, if a crowd of sources sends nearly nothing else.

    Voice comes in packets of one size too, but small ones. So do transfers, but full ones.
    """
    size, same_size = vector.commonest("wire_length")
    if same_size < _NEARLY_ALL or size < _LARGE:
        return None
    copies = vector.only(vector.rows["wire_length"] == size)
    return copies if copies.sources >= (_CROWD if size < _FULL else _BOTNET) else None


def _describe_copies(what: str, copies: Vector) -> str:
    return f"{what} from many sources, in packets that are all {copies.mean_size:.0f} bytes long"


def _is_mixed(some: int, of: int) -> bool:
    return (1 - _NEARLY_ALL) * of < some < _NEARLY_ALL * of


def _where(vector: Vector) -> str:
    if vector.role == Role.NONE:
        return " to scattered ports"
    return f" {'to' if vector.role == Role.TO_PORT else 'from'} port {vector.number}"
