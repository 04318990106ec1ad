"""Alerts for people."""

import json
import re
from dataclasses import replace
from itertools import accumulate

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from hhhd.config.load import load
from hhhd.config.model import Flags
from hhhd.detect.settings import Threshold
from hhhd.errors import InputError
from hhhd.export.alerts import OpenAlerts
from hhhd.export.messages import sender
from hhhd.export.messages.formats import alertmanager_body, chat_body
from hhhd.export.messages.news import find_news
from hhhd.export.notice import Notice
from hhhd.export.settings import UNGUARDED, Filter, Secret, WebhookSettings
from hhhd.export.store import Store
from hhhd.flood import Floods, MitigationReport, RuleStatus, Standing
from hhhd.flood import Mitigation as Decided
from hhhd.names import Names
from hhhd.prefix import Prefix
from hhhd.signature import Rule, Signature, Verdict
from tests.support.alerts import DETECTOR, HEAVY, HOST, flood_capture
from tests.support.command import hhhd
from tests.support.daemon import Daemon
from tests.support.outputs import (
    NOON,
    Mitigation,
    Receiver,
    Running,
    detected,
    hosts,
    incident,
    site,
)
from tests.support.scene import Scene
from tests.support.servers import (
    Alertmanager,
    Mosquitto,
    needs_alertmanager,
    needs_mosquitto,
    wait_until,
)

NET = "198.18.8.0/22"
SITE = site(["dst", "syn", "src"])
PEOPLE = replace(UNGUARDED, events="incidents")
NTP = Rule.from_json({"dst": NET, "protocol": "udp", "src_port": [123]})
UP = Standing("192.0.2.1:179", "bgp", "installed")
DOWN = Standing("192.0.2.2:179", "bgp", "down", "connection refused")
KERNEL = Standing("nftables", "nftables", "installed", dropped=5)


def rule(*standings, state="active", **details):
    decided = Decided("flowspec", NTP, NOON, NOON, incident="incident-1", **details)
    return RuleStatus(decided, state, "the mode is confirm", standings)


def hook(kind="slack", url="http://127.0.0.1", **rules):
    chat_id = "-100" if kind == "telegram" else None
    rules = replace(PEOPLE, **rules)
    return WebhookSettings("chat", Secret(url), filter=rules, format=kind, chat_id=chat_id)


class Chat:
    """Each call is one batch of events, and gives its message."""

    def __init__(self, settings=None, at=SITE):
        self.floods, self.settings, self.site = Floods(), settings or hook(), at
        self.floods.configure(at.sides, NOON)

    def body(self, *events, rules=None):
        self.floods.observe(events)
        if rules is not None:
            self.floods.set_rules(MitigationReport(tuple(rules)), NOON)
        alerts, changes = OpenAlerts(Store()), self.floods.take_changes()
        news = [alerts.flood_event(change, self.site.name) for change in changes]
        news += [event for event in events if isinstance(event, Mitigation)]
        found = find_news([*map(Notice.of, news)], {})
        if self.settings.format == "alertmanager":
            return json.loads(alertmanager_body(found.floods, self.site, NOON))
        return json.loads(chat_body(found, self.floods.open, self.settings, self.site))

    def __call__(self, *events, rules=None):
        body = self.body(*events, rules=rules)
        return body.get("text") or body.get("content") or None


@pytest.fixture(autouse=True)
def _short_waits(monkeypatch):
    monkeypatch.setattr(sender, "GATHER_SECONDS", 0.05)


def test_one_line_says_what_is_hit_how_hard_by_what_and_what_was_done():
    known = {
        "normal": Threshold(5000, "pps"),
        "peak_pps": 48_000,
        "profile": {"label": "NTP reflection"},
        "signature": Signature((NTP,), 0.98, 0.002, verdict=Verdict("hostile", "unasked answers")),
    }
    events = [incident("opened", NET), incident("updated", NET, **known)]
    start = (
        "edge: Heavy traffic to 198.18.8.0/22 (customer-a): 48 kpps and 9.6 Mbps, "
        "usually under 5 kpps. NTP reflection. It looks hostile (unasked answers)."
    )
    link = "http://127.0.0.1:9469/#incident-1"
    announced = f"Announced (192.0.2.1:179 has it): discard {NTP}."
    assert Chat()(*events, rules=[rule(UP)]) == f"{start} {announced} {link}"
    assert Chat()(*events) == (
        f"{start} Its signature is {NTP}: it takes 98% of the flood and 0.2% of the usual traffic. "
        f"No mitigation so far. {link}"
    )


