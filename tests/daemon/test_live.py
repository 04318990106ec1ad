"""Real frames over veth, with a real broker and a real Prometheus."""

import json
import os
import re
import signal
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support.alerts import HEAVY, HOST, OTHER, OTHER_HEAVY, ids, wait_until_all_end
from tests.support.daemon import Daemon
from tests.support.needs import PROJECT, needs_programs
from tests.support.network import LINK, Network, needs_network, udp_frame, udp_frames
from tests.support.servers import (
    Mosquitto,
    Prometheus,
    lint_metrics,
    needs_mosquitto,
    needs_prometheus,
    wait_until,
)
from tests.support.unprivileged import NOBODY, as_nobody

pytestmark = [needs_network, needs_mosquitto]

RATE = 5000
CONFIG = {
    "instance": "edge",
    "capture": {"interfaces": [LINK]},
    "detectors": {"dst": {"by": "dst", "threshold": "500pps", "hold": "1s"}},
}
# With the processors to itself, a sender never pauses for this long.
BRISK = CONFIG | {"detectors": {"dst": CONFIG["detectors"]["dst"] | {"hold": "400ms"}}}


class Site:
    """A monitored link with a broker beside it, and a subscriber."""

    def __init__(self, folder, network, broker, heard):
        self.folder, self.network, self.broker, self.heard = folder, network, broker, heard

    def daemon(self, *flags, config=CONFIG, **options):
        flags = ("--mqtt", self.broker.url, *flags)
        return Daemon(self.folder, *flags, config=config, host=self.network.receiver, **options)

    @contextmanager
    def both_methods(self):
        """A daemon on eBPF and one on the ring, whose events go to a topic of its own."""
        with (
            self.daemon("--capture", "ebpf", config=BRISK) as ebpf,
            self.daemon("--capture", "ring", config=BRISK | {"instance": "ring"}) as ring,
            self.broker.subscribe("hhhd/ring/#") as heard,
        ):
            yield ebpf, ring
            self.assert_one_whole_alert_for_each(ebpf, HEAVY)
            self.assert_one_whole_alert_for_each(ring, HEAVY, heard=heard)

    def flood(self, host=HOST):
        return self.network.send([udp_frame(host)], rate=RATE)

    def assert_one_whole_alert_for_each(self, daemon, *prefixes, heard=None):
        events = wait_until_all_end(daemon, heard or self.heard)
        assert ids(events) == ids(events, "cleared") == ids(wait_until_all_end(daemon))
        detected = {e["id"]: e["prefix"] for e in events if e["event"] == "detected"}
        assert sorted(detected.values()) == sorted(prefixes)


@pytest.fixture
def site(tmp_path):
    with (
        Network() as network,
        Mosquitto(tmp_path, namespace=network.receiver.name) as broker,
        broker.subscribe("hhhd/edge/#") as heard,
    ):
        yield Site(tmp_path, network, broker, heard)


@needs_prometheus
@needs_programs("setpriv", "unshare")
def test_a_flood_reaches_mqtt_and_prometheus_with_only_the_units_capabilities(site):
    unit = (PROJECT / "deploy" / "hhhd.service").read_text()
    capabilities = re.search(r"^AmbientCapabilities=(.*)", unit, re.M)[1].split()
    series = f'hhhd_hitter_packets_per_second{{detector="dst",prefix="{HEAVY}",kind="hh"}}'
    listen = "127.0.0.1:9469"
    daemon = site.daemon("--state-dir", site.folder / "state", "--listen", listen)
    daemon.wrapper = as_nobody(capabilities, site.folder)
    os.chown(daemon.folder, NOBODY, NOBODY)
    namespace = site.network.receiver.name
    with Prometheus(site.folder, listen, namespace=namespace) as prometheus, daemon:
        assert Path(f"/proc/{daemon.process.pid}").stat().st_uid == NOBODY
        assert daemon.status()["sources"][0]["method"] == "ebpf", daemon.log
        flood = site.flood()
        site.heard.wait_for_event("detected", prefix=HEAVY)
        assert prometheus.wait_for(series)[0][1] == pytest.approx(RATE, rel=0.5)
        findings = lint_metrics(daemon.get("/metrics")[1])
        # That name is a promise, and promtool would rather have bytes.
        assert [line for line in findings if "hhhd_hitter_bits_per_second" not in line] == []

        flood.stop()
        site.heard.wait_for_event("cleared", prefix=HEAVY, reason="below_threshold")
        prometheus.wait_for(f"absent({series})")
        assert lint_metrics(daemon.get("/metrics")[1]) == []
        site.assert_one_whole_alert_for_each(daemon, HEAVY)


