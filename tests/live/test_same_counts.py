"""The ring, eBPF and replay count the same frames alike, wherever the counters are."""

import contextlib
import ipaddress
import itertools
import random

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from hhhd.counting import PACKETS, Scope
from hhhd.native.records import Batch
from hhhd.native.tally import Tally
from hhhd.prefix import Prefix
from tests.support.captures import START, Reading, ethernet, ip, pcap, saved, udp
from tests.support.live import Watch, placement, raw_socket, send
from tests.support.network import OWNED, Network, needs_network, udp_frame, udp_frames

pytestmark = needs_network

RANGES = [Prefix.parse(prefix) for prefix in OWNED]
SCOPES = (
    Scope("dst"),
    Scope("src"),
    Scope(
        "dst",
        watch=(Prefix.parse("198.18.0.0/24"), Prefix.parse("2001:db8::/64")),
        ignore=(Prefix.parse("198.18.0.8/29"), Prefix.parse("2001:db8::4/126")),
    ),
    Scope("src", ignore=(Prefix.parse("198.18.0.0/30"),)),
)
VLAN, QINQ, MPLS, PPPOE, ARP = 0x8100, 0x88A8, 0x8847, 0x8864, 0x0806


@st.composite
def hosts(draw, within=None):
    """Close enough together to share prefixes, at both ends of the address."""
    within = within or draw(st.sampled_from(RANGES))
    offset = draw(st.integers(0, 15)) | draw(st.integers(0, 2)) << within.host_bits - 2
    return within.descendant(within.host_bits, offset)


@st.composite
def frames(draw):
    within = draw(st.sampled_from(RANGES))
    src, dst = (str(draw(hosts(within))).partition("/")[0] for _ in range(2))
    packet = ip(src, dst, payload=udp(9, bytes(draw(st.sampled_from([0, 1, 300, 1300])))))
    if draw(st.integers(0, 9)) == 0:
        packet = draw(st.binary(min_size=1, max_size=1)) + packet[1:]
    kind = 0x0800 if within.version == 4 else 0x86DD
    match draw(st.sampled_from(["plain", "plain", "mpls", "pseudowire", "pppoe", "snap", "arp"])):
        case "mpls":
            labels = bytes(4 * draw(st.integers(0, 3))) + bytes.fromhex("00010140")
            kind, packet = MPLS, labels + packet
        case "pseudowire":
            kind, packet = MPLS, bytes.fromhex("00010140 00000000") + ethernet(packet, kind)
        case "pppoe":
            protocol = "0021" if within.version == 4 else "0057"
            kind, packet = PPPOE, bytes.fromhex(f"1100 0001 0000 {protocol}") + packet
        case "snap":
            kind, packet = 100, bytes.fromhex("aaaa03 000000") + kind.to_bytes(2) + packet
        case "arp":
            kind = ARP
    for tag in draw(st.lists(st.sampled_from([VLAN, QINQ]), max_size=3)):
        kind, packet = tag, b"\0\x05" + kind.to_bytes(2) + packet
    # The kernel drops a tagged frame that ends sooner, before any capture sees it.
    return ethernet(packet, kind)[: draw(st.just(2000) | st.integers(22, 90))]


@st.composite
def blocks(draw):
    host = draw(hosts())
    prefix = host.ancestor(draw(st.integers(0, host.length)))
    return prefix, draw(st.integers(0, min(8, prefix.host_bits)))


def under_labels(count):
    return ethernet(
        bytes(4 * count - 4) + bytes.fromhex("00010140") + udp_frame("198.18.0.1")[14:], MPLS
    )


def replayed(folder, sent, scope, placed):
    reading = Reading(*saved(folder, pcap((START, frame) for frame in sent)))
    tally = Tally(scope)
    tally.place(placed)
    tally.add(Batch(reading.records))
    return tally.take(), reading.health


def totals(health):
    return np.array([health.ipv4, health.ipv6, health.bytes]), health.skipped


@pytest.fixture(scope="module")
def bench():
    with Network() as network, contextlib.ExitStack() as stack:
        with network.receiver.entered():
            watches = [
                stack.enter_context(Watch(method, scopes=SCOPES, interval=2_000_000, threads=2))
                for method in ("ebpf", "ring")
            ]
        yield stack.enter_context(raw_socket(network.sender)), watches


