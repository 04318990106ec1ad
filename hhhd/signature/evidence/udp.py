"""The signs in UDP: answers that nobody asked for, and datagrams that belong to no session."""

import numpy as np

from hhhd.match import AMPLIFIERS, ranges
from hhhd.signature.evidence import flows
from hhhd.signature.evidence.observation import (
    BOTNET,
    CROWD,
    FEW,
    FULL,
    LARGE,
    NEARLY_ALL,
    SEVERAL,
    SMALL,
    Finding,
    Observation,
    hostile,
    unclear,
)
from hhhd.signature.evidence.vectors import BUSY_FLOW, Vector
from hhhd.signature.headers import first_alike
from hhhd.signature.services import QUERY_PORTS, Role
from hhhd.signature.table import is_record

_DNS = 53
_ONE_WAY_PORTS = ranges.of(162, 514, 1812, 1813, 5060, 8125)
"""Like the query ports, these take single datagrams: traps, logs, RADIUS, SIP and statsd."""
_SPRAYED = 2**16 * 3 // 4
"""Media servers spread their calls over many ports, but not over a range as wide as this."""
_COUNTLESS_FLOWS = 1000
"""So many flows in one sample are suspect in themselves, if hardly any of them repeats."""


def judge_udp(vector: Vector, seen: Observation) -> Finding:
    if not _is_answer(vector):
        return _datagrams(vector, seen.chance_of_repeat)
    what = f"{AMPLIFIERS[vector.number]} answers" if vector.number else "amplifiers' answers"
    is_amplified = vector.mean_size >= 2 * SMALL
    if seen.by == "src":
        if is_amplified and vector.count("dst") < FEW:
            return hostile(vector, f"large {what}, all to one address")
        return unclear(vector, f"{what} to clients, as a server sends them")
    if vector.number == _DNS and (lookups := _own_lookups(vector, seen)):
        return lookups
    if vector.sources >= (SEVERAL if vector.number == _DNS else FEW):
        return hostile(vector, f"{what} from many servers that it was not using")
    if is_amplified and vector.number != _DNS:
        if len(vector.flows) >= CROWD:
            return hostile(vector, f"large {what} from a new server, to many ports")
        if _repeats_one_answer(vector):
            return hostile(vector, f"large {what} from a new server, all of one size")
    return unclear(vector, f"{what} from a few new servers", is_provisional=True)


def _repeats_one_answer(vector: Vector) -> bool:
    """A tunnel that borrows an amplifier's port sends packets of many sizes, or full ones."""
    sizes = vector.rows["wire_length"]
    typical = np.sort(sizes)[len(sizes) // 2]
    # A flow record gives only the mean of its sizes.
    is_alike = (sizes == typical) & ~is_record(vector.rows)
    return bool(typical < FULL and is_alike.mean() >= NEARLY_ALL)


def _is_answer(vector: Vector) -> bool:
    """The clients of a few services, such as NTP, send their queries from the service's port."""
    is_query_port = not vector.number or ranges.contains(QUERY_PORTS, vector.number)
    is_symmetric = (vector.rows["dst_port"] == vector.number).mean() > 1 / 2
    is_query = is_symmetric and vector.mean_size < SMALL
    return vector.role == Role.FROM_PORT and is_query_port and not is_query


def _own_lookups(vector: Vector, seen: Observation) -> Finding | None:
    """Any host may begin to ask new name servers, but their answers are then of ordinary size."""
    source = first_alike(vector.rows, "src")
    packets, size = np.bincount(source), np.bincount(source, vector.rows["wire_length"])
    is_resolver = (packets >= max(len(vector) / 20, BUSY_FLOW)) & (size < LARGE * packets)
    if is_resolver.any():
        reason = "DNS answers from a few new servers: perhaps its own lookups"
        return unclear(vector.only(is_resolver[source]), reason)
    if vector.mean_size < LARGE and not seen.is_excessive(vector.rows):
        return unclear(vector, "DNS answers of ordinary size: perhaps its own lookups")
    return None


def _datagrams(vector: Vector, chance: float) -> Finding:
    what = f"UDP {vector.where}"
    port, same_port = vector.commonest("dst_port")
    takes_queries = same_port >= NEARLY_ALL and ranges.contains(QUERY_PORTS + _ONE_WAY_PORTS, port)
    if takes_queries and vector.mean_size < SMALL:
        return unclear(vector, f"{what}: small queries, as that service gets them")

    ports = np.sort(vector.rows["dst_port"])
    is_sprayed = ports[-len(ports) // 20] - ports[len(ports) // 20] > _SPRAYED
    is_suspect = is_sprayed or vector.lone_flows >= _COUNTLESS_FLOWS
    single = flows.single_flows(vector, chance, is_suspect=is_suspect)
    if single := single or flows.single_flows_of_some_size(vector, chance):
        return hostile(single, f"{what} in which nearly every packet is a new flow")
    if is_sprayed and vector.role == Role.NONE and vector.light.sources >= BOTNET:
        return hostile(vector.light, "UDP from many sources, sprayed over all its ports")
    if finding := flows.copies(vector, what) or _unlisted_reflection(vector):
        return finding

    if len(vector.flows) == 1:
        reason = "one UDP flow: probably a transfer or a tunnel"
    elif flows.has_lasting_flows(vector):
        reason = f"{what} in lasting flows, as clients send it, though bots can too"
    else:
        return flows.too_few_samples(vector, what)
    return unclear(vector, reason, is_provisional=flows.may_hide_single_flows(vector, chance))


def _unlisted_reflection(vector: Vector) -> Finding | None:
    """Clients choose their own ports, and a client asks each of its servers from another port."""
    (source, same_source), (port, same_port) = map(vector.commonest, ("src_port", "dst_port"))
    has_one_pair_of_ports = min(same_port, same_source) >= NEARLY_ALL and source != port
    is_amplified = source in AMPLIFIERS or vector.mean_size >= LARGE
    if has_one_pair_of_ports and is_amplified and vector.sources >= CROWD:
        return hostile(vector, f"UDP from port {source} of many servers, all to one port")
    return None