@pytest.mark.parametrize(
    ("status", "words"),
    [
        (rule(DOWN), "No router has the rule (192.0.2.2:179 is down: connection refused): discard"),
        (rule(KERNEL, DOWN), "is down: connection refused; nftables has it): discard"),
        (rule(UP, DOWN), "Announced (192.0.2.2:179 is down: connection refused; 192.0.2.1:179 has"),
        (rule(KERNEL), "In force on this host (nftables has it): discard"),
        (rule(state="proposed"), "Waits for approval (the mode is confirm): discard"),
        (rule(dry_run=True), "Dry run, would announce: discard"),
    ],
)
def test_it_says_what_really_stands(status, words):
    assert words in Chat()(incident("opened", NET), rules=[status])


def test_it_says_once_that_a_router_has_gained_or_lost_the_rule(tmp_path):
    def settle(*rules):
        outputs.set_rules(*rules)
        outputs.wait_until_delivered("chat")

    opened, up = incident("opened", NET), DOWN._replace(state="installed", detail="")
    with Receiver() as chat:
        with Running(hook(url=chat.url), state=tmp_path) as outputs:
            outputs.publish(opened)
            settle()
            settle(rule(DOWN))
            settle(rule(DOWN._replace(detail="no answer in time")))
        with Running(hook(url=chat.url), state=tmp_path, restored=[opened]) as outputs:
            for rules in [rule(DOWN)], [rule(up)], [], [rule(up)], [rule(DOWN)]:
                settle(*rules)
    said = [re.search(r"\. ([\w ]+\w)", body["text"])[1] for body in chat.taken]
    lacks = "No router has the rule"
    assert said == ["No mitigation so far", lacks, "Announced", lacks]


def test_it_says_when_a_rehearsed_proposal_becomes_a_real_one():
    chat = Chat()
    assert chat(incident("opened", NET), rules=[rule(state="proposed", dry_run=True)])
    assert "Waits for approval" in str(chat(rules=[rule(state="proposed")]))


def test_a_flood_that_a_router_hides_gets_no_all_clear():
    chat = Chat()
    assert chat(incident("opened", NET), rules=[rule(UP)])
    assert chat(incident("closed", NET)) is chat(rules=[]) is None
    assert chat(incident("opened", NET, "returned")) is None


def test_a_flood_that_trips_several_detectors_makes_one_message_and_one_all_clear():
    target = {"other_side": {"prefixes": [{"prefix": "198.18.10.0/25", "share": 0.15}]}}
    parts = [
        ("198.18.255.1/32", {"name": "source", "detector": "src", "profile": target}),
        (NET, {"name": "volume"}),
        ("198.18.9.0/24", {"name": "syn", "detector": "syn", "peak_pps": 3000}),
    ]
    opened, closed = ([incident(v, at, **more) for at, more in parts] for v in ("opened", "closed"))
    chat = Chat()
    assert chat(*opened[:2]).startswith(f"edge: Heavy traffic to {NET}")
    quiet = [opened[2], incident("updated", NET, "volume", pps=9e4, peak_pps=9e4), *closed[1:]]
    assert [chat(event) for event in quiet] == [None] * 4
    assert chat(closed[0]).startswith(
        f"edge: All clear: traffic to {NET} (customer-a) peaked at 90"
    )
    assert chat.floods.open == {}


def test_a_standing_wide_incident_hides_no_flood_inside_it():
    chat = Chat()
    assert chat(incident("opened", "0.0.0.0/0", "standing"))
    assert NET in chat(incident("opened", NET, detector="syn"))


