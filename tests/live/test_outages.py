"""No outage, stall or overrun passes for a sample of the traffic."""

import json
import os
import signal
import subprocess
import sys
import time
from operator import add

import pytest

from hhhd.counting import Coverage
from hhhd.ingest.live.banks import Banks
from tests.support.live import Watch, send
from tests.support.needs import PROJECT
from tests.support.network import LINK, needs_network, udp_frame

pytestmark = needs_network

FRAME = udp_frame("198.18.0.1")


def assert_counts(network, watch, link=LINK):
    watch.until_coverage(Coverage.WHOLE)
    before = watch.total()
    send(network.sender, FRAME, FRAME, link=link)
    watch.until(lambda: watch.total() >= before + 2)
    assert watch.total() == before + 2


@pytest.mark.parametrize("method", ["ebpf", "ring", "scapy"])
def test_a_link_goes_down_loses_its_carrier_vanishes_and_returns(network, method, caplog):
    def outage(detail):
        watch.until(lambda: watch.health.detail == detail)
        assert not watch.health.up
        watch.step()
        assert {watch.step().coverage for _ in range(2)} == {Coverage.VOID}

    with Watch(method, threads=2) as watch:
        assert_counts(network, watch)
        for host, detail in (
            (network.receiver, "the link is down"),
            (network.sender, "the link has no carrier"),
        ):
            host.ip(f"link set {LINK} down")
            outage(detail)
            host.ip(f"link set {LINK} up")
            network.wait_for_link(LINK)
            assert_counts(network, watch)
        network.receiver.ip(f"link delete {LINK}")
        outage("the interface is gone")
        network.add_link(LINK)
        assert_counts(network, watch)
        assert (watch.health.up, watch.health.ipv4) == (True, 8)
    assert caplog.text.count("the interface is gone") == 1


def test_a_link_that_is_replaced_between_two_reads_keeps_its_counts(network, method):
    with Watch(method) as watch:
        watch.until_coverage(Coverage.WHOLE)
        send(network.sender, FRAME)
        network.receiver.ip(f"link delete {LINK}")
        network.add_link(LINK)
        assert watch.step().coverage is not Coverage.WHOLE
        assert_counts(network, watch)
        assert watch.total() == 3


def test_a_link_may_be_down_at_the_start(network, method):
    network.receiver.ip(f"link set {LINK} down")
    with Watch(method, threads=2) as watch:
        assert (watch.step().coverage, watch.health.up) == (Coverage.VOID, False)
        network.receiver.ip(f"link set {LINK} up")
        network.wait_for_link(LINK)
        assert_counts(network, watch)


def test_one_dead_link_does_not_freeze_the_others(network, method):
    network.add_link("eth1")
    with Watch(method, LINK, "eth1") as watch:
        watch.until_coverage(Coverage.WHOLE)
        network.receiver.ip(f"link delete {LINK}")
        assert watch.step().coverage is not Coverage.WHOLE
        assert_counts(network, watch, "eth1")
        assert [health.up for health in watch.source.health()] == [False, True]


def test_a_ring_sleeps_while_its_link_is_down(network):
    with Watch("ring"):
        network.receiver.ip(f"link set {LINK} down")
        before = time.process_time() - time.thread_time()
        time.sleep(0.3)
        assert time.process_time() - time.thread_time() - before < 0.05


@pytest.mark.parametrize("fault", [(0, 10**7, 0), (0, 0, 10**9)])
def test_an_edge_in_doubt_voids_the_intervals_on_both_sides(network, monkeypatch, fault):
    """The thread was stopped as it flipped the banks, or the wall clock stepped."""
    with Watch("ebpf") as watch:
        watch.until_coverage(Coverage.WHOLE)
        with monkeypatch.context() as patch:
            patch.setattr(Banks, "flip", lambda self, flip=Banks.flip: map(add, flip(self), fault))
            assert watch.step().coverage is Coverage.VOID
        assert watch.step().coverage is Coverage.VOID
        watch.until_coverage(Coverage.WHOLE)


def test_intervals_are_on_the_monotonic_clock_and_as_long_as_asked(network, method):
    began = time.monotonic_ns()
    with Watch(method) as watch:
        last = [watch.step() for _ in range(20)][-1]
    assert began < watch.intervals[0].start < last.end < time.monotonic_ns()
    assert last.end - watch.intervals[0].start >= 19 * watch.source.interval
    assert last.epoch == pytest.approx(time.time_ns() - time.monotonic_ns(), abs=10**9)


WATCHER = """
import json, sys
from tests.support.live import Watch
with Watch(sys.argv[1], buffer=1 << 20) as watch:
    print(flush=True)
    watch.until_seen(int(sys.argv[2]))
    intervals = [(i.start, i.end, i.coverage.name, i.counts[0].packets) for i in watch.intervals]
    print(json.dumps([watch.health.dropped, intervals]))
"""


@pytest.mark.parametrize(
    ("method", "packets", "overflows"),
    [("ebpf", 30_000, False), ("ring", 30_000, True), ("ring", 10, False), ("scapy", 10, False)],
)
def test_what_came_during_a_stall_belongs_to_the_stall(network, method, packets, overflows):
    command = [sys.executable, "-c", WATCHER, method, str(packets)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=PROJECT) as watcher:
        try:
            watcher.stdout.readline()
            watcher.send_signal(signal.SIGSTOP)
            os.waitid(os.P_PID, watcher.pid, os.WSTOPPED)
            sent = network.send([FRAME], count=packets).wait()
        finally:
            watcher.send_signal(signal.SIGCONT)
        dropped, intervals = json.loads(watcher.stdout.read())

    ((start, end, coverage, counted),) = (each for each in intervals if each[3])
    assert (counted + dropped, dropped > 0) == (packets, overflows)
    assert coverage == "VOID" or start < sent.began < sent.ended < end
    assert not (overflows and coverage == "WHOLE")
