"""The page and the report in headless Chromium. Any console error fails a test."""

import re
import signal
import subprocess
from dataclasses import replace

import pytest
from playwright.sync_api import expect

from hhhd.counting import SECOND
from hhhd.detect.status import WalkStatus
from hhhd.export.health import OutputHealth
from hhhd.export.snapshot import ClusterStatus, ExporterRow, Snapshot, SourceRow
from hhhd.export.web.report import MAX_MOMENTS, Report
from hhhd.names import NO_NAMES
from hhhd.prefix import Prefix
from hhhd.synth.background import Background
from hhhd.synth.capture import write_capture
from hhhd.synth.flood import Flood
from hhhd.synth.packets import generate
from hhhd.wording.paste import paste_forms
from tests.support.browser import PHONE, chromium, visit
from tests.support.command import HHHD, hhhd
from tests.support.daemon import Daemon
from tests.support.needs import PROJECT, needs_programs
from tests.support.scene import Scene
from tests.support.served_page import follow_floods, serve
from tests.support.servers import wait_until
from tests.support.snapshots import RULE, VICTIM, full_snapshot, hidden_snapshot

pytestmark = needs_programs("chromium")

HOST, NET = "198.18.3.7/32", "198.18.16.0/20"
MARKUP = "<img src=x onerror=alert(1)><!--<script></script>{0}&amp;"


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


def overflows(page):
    return page.evaluate("document.documentElement.scrollWidth > innerWidth")


def test_on_a_running_daemon_a_flood_appears_is_opened_and_clears(browser, tmp_path):
    capture = tmp_path / "traffic.pcap"

    def play(*floods):
        write_capture(tmp_path / "next.pcap", generate([Background(300), *floods], 0.5))
        (tmp_path / "next.pcap").replace(capture)

    play()
    config = {"detectors": {"dst": {"by": "dst", "threshold": "1kpps", "hold": "500ms"}}}
    with (
        Daemon(tmp_path, "--play", capture, config=config) as daemon,
        visit(browser, daemon.url) as page,
    ):
        expect(page.locator("h1")).to_have_text("All quiet")
        play(Flood(Prefix.parse(HOST), 10_000, senders=100, vector="ntp"))
        expect(page.locator("h1")).to_have_text(f"NTP reflection to {HOST}")
        expect(page.locator(".cell.hot")).to_contain_text(HOST)
        page.locator("#floods .summary").click()
        expect(page.locator(".details")).to_contain_text(f"dst net {HOST}")
        play()
        expect(page.locator("h1")).to_have_text("All quiet")
        page.locator("#history .summary").click()
        expect(page.locator("#history")).to_contain_text("fell below the threshold")
        assert all(url.startswith(daemon.url) for url in page.requests_made)


def test_five_hundred_prefixes_fit_a_phone_and_can_be_searched_and_zoomed(browser):
    ipv6 = "2001:db8:1234:5678:9abc:def0:1234:5678/128"
    with serve(Scene(NET, ipv6)) as served, visit(browser, served.url, PHONE) as page:
        expect(page.locator("h1")).to_have_text("Waiting for traffic")
        expect(page.locator(".card h2")).to_have_text(["Health"])
        served.play(5, {NET: 800, ipv6: 100})
        expect(page.locator("#floods .flood")).to_have_count(2)
        expect(page.locator("#prefixes tbody tr")).to_have_count(8)
        page.locator("#prefixes .more").click()
        assert page.locator("#prefixes tbody tr").count() >= 500
        assert not overflows(page)

        page.get_by_label("Find an address").fill("198.18.17.77")
        expect(page.locator("#prefixes tbody code")).to_have_text(["198.18.17.72/29"])
        page.locator("#floods .summary").first.click()
        page.get_by_text("Show in the tree").click()
        page.get_by_text(f"Zoom out of {NET}").click()
        expect(page.locator(".icicle")).to_contain_text("IPv4")


