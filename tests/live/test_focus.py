"""Counting by source the packets that one detector counts under one prefix."""

import pytest

from hhhd.counting import PACKETS, Focus, Scope
from hhhd.match import CLASSES
from hhhd.prefix import Prefix
from tests.support.captures import ethernet, ip
from tests.support.live import Watch, placement, send
from tests.support.network import needs_network, udp_frame

SCOPES = [
    Scope("dst"),
    Scope("dst", ignore=(Prefix.parse("198.18.8.9"),), match=CLASSES["udp"]),
    Scope("src"),
]
FRAMES = [
    *[udp_frame("198.18.8.1", "198.18.200.7")] * 3,
    udp_frame("198.18.8.255", "198.18.201.7"),
    udp_frame("198.18.8.1", "198.18.100.1"),  # outside the counters, but in the total
    udp_frame("198.18.9.0", "198.18.200.7"),  # to another prefix
    udp_frame("198.18.8.9", "198.18.200.7"),  # to an ignored host
    udp_frame("2001:db8::8", "2001:db8::1"),  # of the other family
    ethernet(ip("198.18.200.7", "198.18.8.1", 6, bytes(20))),  # of another class
]


@needs_network
@pytest.mark.parametrize("method", ["ebpf", "ring"])
def test_a_focus_begins_counts_exactly_and_ends_while_capture_runs(network, method):
    focus = Focus("flood", 1, Prefix.parse("198.18.8.0/24"), placement(("198.18.200.0/23", 1)))
    with Watch(method, scopes=SCOPES) as watch:
        send(network.sender, *FRAMES)
        watch.until_seen(len(FRAMES))
        watch.source.focus(focus)
        watch.until(lambda: watch.step().counts[1].focused)
        send(network.sender, *FRAMES)
        watch.until_seen(2 * len(FRAMES))
        watch.source.focus(None)
        watch.until(lambda: not watch.step().counts[1].focused)
        send(network.sender, *FRAMES)
        watch.until_seen(3 * len(FRAMES))

    focused = [each.counts[1].focused[1] for each in watch.intervals if each.counts[1].focused]
    assert sum(counts.cells[PACKETS] for counts in focused).tolist() == [3, 1]
    assert sum(counts.packets for counts in focused) == 5
    assert [watch.total(detector) for detector in range(3)] == [27, 21, 27]
