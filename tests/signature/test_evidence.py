"""Verdicts on honest surges and on floods, and what the rules of a hostile one spare."""

import functools
import itertools

import pytest

from hhhd.counting import SECOND, SampledPacket
from hhhd.match import CLASSES
from hhhd.prefix import Prefix
from hhhd.signature import Rule
from hhhd.signature.comparison import Comparison
from hhhd.signature.evidence import Present
from hhhd.signature.table import in_class, tabulate
from hhhd.signature.usual import Usual
from hhhd.signature.vital import endangered, without_vital
from tests.signature.traffic import ACK, FLOODS, PSH, RST, SERVER, SERVER6, SYN, Traffic, taken
from tests.support.needs import needs_programs

pytestmark = needs_programs("tcpdump")

STRANGER, RESOLVER = bytes([45, 79, 17, 7]), bytes([9, 9, 9, 9])


def table(packets, pps, **fields):
    return tabulate(
        SampledPacket("", n * SECOND // pps, size, data[14:], **fields)
        for n, (data, size) in enumerate(packets)
    )


def draw(stream, count):
    return list(itertools.islice(stream, count))


def share_taken(signature, stream, folder):
    return taken(signature.as_json(), [(0, *each) for each in draw(stream, 1000)], folder)


def lookups(traffic, server=RESOLVER):
    return traffic.flood(lambda t: t.udp(server, 53, t.port(), t.between(70, 1400)))


@functools.cache
def usual(target=SERVER):
    traffic = Traffic(target)
    streams = [(traffic.web(), 70), (traffic.quic(), 15), (traffic.game(), 14)]
    if target == SERVER:
        streams.append((lookups(traffic), 0.6))
    rows = table(draw(traffic.mix(*streams), 4000), 100)
    return Usual(rows, rows[:0])


def sign(stream, *, pps=4000, age=1, match=None, target=SERVER, link=(), **fields):
    """Its sample is of 1,024 consecutive packets, each standing for `weight` of them."""
    everything = rows = table(draw(stream, 1024), pps // fields.get("weight", 1), **fields)
    if match:
        rows = rows.compress(in_class(rows, CLASSES[match]))
    comparison = Comparison(Prefix.parse(target), "dst", usual(target), CLASSES.get(match), False)
    pps = pps * len(rows) / len(everything)
    present = Present(rows, everything, table(link, 1), pps, age * SECOND)
    return comparison.signature(comparison.judge(present, 4))


def made(make, target=SERVER):
    return Traffic(target, seed=1).flood(make)


def steady(sources, make):
    """So many sources, which each keep their port."""
    traffic = Traffic(seed=2)
    clients = [(traffic.anybody(), traffic.port()) for _ in range(sources)]
    return traffic.flood(lambda t: make(t, *t.random.choice(clients)))


def new_web_service():
    def session(src, port):
        yield traffic.tcp(src, port, 8443, SYN, 60)
        for flags in (ACK, PSH | ACK, ACK, ACK, PSH | ACK, ACK, ACK):
            yield traffic.tcp(src, port, 8443, flags, 52 if flags == ACK else 600)

    traffic = Traffic(seed=1)
    return traffic.sessions(session, 40)


def backup():
    return made(lambda t: t.tcp(STRANGER, 50000, 873, ACK, 1500))


def speed_test():
    return made(lambda t: t.udp(STRANGER, 50000, 5201, 1476))


def game_launch():
    return steady(200, lambda t, src, port: t.udp(src, port, 7777, t.between(60, 400)))


def echo(kind):
    return lambda t, src, *_: t.packet(src, 1, 84, bytes([kind, 0, 0, 0]))


SURGES = {
    "a first backup": (backup, "honest", "one TCP connection, established"),
    "a new web service": (new_web_service, "honest", "port 8443"),
    "lookups at its own resolver": (lambda: lookups(Traffic()), "honest", "seen before"),
    "lookups at a new resolver": (lambda: lookups(Traffic(), STRANGER), "unclear", "few new"),
    "a speed test": (speed_test, "unclear", "one UDP flow"),
    "a new game": (game_launch, "unclear", "lasting flows"),
    "voice in packets of one size": (
        lambda: steady(200, lambda t, src, port: t.udp(src, port, 7000, 200)),
        "unclear",
        "lasting flows",
    ),
    "relayed calls": (
        lambda: steady(8, lambda t, src, port: t.udp(src, 3478, port, t.between(100, 1200))),
        "unclear",
        "lasting flows",
    ),
    "a new name server": (
        lambda: made(lambda t: t.udp(t.anybody(), t.port(), 53, t.between(60, 90))),
        "unclear",
        "small queries",
    ),
    "clients that reconnect": (
        lambda: made(FLOODS["SYN like a browser's"]),
        "unclear",
        "reconnect",
    ),
    "VPN clients": (
        lambda: steady(300, lambda t, src, _: t.packet(src, 50, t.between(100, 1400), bytes(8))),
        "unclear",
        "tunnels",
    ),
    "a monitor": (lambda: steady(2, echo(8)), "unclear", "monitoring"),
    "replies to its own pings": (lambda: steady(900, echo(0)), "unclear", "own pings"),
}


@pytest.mark.parametrize("name", SURGES)
def test_an_honest_surge_is_not_hostile(name):
    stream, kind, words = SURGES[name]
    verdict = sign(stream()).verdict
    assert verdict.kind == kind
    assert words in verdict.reason


@pytest.mark.parametrize("name", ["a new web service", "a new game", "a first backup"])
@pytest.mark.parametrize("synthetic", [False, True])
def test_sparse_samples_of_an_honest_surge_are_not_hostile(name, synthetic):
    sampled = itertools.islice(SURGES[name][0](), 0, None, 37)
    signature = sign(sampled, pps=37_000, weight=37, synthetic=synthetic)
    assert not signature.is_hostile


@pytest.mark.parametrize("name", sorted(FLOODS.keys() - {"SYN like a browser's"}))
@pytest.mark.parametrize("weight", [1, 50])
def test_a_flood_is_hostile(name, weight):
    assert sign(made(FLOODS[name]), pps=4000 * weight, weight=weight).is_hostile


@pytest.mark.parametrize(
    "stream",
    [
        lambda: steady(300, lambda t, src, port: t.udp(src, port, 80, 540)),
        lambda: steady(300, lambda t, src, port: t.udp(src, 9987, 80, t.between(600, 900))),
        lambda: steady(300, lambda t, src, port: t.udp(src, port, src[1] << 8 | 7, 100)),
        lambda: made(lambda t: t.udp(STRANGER, 123, t.port(), 468)),
        lambda: made(lambda t: t.tcp(t.anybody(), 80, t.port(), SYN | ACK, 44)),
        lambda: made(lambda t: t.tcp(t.anybody(), t.port(), t.port(), RST, 40)),
        lambda: made(lambda t: t.tcp(t.anybody(), t.port(), 443, 0, 40)),
    ],
    ids=["one size", "unlisted port", "sprayed", "one reflector", "SYN-ACK", "RST", "no flags"],
)
def test_floods_that_repeat_their_flows_or_abuse_tcp_are_hostile(stream):
    signature = sign(stream())
    assert signature.is_hostile
    assert signature.coverage > 0.95


@pytest.mark.parametrize("how", [{"age": 5}, {"pps": 30_000}])
def test_ordinary_syns_are_hostile_once_retries_cannot_explain_them(how):
    assert sign(made(FLOODS["SYN like a browser's"]), **how).is_hostile


def test_a_router_that_exports_no_flags_shows_no_flood():
    stream = steady(20, lambda t, src, port: t.tcp(src, port, 873, 0, 1500))
    assert not sign(stream, synthetic=True).is_hostile


@pytest.mark.parametrize(
    ("surge", "flood"),
    [
        (speed_test, FLOODS["NTP"]),
        (speed_test, FLOODS["random UDP"]),
        (backup, lambda t: t.tcp(t.anybody(), t.port(), 873, ACK, 552)),
        (backup, lambda t: t.tcp(t.anybody(), t.port(), 873, SYN, 44)),
        (game_launch, lambda t: t.udp(t.anybody(), t.port(), 7777, t.between(600, 1400))),
        (lambda: made(lambda t: t.udp(STRANGER, 53, t.port(), 200)), FLOODS["large DNS answers"]),
    ],
)
def test_a_surge_neither_excuses_a_flood_beside_it_nor_shares_its_fate(surge, flood, tmp_path):
    signature = sign(Traffic().mix((surge(), 2), (made(flood), 1)), age=5)
    assert signature.is_hostile
    assert share_taken(signature, made(flood), tmp_path) > 0.95
    assert share_taken(signature, surge(), tmp_path) == 0


def test_a_rule_of_one_class_spares_a_surge_of_another(tmp_path):
    flood = made(lambda t: t.udp(t.anybody(), t.random.choice([19, 123]), 5201, 1476))
    signature = sign(Traffic().mix((speed_test(), 1), (flood, 1)), match="reflection")
    assert share_taken(signature, flood, tmp_path) == 1
    assert share_taken(signature, speed_test(), tmp_path) == 0


def test_answers_are_honest_if_their_requests_are_seen():
    server = Prefix.parse(SERVER).network.to_bytes(4)
    requests = Traffic("11.0.0.0/8").flood(lambda t: t.udp(server, t.port(), 53, 70))
    answers = made(FLOODS["large DNS answers"])
    assert sign(answers, link=draw(answers, 60) + draw(requests, 60)).verdict.kind == "honest"
    assert sign(answers, link=draw(answers, 110) + draw(requests, 10)).is_hostile


def test_the_servers_own_resolver_is_spared(tmp_path):
    flood = made(lambda t: t.udp(t.anybody(), 53, t.port(), t.between(70, 1500)))
    signature = sign(flood)
    assert [rule.spared for rule in signature.rules] == [(Prefix.parse("9.9.9.9"),)]
    assert share_taken(signature, flood, tmp_path) == 1
    assert share_taken(signature, lookups(Traffic()), tmp_path) == 0
    assert signature.service is None


@pytest.mark.parametrize("length", [52, 60, 64])
def test_a_rule_that_takes_new_connections_says_so(length):
    signature = sign(made(lambda t: t.tcp(t.anybody(), t.port(), 443, SYN, length)), age=5)
    assert signature.service == "TCP port 443"
    assert signature.collateral < 0.02
    assert signature.new_connections > 0.15


def test_a_small_service_is_left_out_of_a_rule_against_random_ports(tmp_path):
    signature = sign(made(FLOODS["random UDP"]))
    assert signature.coverage > 0.95
    for service in Traffic().game(), Traffic().quic(), lookups(Traffic()):
        assert share_taken(signature, service, tmp_path) == 0


@pytest.mark.parametrize(
    ("target", "types", "vital"),
    [
        (SERVER6, (1, 3, 4, 128), (2, 130, 133, 134, 135, 136, 143)),
        (SERVER6, range(256), (2, 130, 133, 134, 135, 136, 143)),
        (SERVER, (3, 8, 8, 11), (3,)),
    ],
)
def test_an_icmp_rule_leaves_what_a_host_lives_on(target, types, vital, tmp_path):
    def icmp(types):
        def make(t):
            return t.packet(t.anybody(), 1, t.between(70, 300), bytes([t.random.choice(types)] * 8))

        return made(make, target)

    signature = sign(icmp(types), target=target)
    assert signature.coverage > 0.7
    assert not any(map(endangered, signature.rules))
    if target == SERVER or len(types) < 10:
        assert share_taken(signature, icmp(types), tmp_path) > 0.7
    assert share_taken(signature, icmp(vital), tmp_path) == 0


@pytest.mark.parametrize(
    ("rule", "name", "is_left"),
    [
        ({"dst": SERVER6, "protocol": "icmp"}, "neighbour discovery", True),
        ({"dst": SERVER6, "icmp_type": 2}, "path MTU discovery", False),
        ({"dst": SERVER, "protocol": "udp"}, "DHCP", True),
        ({"dst": SERVER, "protocol": ["not tcp", "not udp", "not icmp"]}, "multicast", True),
    ],
)
def test_a_rule_is_narrowed_until_it_endangers_nothing(rule, name, is_left):
    rule = Rule.from_json(rule)
    assert endangered(rule).startswith(name)
    narrowed = without_vital(rule)
    assert bool(narrowed) == is_left
    assert not (narrowed and endangered(narrowed))


def test_packets_that_claim_an_impossible_length_break_nothing():
    flood = made(lambda t: t.tcp(t.anybody(), t.port(), 443, ACK, 10))
    assert sign(flood).is_hostile


@pytest.mark.parametrize(
    ("sizes", "verdict"),
    [((440, 441), "hostile"), ((60, 1400), "unclear"), ((1420, 1421), "unclear")],
)
def test_a_lone_reflector_repeats_one_answer_and_a_tunnel_on_its_port_does_not(sizes, verdict):
    traffic = Traffic(SERVER)
    stream = traffic.flood(lambda t: t.udp(STRANGER, 123, 5000, t.between(sizes[0], sizes[1] - 1)))
    assert sign(stream).verdict.kind == verdict
