"""A router's treatment of FlowSpec routes, written from RFC 8955 and 8956 alone.

It reads the bytes that ExaBGP would send, so it shares nothing with the code that it checks.
"""

import functools
import ipaddress
from itertools import zip_longest

from exabgp.configuration.configuration import Configuration
from exabgp.logger import log

DESTINATION, SOURCE, PROTOCOL, DST_PORT, SRC_PORT, ICMP_TYPE = 1, 2, 3, 5, 6, 7
TCP_FLAGS, LENGTH, FRAGMENT = 9, 10, 12


log.silence()


class FlowRoute:
    def __init__(self, text):
        configuration = Configuration([])
        assert configuration.partial("flow", text.removeprefix("flow ")), configuration.error
        configuration.scope.to_context()
        (change,) = configuration.scope.pop_routes()
        self.version = 4 if change.nlri.afi.name() == "ipv4" else 6
        self.action = text.partition("then { ")[2].partition(";")[0]
        packed = bytes(change.nlri.pack_nlri())
        self.components = list(self._components(packed[1 if packed[0] < 0xF0 else 2 :]))

    def _components(self, data):
        """Each is a type, and either a network or the bytes of its operators."""
        while data:
            kind, data = data[0], data[1:]
            if kind in (DESTINATION, SOURCE):
                start = 1 if self.version == 4 else 2
                size = start + (data[0] + 7) // 8
                address = data[start:size].ljust(4 if self.version == 4 else 16, b"\0")
                yield kind, ipaddress.ip_network((address, data[0]))
            else:
                size = sum(1 + length for _, length, _ in _operators(data))
                yield kind, data[:size]
            data = data[size:]

    @property
    def most_operators(self):
        lists = (data for kind, data in self.components if kind > SOURCE)
        return max((len(list(_operators(data))) for data in lists), default=0)

    def matches(self, packet):
        return packet.dst.version == self.version and all(
            _passes(kind, test, packet) for kind, test in self.components
        )


def _operators(data):
    while True:
        length = 1 << (data[0] >> 4 & 3)
        yield data[0], length, int.from_bytes(data[1 : 1 + length])
        if data[0] & 0x80:
            return
        data = data[1 + length :]


def _passes(kind, test, packet):
    if kind in (DESTINATION, SOURCE):
        return (packet.dst if kind == DESTINATION else packet.src) in test
    if (field := _field(kind, packet)) is None:
        return False
    alternatives = []
    for bits, _, value in _operators(test):
        if kind in (TCP_FLAGS, FRAGMENT):
            holds = (field & value == value if bits & 1 else bool(field & value)) != bool(bits & 2)
        else:
            holds = bool(bits & (4 if field < value else 2 if field > value else 1))
        alternatives.append((alternatives.pop() and holds) if bits & 0x40 else holds)
    return any(alternatives)


def _field(kind, packet):
    has_header = packet.fragment not in ("middle", "last")
    icmp = 1 if packet.dst.version == 4 else 58
    carriers = {DST_PORT: (6, 17), SRC_PORT: (6, 17), TCP_FLAGS: (6,), ICMP_TYPE: (icmp,)}
    if kind in carriers and not (has_header and packet.protocol in carriers[kind]):
        return None
    return {
        PROTOCOL: packet.protocol,
        DST_PORT: packet.dst_port,
        SRC_PORT: packet.src_port,
        ICMP_TYPE: packet.icmp_type,
        TCP_FLAGS: packet.tcp_flags,
        LENGTH: packet.length,
        FRAGMENT: {"first": 0x04, "middle": 0x02, "last": 0x0A}.get(packet.fragment, 0),
    }[kind]


def _compare(one, other):
    """Negative if the first has precedence, by section 5.1 of RFC 8955."""
    for (a_kind, a), (b_kind, b) in zip_longest(
        one.components, other.components, fillvalue=(99, 0)
    ):
        if a_kind != b_kind:
            return a_kind - b_kind
        if a == b:
            continue
        if a_kind in (DESTINATION, SOURCE) and a.overlaps(b):
            return b.prefixlen - a.prefixlen
        if a_kind > SOURCE and a[: len(b)] == b[: len(a)]:
            return len(b) - len(a)
        return -1 if a < b else 1
    return 0


def router_actions(route_texts, packets):
    """What is done with each packet: the action of the first route that it meets, or None."""
    routes = [FlowRoute(text) for text in route_texts]
    for version in 4, 6:
        family = [route for route in routes if route.version == version]
        nlris = {tuple(route.components) for route in family}
        assert len(nlris) == len({(tuple(r.components), r.action) for r in family}), "a clash"
    routes.sort(key=functools.cmp_to_key(lambda a, b: a.version - b.version or _compare(a, b)))
    return [next((each.action for each in routes if each.matches(p)), None) for p in packets]