@needs_programs("setpriv", "unshare")
def test_without_permission_it_names_the_cure(site):
    daemon = site.daemon("--interface", LINK, config=None)
    daemon.wrapper = as_nobody([], site.folder)
    daemon.spawn()
    assert daemon.process.wait(60) == 1
    assert re.fullmatch(r"hhhd: error: .*CAP_NET_RAW.*\n", daemon.log)


def test_the_broker_is_killed_in_mid_flood(site):
    with site.daemon() as daemon:
        first = site.flood()
        site.heard.wait_for_event("incident_opened", prefix=HEAVY)
        site.broker.kill()
        first.stop()
        second = site.flood(OTHER)
        daemon.wait_for_event("cleared", prefix=HEAVY)
        daemon.wait_for_event("detected", prefix=OTHER_HEAVY)
        site.broker.start()
        site.heard.wait_for_event("detected", prefix=OTHER_HEAVY)
        second.stop()
        site.assert_one_whole_alert_for_each(daemon, HEAVY, OTHER_HEAVY)


def test_the_daemon_is_killed_with_alerts_open_and_undelivered(site):
    with site.daemon("--state-dir", site.folder / "state") as daemon:
        lasting = site.flood()
        detected = site.heard.wait_for_event("detected", prefix=HEAVY)
        site.broker.kill()
        passing = site.flood(OTHER)
        daemon.wait_for_event("incident_opened", prefix=OTHER_HEAVY)
        daemon.kill()
        passing.stop()
        site.broker.start()
        daemon.start()
        site.heard.wait_for_event("cleared", prefix=OTHER_HEAVY, reason="not_confirmed")
        (active,) = daemon.status()["detectors"][0]["hitters"]
        assert active["id"] == detected["id"]
        lasting.stop()
        site.heard.wait_for_event("cleared", id=detected["id"], reason="below_threshold")
        site.assert_one_whole_alert_for_each(daemon, HEAVY, OTHER_HEAVY)


def wait_for_packets(daemon, more):
    enough = daemon.metric("hhhd_packets_total") + more
    daemon.wait_until(lambda: daemon.metric("hhhd_packets_total") >= enough, f"{more} packets")