def test_incidents_that_merge_share_an_all_clear():
    chat = Chat()
    chat(incident("opened", "198.18.8.0/24", "a"), incident("opened", "198.18.11.0/24", "b"))
    merged = incident("closed", "198.18.11.0/24", "b", reason="merged", into="a")
    assert chat(incident("updated", NET, "a"), merged) is None
    assert f"All clear: traffic to {NET}" in chat(incident("closed", NET, "a"))


def test_an_end_that_proves_nothing_is_no_all_clear():
    chat = Chat()
    chat(incident("opened", NET))
    assert "No longer followed, as hhhd stopped" in chat(incident("closed", NET, reason="stopped"))
    assert "Already over" in chat(incident("opened", NET), incident("closed", NET))


def test_a_flood_that_narrows_to_a_part_gets_no_all_clear():
    subnet, part = "198.18.3.0/24", "198.18.3.7/32"
    chat, scene = Chat(), Scene(subnet)
    assert chat(*scene.play(8, {subnet: 1.5}))
    text = chat(*scene.play(8, {part: 30}))
    assert f"Heavy traffic to {part}" in text
    assert f"No longer followed, as narrower prefixes took its place: traffic to {subnet}" in text


def test_a_peak_is_said_to_be_of_a_class_only_if_it_is():
    syn = {"name": "syn", "detector": "syn", "match": "syn", "peak_pps": 9e4, "peak_bps": 4e7}
    assert "90 kpps and 40 Mbps of syn" in Chat()(incident("opened", NET, **syn))
    chat = Chat()
    began = chat(incident("opened", NET, **syn), incident("opened", NET, peak_bps=6e8))
    ended = chat(incident("closed", NET, **syn), incident("closed", NET, peak_bps=6e8))
    assert "90 kpps and 600 Mbps. " in began
    assert "90 kpps and 600 Mbps, and" in ended


@pytest.mark.parametrize(
    ("share", "words"), [(0.9, "Mostly udp from port 53."), (0.5, "Mostly from port 53.")]
)
def test_traffic_without_a_label_is_described_by_its_majorities(share, words):
    profile = {
        "protocols": [{"protocol": "udp", "share": share}],
        "src_ports": [{"port": 53, "share": 0.9}],
        "dst_ports": [{"port": 443, "share": 0.1}],
    }
    assert words in Chat()(incident("opened", NET, profile=profile))


@pytest.mark.parametrize("hears_of_heir", [True, False])
def test_a_flood_that_merges_ends_for_a_chat_that_does_not_hear_of_its_heir(hears_of_heir):
    older, newer = "198.18.8.0/24", "198.18.11.0/24"
    networks = (Prefix.parse(NET if hears_of_heir else newer),)
    with Receiver() as chat, Running(hook(url=chat.url, networks=networks)) as outputs:
        outputs.publish(incident("opened", older, "a"), incident("opened", newer, "b"))
        outputs.wait_until_delivered("chat")
        merged = incident("closed", newer, "b", reason="merged", into="a")
        outputs.publish(incident("updated", NET, "a", previous=older), merged)
        outputs.wait_until_delivered("chat")
    later = [body["text"].split(": ")[1] for body in chat.taken[1:]]
    end = "No longer followed, as it became part of another flood"
    assert later == ([] if hears_of_heir else [end])


def test_a_chat_that_a_reload_removes_hears_the_peak_so_far():
    with Receiver() as chat, Running(hook(url=chat.url)) as outputs:
        outputs.publish(incident("opened", NET))
        outputs.wait_until_delivered("chat")
        outputs.publish(incident("updated", NET, peak_pps=9e5))
        outputs.reconfigure()
        wait_until(lambda: chat.taken[1:], "the end")
    assert "peaked at 900 kpps" in chat.taken[1]["text"]


def test_a_damaged_record_does_not_hold_back_the_next(caplog):
    floods, alerts = Floods(), OpenAlerts(Store())
    floods.observe([incident("opened", host, host) for host in hosts(2)])
    bad, good = (Notice.of(alerts.flood_event(each, "edge")) for each in floods.take_changes())
    bad = Notice.of_text(bad.text.replace("sightings", "something"))
    assert [event.id for _, event in find_news([bad, good], {}).turns] == [good.id]
    assert "cannot be read" in caplog.text


