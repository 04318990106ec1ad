"""Every method counts for each class just the packets that libpcap takes."""

import pytest

from hhhd.counting import PACKETS, SampleRequest, Scope
from hhhd.errors import InputError
from hhhd.match import CLASSES, parse
from tests.support.captures import ethernet, ip
from tests.support.classes import EACH_HOST, libpcap_answer, packets, scopes
from tests.support.live import Watch, send
from tests.support.network import SOURCE, needs_network, udp_frame

pytestmark = needs_network

SYN = ethernet(ip(SOURCE[4], "198.18.0.1", 6, bytes(13) + b"\x02" + bytes(6)))


@pytest.mark.parametrize(("method", "seed"), [("ebpf", 0), ("ebpf", 1), ("ring", 2), ("scapy", 3)])
def test_every_class_takes_what_libpcap_does(network, method, seed):
    sent, each = packets(seed), scopes(seed)
    with Watch(method, scopes=each) as watch:
        watch.source.place([EACH_HOST] * len(each))
        watch.until(lambda: watch.step().counts[0].placement is EACH_HOST)
        for done in range(0, len(sent), 32):  # as many as scapy's socket surely holds
            send(network.sender, *(packet.frame for packet in sent[done : done + 32]))
            watch.until_seen(done + 32)
    for detector, scope in enumerate(each):
        counted = watch.cells(EACH_HOST, detector)[PACKETS].tolist()
        assert counted == libpcap_answer(scope.match, sent), str(scope.match)
    assert not any(counts.unjudged for each in watch.intervals for counts in each.counts)


def test_a_packet_that_ends_before_the_field_is_counted_as_unjudged(network, method):
    each = [Scope("dst", match=CLASSES[name]) for name in ("syn", "tcp", "reflection")]
    with Watch(method, scopes=each) as watch:
        send(network.sender, SYN, SYN[:47], SYN[:34])
        watch.until_seen(3)
    unjudged = [sum(i.counts[n].unjudged for i in watch.intervals) for n in range(3)]
    assert ([watch.total(n) for n in range(3)], unjudged) == ([1, 3, 0], [2, 0, 0])


def test_a_sample_is_of_the_class_unless_it_asks_for_any(network, method):
    frames = udp_frame("198.18.0.1"), SYN, udp_frame("2001:db8::1")
    with Watch(method, scopes=[Scope("dst", match=CLASSES["syn"])] * 2) as watch:
        watch.source.sample(
            [SampleRequest("own", 0, None, 9), SampleRequest("any", 1, None, 9, True)]
        )
        watch.step()
        watch.step()
        send(network.sender, *frames)
        watch.until_seen(3)
    wanted = [("own", SYN[14:]), *(("any", frame[14:]) for frame in frames)]
    assert sorted((each.key, each.header) for each in watch.source.take_samples()) == sorted(wanted)
    assert watch.total(1) == 1


def test_more_alternatives_than_one_lookup_holds_are_refused():
    wide = Scope("dst", match=parse([{"src_port": n, "dst_port": n} for n in range(32)]))
    with pytest.raises(InputError, match=r"at most 64 alternatives.* come to 65"):
        Watch("ring", scopes=[wide, wide, Scope("src")])
