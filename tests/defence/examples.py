"""Mitigations as the policy would make them."""

from hhhd.counting import SECOND
from hhhd.defence import Defence
from hhhd.defence.defence import DATAGRAMS, OPENINGS, SEGMENTS
from hhhd.detect.settings import Threshold
from hhhd.flood import Mitigation
from hhhd.match import parse, ranges
from hhhd.prefix import Prefix
from hhhd.signature import Rule
from tests.defence.lab import GAME, REMOTE, SERVER, WEB, client

FOREVER = 10**10 * SECOND
_TERMS = {"syn_proxy": (OPENINGS, WEB), "drop_invalid": (SEGMENTS, WEB)}


def defence(kind, version=4, *, pps=0, known=(), address=None):
    term, port = _TERMS.get(kind, (DATAGRAMS, GAME))
    prefix = Prefix.parse(address or SERVER[version])
    rule = Rule(prefix, term=term._replace(dst_port=ranges.of(port)))
    return Mitigation(kind, rule, 0, FOREVER, defence=Defence("", pps, tuple(known)))


def stateless(address, *, limit=None, outgoing=False, spared=(), **tests):
    prefix, (term,) = Prefix.parse(address), parse({"protocol": "udp"} | tests).terms
    sides = {"src" if outgoing else "dst": prefix}
    rule = Rule(**sides, term=term, spared=tuple(map(Prefix.parse, spared)))
    return Mitigation("flowspec", rule, 0, FOREVER, limit=limit, outgoing=outgoing)


def one_of_each_kind():
    """Every kind of rule that hhhd gives to nftables, in both families."""
    for version, server in SERVER.items():
        yield stateless(server, src_port=123)
        yield stateless(server, src_port=53, spared=[REMOTE[version]])
        yield stateless(server, src_port=19, limit=Threshold(100, "pps"))
        yield stateless(server, src_port=17, limit=Threshold(1e6, "bps"))
        yield stateless(server, dst_port=80, outgoing=True)
        yield defence("syn_proxy", version)
        yield defence("drop_invalid", version)
        for kind in "limit_sources", "limit_new_sources":
            yield defence(kind, version, pps=50, known=[client(version, 0)])