def test_a_later_action_is_told_to_those_who_ask():
    action = Mitigation(Prefix.parse(NET), id=rule().mitigation.id)
    chat = Chat(hook(mitigations=True))
    assert chat(incident("opened", NET), action, rules=[rule(UP)]).count("discard") == 1
    assert "(customer-a): withdrawn" in chat(action._replace(text="withdrawn"))


def test_an_action_is_not_lost_beside_the_end_of_its_flood():
    action = Mitigation(Prefix.parse(NET), id=rule().mitigation.id)
    chat = Chat(hook(mitigations=True))
    chat(incident("opened", NET), rules=[rule(KERNEL)])
    text = chat(action, incident("closed", NET))
    assert "All clear" in text
    assert action.text in text


def test_a_filter_passes_a_flood_that_any_of_its_detectors_sees():
    with Receiver() as chat, Running(hook(url=chat.url, detectors=("syn",))) as outputs:
        outputs.publish(incident("opened", "198.18.99.0/24", "other"), incident("opened", NET))
        outputs.publish(incident("opened", NET, "lighter", detector="syn", peak_pps=5))
        outputs.wait_until_delivered("chat")
    [body] = chat.taken
    assert body["text"].startswith(f"edge: Heavy traffic to {NET}")


def test_discord_confirms_each_message_and_finds_no_emoji_in_a_prefix():
    with Receiver() as chat, Running(hook("discord", f"{chat.url}/?thread_id=7")) as outputs:
        outputs.publish(incident("opened", "2001:db8:100::/48"))
        outputs.wait_until_delivered("chat")
    [request] = chat.requests
    assert request.path == "/?thread_id=7&wait=true"
    assert r"2001\:db8\:100\:\:/48" in request.event["content"]


@pytest.mark.parametrize(
    ("kind", "limit"), [("slack", 4000), ("discord", 2000), ("telegram", 4096)]
)
def test_a_storm_is_a_digest_that_fits(kind, limit):
    names = Names([("&*😀" * 100, (Prefix.parse("198.18.0.0/16"),))])
    storm = [incident("opened", host, host, peak_pps=n) for n, host in enumerate(hosts(300))]
    text = Chat(hook(kind), replace(SITE, names=names))(*storm)
    head, heaviest, *others, rest = text.split("\n")
    assert head == "edge: 300 alerts: 300 began. http://127.0.0.1:9469"
    assert hosts(300)[-1] in heaviest
    assert rest == f"And {299 - len(others)} more."
    assert len(text.encode("utf-16-le")) // 2 <= limit


MARKUP = ["@everyone", "<!channel>", "<@U1>", "[a](http://b)", "*", "_", "`", "\\", "\n", "&", "a"]


@given(st.lists(st.sampled_from(MARKUP), min_size=1).map("".join))
def test_a_name_stays_text(name):
    at = replace(SITE, names=Names([(name, (Prefix.parse(NET),))]), instance=name, url="")
    kinds = ("slack", "discord", "telegram", "alertmanager")
    bodies = [Chat(hook(kind), at).body(incident("opened", NET, match=name)) for kind in kinds]
    slack, discord, telegram, [alert] = bodies
    texts = [slack["text"], discord["content"], telegram["text"]]
    for text in (*texts, *alert["labels"].values(), *alert["annotations"].values()):
        assert not re.search(r"@\w|<[!@]|://|\]\(|\n", text)
    assert slack["mrkdwn"] is False
    assert not re.search(r"[<>]|&(?!amp;|lt;|gt;)", slack["text"])
    assert discord["allowed_mentions"] == {"parse": []}
    assert not set(re.sub(r"\\.", "", discord["content"])) & set("*_`[<\\")
    assert (telegram["chat_id"], "parse_mode" in telegram) == ("-100", False)