@pytest.mark.realtime
def test_the_link_goes_down_and_is_deleted_in_mid_flood(site):
    receiver = site.network.receiver
    outages = [
        (f"link set {LINK} down", lambda: receiver.ip(f"link set {LINK} up")),
        (f"link delete {LINK}", lambda: site.network.add_link(LINK)),
    ]
    with site.both_methods() as daemons:
        flood = site.flood()
        for daemon in daemons:
            daemon.wait_for_event("detected", prefix=HEAVY)
        for fault, repair in outages:
            receiver.ip(fault)
            wait_until(lambda: {d.metric("hhhd_capture_up") for d in daemons} == {0}, "the outage")
            time.sleep(0.8)  # Twice the hold.
            for daemon in daemons:
                assert (daemon.get("/healthz")[0], daemon.get("/readyz")[0]) == (200, 503)
            repair()
            for daemon in daemons:
                wait_for_packets(daemon, RATE // 4)
            # Packets may flow again before the link is known to be up.
            wait_until(lambda: {d.get("/readyz")[0] for d in daemons} == {200}, "readiness")
        assert not any(daemon.events("cleared") for daemon in daemons)
        flood.stop()


@pytest.mark.realtime
def test_a_stop_of_5_s_is_neither_a_fall_nor_a_spike(site):
    under = site.network.send([udp_frame(OTHER)], rate=250)
    with site.both_methods() as daemons:
        flood = site.flood()
        for daemon in daemons:
            daemon.wait_for_event("detected", prefix=HEAVY)
            daemon.process.send_signal(signal.SIGSTOP)
        time.sleep(5)
        for daemon in daemons:
            daemon.process.send_signal(signal.SIGCONT)
        wait_for_packets(daemons[0], 2 * RATE)
        for daemon in daemons:
            assert daemon.status()["loops"][0]["overruns"] >= 1
            assert daemon.status()["incidents"][0]["peak_pps"] < 1.5 * RATE
            assert not daemon.events("cleared")
        flood.stop()
        under.stop()


@pytest.mark.realtime
def test_reloads_good_and_bad_in_mid_flood(site):
    with site.daemon(config=BRISK) as daemon:
        flood = site.flood()
        site.heard.wait_for_event("detected", prefix=HEAVY)
        assert not daemon.reload(BRISK | {"capture": {"interfaces": ["absent0"]}})
        assert not daemon.reload(BRISK | {"capture": {"interfaces": [LINK], "filter": "no no"}})
        assert daemon.reload(BRISK | {"capture": {"interfaces": [LINK], "method": "ring"}})
        wait_for_packets(daemon, RATE * 3 // 4)
        assert daemon.status()["sources"][0]["method"] == "ring"
        assert not daemon.events("cleared")
        flood.stop()
        site.assert_one_whole_alert_for_each(daemon, HEAVY)


def test_a_hook_that_hangs_delays_nothing(site):
    told = site.folder / "told"
    hooks = {
        "hung": {"command": ["sleep", "170"], "timeout": "170s"},
        "sound": {"command": ["tee", "--append", str(told)], "filter": {"updates": False}},
    }
    with site.daemon(config=CONFIG | {"outputs": {"hooks": hooks}}) as daemon:
        flood = site.flood()
        site.heard.wait_for_event("detected", prefix=HEAVY)
        flood.stop()
        site.assert_one_whole_alert_for_each(daemon, HEAVY)
        daemon.wait_until(lambda: "cleared" in told.read_text(), "the sound hook")
        assert daemon.metric("hhhd_output_delivered_events_total", output="hung") == 0
        assert daemon.stop() == 0
    assert [json.loads(line)["event"] for line in told.open()] == ["detected", "cleared"]


@pytest.mark.realtime
def test_a_step_of_the_wall_clock_changes_no_rate(site):
    stepped, library = site.folder / "stepped", site.folder / "stepping_clock.so"
    source = Path(__file__).with_name("stepping_clock.c")
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, source], check=True)
    daemon = site.daemon("--capture", "ebpf", config=BRISK)
    daemon.wrapper = ["env", f"LD_PRELOAD={library}", f"STEPPED={stepped}"]
    with daemon:
        flood = site.flood()
        detected = daemon.wait_for_event("detected", prefix=HEAVY)
        for step in stepped.touch, stepped.unlink, stepped.touch:
            step()
            for _ in range(3):
                wait_for_packets(daemon, RATE // 5)
                rate = daemon.metric("hhhd_hitter_packets_per_second")
                assert rate == pytest.approx(RATE, rel=0.25)
        flood.stop()
        site.assert_one_whole_alert_for_each(daemon, HEAVY)
    assert daemon.events("cleared")[0]["time"] < detected["time"], "events follow the wall clock"


@pytest.mark.realtime
def test_the_ring_counts_what_was_sent_at_300_kpps(site):
    with site.daemon("--capture", "ring", "--threshold", "50kpps", config=BRISK) as daemon:
        sent = site.network.send(udp_frames("198.18.8.0/22"), rate=300_000, count=600_000).wait()
        wait_until_all_end(daemon)
        (source,) = daemon.status()["sources"]
    assert (source["packets"], source["bytes"]) == (sent.packets, 60 * sent.packets)
    assert (sent.packets, source["dropped"]) == (600_000, 0)