def test_a_block_of_counters_moves_down_the_tree(browser):
    with serve(Scene(NET)) as served, visit(browser, served.url) as page:
        served.play(3, {NET: 1.6})
        (status,) = served.snapshot.detectors

        def walk_to(prefix):
            walks = (WalkStatus(7, Prefix.parse(prefix), "roaming"),)
            served.snapshot = replace(served.snapshot, detectors=(replace(status, walks=walks),))
            expect(page.locator(".walk")).to_have_text(
                re.compile(f"^Block of counters at {prefix},")
            )

        walk_to("198.0.0.0/8")
        dot = page.locator(".walk").element_handle()
        height = dot.bounding_box()["y"]
        walk_to("198.18.0.0/16")
        wait_until(lambda: dot.bounding_box()["y"] > height + 50, "the same dot to sink")


def test_names_stay_text_and_trouble_is_shown(browser):
    with serve(Scene(HOST, name=MARKUP)) as served, visit(browser, served.url) as page:
        served.play(1, {HOST: 10})
        served.show(
            instance=MARKUP,
            sources=(SourceRow(MARKUP, "ring", False, MARKUP, skipped={MARKUP: 1}),),
            exporters=(ExporterRow("198.18.0.1", "sflow", up=False, silent_seconds=90),),
            outputs=(OutputHealth("pager", "webhook", False, MARKUP),),
        )
        expect(page.locator(".warnings p")).to_have_text(
            [f"{MARKUP} is down", "pager is down", "198.18.0.1 is silent"]
        )
        expect(page.locator("#floods")).to_contain_text(MARKUP)
        assert page.locator("img").count() == 0

        served.stop()
        expect(page.get_by_role("status")).to_have_text("No connection")
        expect(page.locator("h1")).to_contain_text(HOST)
        page.goto("about:blank")
        page.errors[:] = [error for error in page.errors if "net::ERR_" not in error]


def test_one_flood_is_one_row_with_its_normal_signature_rule_and_sensors(browser):
    with serve(Scene(HOST)) as served:
        served.snapshot = full_snapshot()
        for second, rate in enumerate((11e3, 30e3, 48e3)):
            served.page.curves.sample(
                second * SECOND, [replace(served.snapshot.incidents[0], pps=rate)]
            )
        with visit(browser, f"{served.url}#b", PHONE) as page:
            expect(page.locator("h1")).to_have_text(f"Heavy traffic to {VICTIM} customer-a")
            expect(page.locator(".headline p")).to_contain_text(
                "48 kpps · 23 Mbps · usually under 5 kpps · Looks hostile"
            )
            expect(page.locator("#floods .summary")).to_contain_text(
                ["Discard: stands on 2 of 3syn, volume"]
            )
            expect(page.locator(".notice")).to_contain_text("10 min")
            expect(page.locator(".warnings")).to_contain_text("The clock of south is off")
            expect(page.locator("#rules")).to_contain_text(f"discard {RULE}")
            expect(page.locator(".signature")).to_contain_text("98% of the flood and 0.2% of")
            details = page.locator(".details")
            expect(details).to_contain_text("It looks hostile (no handshake completes).")
            expect(details).to_contain_text("4.0% of the new connections to TCP port 443")
            expect(details.locator(".standings .down")).to_contain_text("the hold timer expired")
            expect(details.locator(".standings")).to_contain_text("dropped 1,200 packets")
            expect(details.locator(".share")).to_have_text(["north75%", "south25%"])
            forms = paste_forms(served.snapshot.incidents[0].signature)
            for language, lines in forms.items():
                page.get_by_role("button", name=language).click()
                expect(page.locator(".paste pre")).to_have_text("\n".join(lines))
            band = page.locator(".curve .normal").bounding_box()
            assert band["y"] > page.locator(".curve .threshold").bounding_box()["y"]
            assert not overflows(page)

            served.snapshot = hidden_snapshot()
            expect(page.locator(".headline p")).to_contain_text("Hidden by a rule · Peak 48 kpps")
            expect(page.locator("#floods .rates b")).to_have_text("peak 48 kpps")

            standby = ClusterStatus("border", "standby", "edge-2", True)
            served.snapshot = Snapshot("edge-1", 0, 0, cluster=standby)
            expect(page.locator(".headline")).to_have_text("Standing byedge-2 leads.")