def test_a_restart_repeats_no_message_and_an_outage_loses_none(tmp_path):
    wide = [incident(verb, "0.0.0.0/0") for verb in ("opened", "updated", "closed")]
    with Receiver() as chat:
        with Running(hook(url=chat.url), state=tmp_path) as outputs:
            outputs.publish(detected(NET), wide[0])
            outputs.wait_until_delivered("chat")
        with Running(hook(url=chat.url), state=tmp_path, restored=wide[:1]) as outputs:
            outputs.publish(wide[1])
            outputs.wait_until_delivered("chat")
            chat.answer = lambda _: 503
            outputs.publish(wide[2])
            outputs.wait_for("chat", lambda health: health.failures)
        chat.answer = lambda _: 200
        with Running(hook(url=chat.url), state=tmp_path) as outputs:
            outputs.wait_until_delivered("chat")
    assert [body["text"][6:15] for body in chat.taken] == ["Heavy tra", "All clear"]


def test_a_stop_does_not_wait_for_more_news(monkeypatch):
    monkeypatch.setattr(sender, "GATHER_SECONDS", 600)
    monkeypatch.setattr("hhhd.export.outputs._FLUSH_SECONDS", 30)
    with Receiver() as chat, Running(hook(url=chat.url)) as outputs:
        outputs.publish(incident("opened", NET))
    assert len(chat.taken) == 1


def test_the_gap_between_messages_grows_in_a_storm_and_closes_after_it():
    gaps = list(accumulate([0.5] * 5 + [59, 61], sender.next_gap, initial=2))
    assert gaps == [2, 4, 8, 16, 30, 30, 30, sender.GATHER_SECONDS]


def test_a_reload_may_change_the_format():
    with Receiver() as web, Running(hook("json", web.url)) as outputs:
        for kind, verb in ("json", "opened"), ("discord", "updated"), ("json", "closed"):
            outputs.reconfigure(hook(kind, web.url))
            outputs.publish(incident(verb, NET))
            outputs.wait_until_delivered("chat")
    assert ["content" in body for body in web.taken] == [False, True, False, False]
    assert [body.get("event") for body in web.taken[2:]] == ["incident_opened", "incident_closed"]


def test_an_alertmanager_that_takes_a_chat_s_name_hears_of_the_open_floods(monkeypatch):
    monkeypatch.setattr(sender, "RENEW_SECONDS", 0.1)
    with Receiver() as chat, Receiver() as pager, Running(hook(url=chat.url)) as outputs:
        outputs.publish(incident("opened", NET))
        outputs.wait_until_delivered("chat")
        outputs.reconfigure(hook("alertmanager", pager.url))
        [alert], *_ = wait_until(lambda: pager.taken, "the alert")
    assert alert["labels"]["prefix"] == NET


def configured(tmp_path, **settings):
    path = tmp_path / "hhhd.yaml"
    path.write_text(yaml.safe_dump({"outputs": {"hooks": {"h": {"url": "http://h"} | settings}}}))
    return load(path, Flags()).outputs.hooks[0]


@pytest.mark.parametrize(
    ("settings", "rules"),
    [
        ({}, Filter()),
        ({"filter": {"min_prefix": 0}}, Filter(min_prefix=0)),
        ({"filter": {"min_prefix": 0, "min_prefix6": 0}}, UNGUARDED),
        ({"filter": {"acts": False, "max_active": 5}}, replace(UNGUARDED, max_active=5)),
        ({"format": "slack"}, PEOPLE),
        ({"format": "discord", "filter": {"min_prefix": 8}}, replace(PEOPLE, min_prefix=8)),
        ({"format": "telegram", "url": "http://h/sendMessage?chat_id=5"}, PEOPLE),
    ],
)
def test_guards_are_on_by_default_only_for_hooks_that_may_act(tmp_path, settings, rules):
    assert configured(tmp_path, **settings).filter == rules


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"format": "telegram"}, "set chat_id"),
        ({"chat_id": 5}, "only with"),
        ({"format": "slak"}, "did you mean 'slack'"),
        ({"format": "slack", "filter": {"events": "prefixes"}}, "about an incident"),
    ],
)
def test_a_hook_that_could_not_work_is_refused(tmp_path, settings, cause):
    with pytest.raises(InputError, match=cause):
        configured(tmp_path, **settings)


