"""Each refusal is one line, with the cause and the cure."""

import mmap
import os
import threading

import pytest

from hhhd.counting import Scope
from hhhd.errors import HhhdError, InputError
from hhhd.ingest.live.settings import MAX_INTERFACES, CaptureSettings
from hhhd.ingest.live.source import CaptureSource
from tests.support.live import BUDGET, Watch, placement
from tests.support.network import LINK, needs_network

pytestmark = needs_network

LONG_FILTER = " or ".join(
    " + ".join(f"ether[{n + step}]" for step in range(12)) + f" = {n}" for n in range(150)
)
WORDY_FILTER = " or ".join(f"host 198.18.{n // 250}.{n % 250}" for n in range(3000))


@pytest.mark.parametrize(
    ("method", "interfaces", "settings", "message"),
    [
        ("auto", ["eth9"], {}, "no interface is named 'eth9'; try lo, eth0 or auto"),
        ("auto", ["eth0:1"], {}, "no interface is named 'eth0:1'"),
        ("auto", ["eth0" + "x" * 40], {}, "no interface is named"),
        ("auto", ["a\nb\0"], {}, "no interface is named"),
        ("auto", [LINK, LINK], {}, "named twice"),
        ("auto", [LINK, "any"], {}, "name it alone"),
        ("auto", [LINK] * (MAX_INTERFACES + 1), {}, f"name from 1 to {MAX_INTERFACES}"),
        ("auto", [LINK], {"filter": "udp prot 9"}, r"bad filter 'udp prot 9'.*syntax.*pcap-filter"),
        ("auto", [LINK], {"filter": "udp\0"}, "null character"),
        ("ring", [LINK], {"filter": LONG_FILTER}, "more than 4000 instructions; list networks"),
        ("ring", [LINK], {"filter": WORDY_FILTER}, "more than 200 terms; list networks"),
        ("ring", ["any"], {"filter": "ether host 2:0:0:0:0:1"}, "bad filter.*ethernet addresses"),
        ("ebpf", [LINK], {"filter": "udp"}, "cannot apply a capture filter; use --capture ring"),
        ("ebpf", [LINK], {"decap": True}, "cannot look inside tunnels; use --capture ring"),
        ("scapy", ["any"], {}, "name each interface"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_refusal_names_its_cause_and_leaves_nothing_open(
    network, method, interfaces, settings, message
):
    descriptors = len(os.listdir("/proc/self/fd"))
    watch = Watch(method, *interfaces, **settings)
    with pytest.raises(InputError, match=message) as refusal:
        watch.source.open()
    assert "\n" not in str(refusal.value)
    del watch, refusal
    assert len(os.listdir("/proc/self/fd")) <= descriptors


def test_a_bad_filter_is_refused_while_the_link_is_down(network):
    network.receiver.ip(f"link set {LINK} down")
    with pytest.raises(InputError, match="bad filter"):
        Watch("ring", filter="port").source.open()


def test_a_placement_cannot_overrun_its_budget(network, method):
    too_many = placement(*((f"198.18.{n}.0/24", 8) for n in range(3 * BUDGET // 256)))
    with Watch(method) as watch:
        watch.source.place([too_many] * 2)
        with pytest.raises(ValueError, match="budget"):
            watch.step()


def test_the_rings_may_take_half_of_the_memory_and_no_more(network, monkeypatch):
    monkeypatch.setattr(os, "sysconf", lambda _: (16 << 20) // mmap.PAGESIZE)
    with Watch("ring", threads=2, buffer=4 << 20) as watch:
        assert watch.health.up
    with pytest.raises(InputError, match=r"take 12 MiB, more than half .* lower `buffer`"):
        Watch("ring", threads=3, buffer=4 << 20).source.open()


@pytest.mark.parametrize("method", ["ring", "scapy"])
def test_a_thread_that_cannot_start_is_explained(network, method, monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    with pytest.raises(HhhdError, match="cannot capture on eth0: cannot start a thread; raise"):
        Watch(method).source.open()
    assert "promiscuity 0" in network.receiver.ip(f"-details link show {LINK}")


def test_the_banks_have_a_limit(network):
    settings = CaptureSettings((LINK,), "ring", threads=64)
    with pytest.raises(InputError, match="more than 4 GiB; lower `counters` or `threads`"):
        CaptureSource(settings, [Scope("dst")] * 8, 1, [262_144] * 8).open()