def test_the_report_of_a_replay_shows_the_flood_and_its_end_from_one_file(browser, tmp_path):
    capture, report = tmp_path / "<img src=x><!--<script>.pcap", tmp_path / "report.html"
    flood = Flood(Prefix.parse(NET), 25_000, start=2, stop=6, senders=100, vector="dns")
    write_capture(capture, generate([Background(400), flood], 20))
    hhhd("replay", capture, "--by", "dst", "--threshold", "1kpps", "--report", report)
    with visit(browser, report.as_uri(), color_scheme="dark") as page:
        expect(page.locator("h1")).to_have_text(f"DNS reflection to {NET}")
        expect(page.locator("#input")).to_contain_text(capture.name)
        expect(page.locator(".cell.hot")).to_have_count(16)
        page.locator("#floods .summary").click()
        expect(page.locator("#floods .details")).to_contain_text("udp/53")
        page.get_by_label("Moment").press("End")
        expect(page.locator("#prefixes")).to_contain_text("No prefix is over its threshold")
        page.get_by_role("button", name="Play").click()
        expect(page.locator("#floods")).to_contain_text(NET)
        page.set_viewport_size(PHONE)
        expect(page.locator(".chart")).to_have_attribute("width", re.compile(r"^3\d\d$"))
        assert not overflows(page)
        assert page.requests_made == [report.as_uri()]


def test_a_long_report_keeps_the_moment_of_a_short_flood(browser, tmp_path):
    scene = Scene(HOST, name=MARKUP, hold=SECOND)
    floods = follow_floods(scene, lambda changes: report.follow(changes))
    report = Report(tmp_path / "report.html", scene.engine, [], NO_NAMES, floods)
    scene.watchers.append(report.observe)
    scene.play(1, {HOST: 10})
    scene.interval = SECOND
    scene.play(1000)
    summary = {"packets": 1, "ipv4": 1, "ipv6": 0, "bytes": 1, "skipped": {}, "hitters": []}
    report.write(summary, [MARKUP])
    with visit(browser, (tmp_path / "report.html").as_uri()) as page:
        expect(page.locator("#floods")).to_contain_text(HOST)
        expect(page.locator(".warnings")).to_have_text(MARKUP)
        assert int(page.get_by_label("Moment").get_attribute("max")) <= MAX_MOMENTS


@pytest.mark.parametrize(("seconds", "heading"), [(0, "No flood"), (0.004, "The heaviest")])
def test_an_empty_or_tiny_capture_still_gets_a_report(browser, tmp_path, seconds, heading):
    write_capture(tmp_path / "tiny.pcap", generate([Flood(Prefix.parse(HOST), 1000)], seconds))
    hhhd("replay", tmp_path / "tiny.pcap", "--report", tmp_path / "report.html")
    with visit(browser, (tmp_path / "report.html").as_uri()) as page:
        expect(page.locator("h1")).to_contain_text(heading)


def test_a_report_is_refused_early_and_never_replaces_a_capture(tmp_path):
    capture = tmp_path / "flood.pcap"
    write_capture(capture, generate([Flood(Prefix.parse(HOST), 1000)], 1))
    before = capture.read_bytes()
    nowhere = hhhd("replay", capture, "--report", tmp_path / "no" / "r.html", status=2)
    assert "cannot write the report" in nowhere.stderr
    assert "not an HTML file" in hhhd("replay", capture, "--report", capture, status=2).stderr
    assert capture.read_bytes() == before


def test_the_demo_prints_an_address_shows_a_flood_and_cleans_up(browser, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    with subprocess.Popen([*HHHD, "demo"], stdout=subprocess.PIPE, text=True, cwd=PROJECT) as demo:
        try:
            with visit(browser, re.search(r"http://\S+", demo.stdout.readline())[0]) as page:
                expect(page.locator("h1")).to_have_text("SYN flood to 198.18.0.80/32 web shop")
                expect(page.locator("#rules")).to_contain_text("discard dst 198.18.0.80/32")
        finally:
            demo.send_signal(signal.SIGINT)
        assert demo.wait(60) == 0
    assert not list(tmp_path.glob("hhhd-demo-*"))
