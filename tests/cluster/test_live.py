"""Three sensors on links of their own, none of which carries enough to alert."""

import socket
import struct
import time
from datetime import datetime

import pytest

from hhhd.counting import PACKETS, SECOND, Scope
from tests.cluster.borders import borders
from tests.cluster.servers import needs_nats
from tests.support.live import Watch, placement
from tests.support.network import LINK, Network, needs_network, udp_frames
from tests.support.servers import wait_until

THRESHOLD = 2000
EDGE = 100e-6
"""How long before it is counted the kernel may have stamped a packet."""

_EVERY_PROTOCOL, _SO_RCVBUFFORCE, _SO_TIMESTAMPNS = 3, 33, 35


def witness(network):
    """A socket that keeps each packet that comes, with the kernel's stamp."""
    with network.receiver.entered():
        tap = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    tap.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 256 << 20)
    tap.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
    tap.bind((LINK, _EVERY_PROTOCOL))
    tap.setblocking(False)
    return tap


def arrivals(tap):
    while True:
        try:
            _, ((*_, stamp),), *_ = tap.recvmsg(1, 64)
        except BlockingIOError:
            return
        seconds, nanoseconds = struct.unpack("qq", stamp)
        yield seconds + nanoseconds / 1e9


def possible_counts(times, start, end):
    least, most = (sum(start + doubt <= t < end - doubt for t in times) for doubt in (EDGE, -EDGE))
    return range(least, most + 1)


def read_late(network, method, placements):
    """An interval for each, or None if the machine made a read a whole interval late."""
    length = SECOND // 10
    watch = Watch(method, scopes=[Scope("dst")], interval=length)
    watch.source.align()
    with network.receiver.entered(), watch:
        for each in placements:
            interval = watch.step()
            watch.source.place([each])
            late = time.monotonic_ns() - interval.end
            if late > 0.9 * length:
                return None
            time.sleep((length - late + length // 4) / SECOND)
    return watch.intervals


@needs_network
@pytest.mark.realtime
@pytest.mark.parametrize("method", ["ebpf", "ring"])
def test_an_aligned_interval_has_exact_edges_however_late_it_is_read(running, method):
    network = running(Network())
    tap = running(witness(network))
    network.send(udp_frames("198.18.0.7/32"), rate=5000)
    asked = [placement((f"198.18.0.0/{bits}", 0)) for bits in range(16, 24)]
    intervals = wait_until(lambda: read_late(network, method, asked), "reads in time")[2:]

    times = list(arrivals(tap))
    assert [interval.counts[0].placement for interval in intervals] == asked[:-2]
    for interval in intervals:
        start, end = ((edge + interval.epoch) / SECOND for edge in (interval.start, interval.end))
        assert (start, end) == pytest.approx((round(start, 1), round(start + 0.1, 1)), abs=EDGE)
        assert interval.counts[0].cells[PACKETS, 0] in possible_counts(times, start, end)


@needs_nats
@needs_network
@pytest.mark.realtime
@pytest.mark.parametrize(("capture", "delay"), [("ebpf", 0), ("ring", 0.05)])
def test_one_alert_whose_window_is_the_sum_of_what_was_sent(tmp_path, running, capture, delay):
    flags = "--by", "dst", "--threshold", f"{THRESHOLD}pps"
    detector, networks = running(borders(tmp_path, *flags, delay=delay, capture=capture))
    taps = [running(witness(network)) for network in networks]
    rate = round(0.6 * THRESHOLD)
    # A sensor that the machine holds up makes a window an estimate, and a sender makes it uneven.
    for victim in (f"198.18.{40 * number}.7/32" for number in range(5)):
        floods = [net.send(udp_frames(victim), rate=rate) for net in networks]
        event = detector.wait_for_event("detected", prefix=victim)
        incident = detector.wait_for_event("incident_opened", prefix=victim)
        for flood in floods:
            flood.stop()
        window, seen = event["window"], [list(arrivals(tap)) for tap in taps]
        start, end = (datetime.fromisoformat(window[edge]).timestamp() for edge in ("start", "end"))
        rates = [possible_counts(times, start, end).start / (end - start) for times in seen]
        if "estimated" not in event and rates == pytest.approx([rate] * 3, rel=0.1):
            break

    assert detector.events("detected", prefix=victim) == [event]
    assert all(each["prefix"].endswith(".7/32") for each in detector.events("detected"))
    assert "estimated" not in event
    assert window["packets"] in possible_counts([t for times in seen for t in times], start, end)
    assert window["bytes"] == 60 * window["packets"]
    assert event["pps"] == pytest.approx(1.8 * THRESHOLD, rel=0.2)
    assert [each["share"] for each in incident["sensors"].values()] == pytest.approx(
        [1 / 3] * 3, abs=0.1
    )
