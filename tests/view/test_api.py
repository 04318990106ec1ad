"""The page's server side: its API, its guards, its history and its timeline."""

import gzip
import http.client
import json
from contextlib import closing
from dataclasses import replace

import pytest

from hhhd.counting import SECOND, Counts, Coverage, Interval, Placement
from hhhd.export.web import replies
from hhhd.export.web.curves import MAX_POINTS, Curves
from hhhd.export.web.timeline import MAX_STEPS, Timeline
from hhhd.flood import Floods
from tests.support.outputs import incident
from tests.support.scene import Scene
from tests.support.served_page import serve
from tests.support.simulate import START

HOST = "198.18.3.7/32"


@pytest.fixture
def served():
    with serve(Scene(HOST, hold=SECOND)) as served:
        yield served


def ask(served, path, method="GET", **headers):
    with closing(http.client.HTTPConnection("127.0.0.1", served.port, timeout=60)) as connection:
        connection.request(
            method, path, headers={k.replace("_", "-"): v for k, v in headers.items()}
        )
        reply = connection.getresponse()
        reply.body = reply.read()
        return reply


def test_status_and_view_describe_a_flood_and_history_its_end(served):
    served.play(2, {HOST: 10})
    assert served.snapshots_taken == 0
    assert json.loads(ask(served, "/api/v1/status").body) == served.snapshot.as_json()
    view = json.loads(gzip.decompress(ask(served, "/api/v1/view", Accept_Encoding="gzip").body))
    (detector,) = view["detectors"]
    assert [row[0] for row in detector["hitters"]] == [view["floods"][0]["prefix"]] == [HOST]
    assert dict(detector["tree"])[HOST] == pytest.approx(100_000, rel=0.05)
    assert [HOST, "guarding"] in [walk[1:] for walk in detector["walks"]]
    assert view["timelines"]["dst"][0][2] == pytest.approx(100_000, rel=0.05)

    served.play(3)
    history = json.loads(ask(served, "/api/v1/history?limit=5").body)
    assert history == {"schema": 1, "total": 1, "incidents": [served.scene.events[-1].as_json()]}
    assert json.loads(ask(served, "/api/v1/history?offset=1").body)["incidents"] == []
    for prefix, total in ("198.18.3.0%2F24", 1), ("2001:db8::/32", 0):
        query = f"/api/v1/history?prefix={prefix}&since=2020-01-01T00:00:00+01:00"
        assert json.loads(ask(served, query).body)["total"] == total


@pytest.mark.parametrize("query", ["limit=101", "limit=-1", "limit=%C2%B2", "offset=" + "9" * 5000])
def test_a_bad_query_is_refused_with_the_valid_range(served, query):
    reply = ask(served, f"/api/v1/history?{query}")
    assert reply.status == 400
    assert b"from 0 to" in reply.body


def test_it_is_read_only_and_the_page_may_load_nothing(served):
    assert {ask(served, path, "POST").status for path in ("/", "/api/v1/history")} == {405}
    policy = ask(served, "/").headers["Content-Security-Policy"]
    assert "default-src 'none'" in policy
    assert "frame-ancestors 'none'" in policy
    assert "unsafe" not in policy
    assert ask(served, "/", "HEAD").status == 200


def test_on_loopback_only_this_machine_may_be_the_host(served):
    for host in "localhost", "LOCALHOST.:9469", "127.0.0.1:80", "127.9.9.9", "[::1]:9469":
        assert ask(served, "/api/v1/status", Host=host).status == 200, host
    for host in "rebound.test", "localhost.rebound.test", "127.0.0.1.rebound.test:80", "[", "":
        assert {ask(served, path, Host=host).status for path in ("/", "/api/v1/view")} == {403}


@pytest.mark.parametrize("listen_host", ["0.0.0.0", "sensor.test"])
def test_other_names_pass_when_the_operator_listens_on_them(listen_host):
    with serve(Scene(HOST), listen_host) as served:
        assert ask(served, "/", Host="sensor.test:9469").status == 200


def test_browsers_that_ask_together_share_one_reply(served, monkeypatch):
    monkeypatch.setattr(replies, "FRESH_SECONDS", 600)
    for _ in range(5):
        ask(served, "/api/v1/view")
    assert served.snapshots_taken == 1


def test_a_long_curve_is_bounded_and_keeps_its_start_and_its_peak():
    curves, floods, opened = Curves(1), Floods(), incident("opened", HOST)
    floods.observe([opened])
    for second in range(5000):
        curves.sample(second * SECOND, [replace(opened.incident, pps=900 if second == 777 else 10)])
    (points,) = curves.as_json(floods.open.values()).values()
    assert MAX_POINTS // 3 < len(points) <= MAX_POINTS
    assert (points[0][0], max(rate for _, rate in points)) == (0, 900)
    curves.sample(0, [incident("opened", HOST, "another").incident])
    assert not curves.as_json(floods.open.values())


def timeline_of(stretches, **options):
    timeline, now = Timeline(SECOND, **options), START
    for seconds, packets, *coverage in stretches:
        counts = Counts(Placement(), None, packets, packets)
        end = now + round(seconds * SECOND)
        timeline.add(Interval(now, end, (counts,), *coverage), counts)
        now = end
    return timeline.as_json()


def test_the_live_timeline_forgets_and_leaves_outages_blank():
    steps = timeline_of([(0.5, 50)] * 2000 + [(10, 0, Coverage.VOID), (1, 100)], whole=False)
    assert len(steps) == MAX_STEPS - 10
    assert {step[2] for step in steps} == {100}
    assert steps[-1][0] - steps[-2][1] == 10_000


def test_a_report_timeline_keeps_every_packet_and_invents_no_spike():
    year = 365 * 86_400
    steps = timeline_of([(1e-6, 32), (1000, 5000), (year, 0, Coverage.LULL)], whole=True)
    assert len(steps) <= MAX_STEPS
    assert sum((end - start) / 1000 * pps for start, end, pps, _ in steps) >= 5000
    assert max(step[2] for step in steps) < 5