@given(
    sent=st.lists(frames(), min_size=1, max_size=25),
    placed=st.lists(blocks(), max_size=7).map(lambda chosen: placement(*chosen)),
)
@example(sent=[under_labels(15), under_labels(16)], placed=placement(("198.18.0.0/24", 8)))
def test_any_frames_under_any_placement(bench, tmp_path_factory, sent, placed):
    raw, watches = bench
    before = []
    for watch in watches:
        watch.source.place([placed] * len(SCOPES))
        watch.until(lambda watch=watch: watch.step().counts[0].placement is placed)
        before.append(watch.health)
        watch.intervals.clear()
    for frame in sent:
        raw.send(frame)

    folder = tmp_path_factory.mktemp("frames")
    expected = [replayed(folder, sent, scope, placed) for scope in SCOPES]
    for watch, earlier in zip(watches, before, strict=True):
        watch.until_seen(earlier.packets + len(sent))
        for detector, (counts, _) in enumerate(expected):
            assert watch.cells(placed, detector).tolist() == counts.cells.tolist()
            assert watch.total(detector) == counts.packets
        now, then, in_file = totals(watch.health), totals(earlier), totals(expected[0][1])
        assert (now[0] - then[0]).tolist() == in_file[0].tolist()
        assert now[1] - then[1] == in_file[1]


def test_a_flood_while_the_counters_move_in_every_interval(network, method, tmp_path):
    """One block stays on the whole flood, but the others change its cells' places and leaves."""
    flood, rounds, rng = udp_frames("198.18.8.0/22"), 100, random.Random(1)
    cover = Prefix.parse("198.18.8.0/22")
    with Watch(method, interval=2_000_000, threads=2, buffer=16 << 20) as watch:

        def move():
            inner = [(cover.descendant(8, rng.randrange(256)), 2) for _ in range(rng.randrange(40))]
            watch.source.place([placement(*inner, (cover, 8))] * 2)
            return watch.step()

        watch.until(lambda: move().counts[0].placement.size)
        watch.intervals.clear()
        senders = [network.send(flood, rate=100_000, count=rounds // 2 * len(flood)) for _ in "ab"]
        watch.until(lambda: move() and watch.health.packets >= rounds * len(flood))
        assert sum(sender.wait().packets for sender in senders) == watch.health.packets

    summed = 0
    for interval in watch.intervals:
        placed, cells, packets, *_ = interval.counts[0]
        summed += cells[:, -256:]
        assert cells[PACKETS, -256:].sum() == packets
        for prefix, _, slot in placed.blocks[:-1]:
            position = (prefix.network - cover.network) // 4
            assert cells[PACKETS, slot : slot + 4].sum() == cells[PACKETS, position - 256]
    once, _ = replayed(tmp_path, flood, Scope("dst"), placement((cover, 8)))
    assert summed.tolist() == (rounds * once.cells).tolist()
    assert sum(interval.counts[0].packets > 0 for interval in watch.intervals) > 5


@pytest.mark.realtime
def test_every_packet_at_300_kpps(network, method):
    with Watch(method, interval=25_000_000, buffer=64 << 20) as watch:
        sender = network.send(udp_frames("198.18.0.0/20"), rate=300_000, count=300_000)
        watch.until_seen(300_000)
        assert watch.total() == watch.health.ipv4 == sender.wait().packets == 300_000
        assert (watch.health.bytes, watch.health.dropped) == (60 * 300_000, 0)


def test_a_whole_budget_of_scattered_hosts_fits(network, method):
    """Lone counters make the most leaves, as there is a gap beside each."""
    addresses = itertools.islice(ipaddress.ip_network("198.18.0.0/16"), 1, 4097, 2)
    placed = placement(*((str(address), 0) for address in addresses))
    with Watch(method) as watch:
        watch.source.place([placed] * 2)
        watch.until(lambda: watch.step().counts[0].placement is placed)
        send(network.sender, *map(udp_frame, ["198.18.0.1", "198.18.0.2", "198.18.15.255"]))
        watch.until_seen(3)
    assert np.flatnonzero(watch.cells(placed)[PACKETS]).tolist() == [0, 2047]


def test_scapy_counts_the_same(network):
    placed = placement(("198.18.0.0/24", 8), ("2001:db8::/120", 8))
    plain = udp_frame("198.18.0.7", size=100)
    tagged = plain[:12] + bytes.fromhex("8100 0005") + plain[12:]
    with Watch("scapy") as slow, Watch("ebpf") as fast:
        for watch in slow, fast:
            watch.source.place([placed] * 2)
            watch.until(lambda watch=watch: watch.step().counts[0].placement is placed)
        send(network.sender, plain, tagged, udp_frame("2001:db8::9"), ethernet(bytes(46), ARP))
        for watch in slow, fast:
            watch.until(lambda watch=watch: watch.health.packets == 4)
    assert slow.cells(placed).tolist() == fast.cells(placed).tolist()
    assert slow.cells(placed)[:, 7].tolist() == [2, 204]