@needs_alertmanager
def test_an_alertmanager_that_restarts_hears_the_alert_again(tmp_path, monkeypatch):
    monkeypatch.setattr(sender, "RENEW_SECONDS", 0.1)
    with (
        Receiver() as pager,
        Alertmanager(tmp_path, pager.url) as manager,
        Running(hook("alertmanager", manager.url)) as outputs,
    ):
        outputs.publish(incident("opened", "198.18.8.0/24"))
        [before] = wait_until(manager.alerts, "the alert")
        outputs.publish(incident("updated", NET, previous="198.18.8.0/24"))
        outputs.wait_until_delivered("chat")
        manager.kill()
        manager.start()
        [after] = wait_until(manager.alerts, "the alert again")
    assert after["fingerprint"] == before["fingerprint"]
    assert NET in after["annotations"]["summary"]
    assert after["annotations"]["name"] == "customer-a"


@needs_alertmanager
def test_a_real_flood_fires_once_in_alertmanager_and_resolves(tmp_path):
    capture = flood_capture(tmp_path / "flood.pcap", HOST)
    detectors = {"dst": DETECTOR, "udp": DETECTOR, "src": DETECTOR | {"by": "src"}}
    with Receiver() as pager, Receiver() as chat, Alertmanager(tmp_path, pager.url) as manager:
        hooks = {
            "pager": {"url": manager.url, "format": "alertmanager"},
            "chat": {"url": chat.url, "format": "slack"},
        }
        config = {"detectors": detectors, "outputs": {"hooks": hooks}}
        with Daemon(tmp_path, "--play", capture, config=config) as daemon:
            daemon.wait_until(lambda: pager.taken and chat.taken, "the alert")
            flood_capture(capture)
            daemon.wait_until(lambda: pager.taken[1:] and chat.taken[1:], "its end")
        assert manager.alerts() == []
    assert [body["status"] for body in pager.taken] == ["firing", "resolved"]
    [alert] = pager.taken[0]["alerts"]
    assert alert["generatorURL"].startswith(f"{daemon.url}/#")
    began, ended = (body["text"] for body in chat.taken)
    assert f"Heavy traffic to {HEAVY}" in began
    assert f"All clear: traffic to {HEAVY}" in ended


@needs_alertmanager
@needs_mosquitto
def test_a_test_alert_goes_through_each_output_and_says_what_came_back(tmp_path):
    with (
        Receiver() as web,
        Receiver(lambda _: (404, {}, "no_service")) as chat,
        Receiver() as pager,
        Alertmanager(tmp_path, pager.url) as manager,
        Mosquitto(tmp_path) as broker,
        broker.subscribe() as heard,
    ):
        hooks = {
            "chat": {"url": f"{chat.url}/hunter2", "format": "slack"},
            "pager": {"url": manager.url, "format": "alertmanager"},
            "script": {"command": ["printenv", "HHHD_PREFIX"]},
            "web": {"url": web.url},
        }
        path = tmp_path / "hhhd.yaml"
        path.write_text(yaml.safe_dump({"outputs": {"hooks": hooks, "mqtt": {"url": broker.url}}}))
        *lines, mqtt = hhhd("test-alert", "--config", path, status=1).stdout.splitlines()
        assert lines == [
            f"chat    failed  {chat.url} answered 404: no_service",
            f"pager   ok      {manager.url} answered 200",
            "script  ok      the command exited with status 0, and said '203.0.113.254/32'",
            f"web     ok      {web.url} answered 200",
        ]
        assert mqtt.startswith("mqtt    ok")
        assert heard.wait_for_event("cleared")["test"]
        assert manager.alerts()[0]["annotations"]["summary"].startswith("Test alert")
        assert [(body["event"], body["test"]) for body in web.taken] == [
            ("detected", True),
            ("cleared", True),
        ]
        assert hhhd("test-alert", "--config", path, "web").stdout.count("\n") == 1
        assert "'web'?" in hhhd("test-alert", "--config", path, "wbe", status=2).stderr
