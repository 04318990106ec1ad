"""The table of open alerts, and the followers of the journal that are not outputs."""

import asyncio
from dataclasses import replace

import pytest

from hhhd.counting import SECOND
from hhhd.daemon import printer
from hhhd.export.alerts import OpenAlerts
from hhhd.export.history import History
from hhhd.export.journal import Journal
from hhhd.export.settings import HistorySettings
from hhhd.flood import Floods
from hhhd.prefix import Prefix
from tests.support.outputs import NOON, Mitigation, cleared, detected, hosts, incident, kept_store

HOSTS = hosts(6)


def test_open_alerts_are_kept_and_one_that_cannot_be_read_is_dropped(caplog):
    store, (first, second) = kept_store(), HOSTS[:2]
    OpenAlerts(store).record([detected(first), detected(second), cleared(first)], {"dst": "src"})
    store.put("alerts", "prefix/3", '{"half": ')
    for _ in range(2):
        (alerts := OpenAlerts(store)).load()
        assert alerts.detections() == [("src", detected(second))]
    assert caplog.text.count("cannot be read") == 1


def test_past_its_limit_the_printer_drops_the_oldest(capfd, monkeypatch):
    monkeypatch.setattr(printer, "MAX_WAITING_EVENTS", 3)
    store = kept_store()
    lines = printer.Printer(Journal(store), lambda event: str(event.prefix))

    async def burst():
        lines.publish(map(detected, HOSTS[:5]))
        await lines.stop(30)

    asyncio.run(burst())
    assert (capfd.readouterr().out.split(), lines.unwritten) == (HOSTS[2:5], 2)
    assert not store.load("journal")


def opened_history(store, now=NOON + 60 * SECOND, **limits):
    (journal := Journal(store)).load()
    return History(journal, HistorySettings(**limits), lambda: now)


@pytest.fixture
def store():
    """Its history has a flood on each host, a second apart. The last was merged."""
    store = kept_store()
    history, floods, alerts = opened_history(store), Floods(), OpenAlerts(store)
    for second, host in enumerate(HOSTS):
        reason, time = "merged" if host == HOSTS[-1] else "below_threshold", NOON + second * SECOND
        opened = incident("opened", host, host)
        events = [opened, replace(incident("closed", host, host, reason=reason), time=time)]
        floods.observe(events)
        events += [alerts.flood_event(change, "edge") for change in floods.take_changes()]
        history.record([*events, cleared(host)])
    history.record([Mitigation(Prefix.parse(HOSTS[1]), time=NOON + 9 * SECOND)])
    return store


def prefixes(history, **query):
    return [each["prefix"] for each in history.reply(query)["incidents"]]


def test_the_history_is_limited_by_count_and_by_age_and_survives_a_restart(store):
    history = opened_history(store, incidents=3)
    assert prefixes(history) == [flood.id for flood in history.past_floods(9)] == HOSTS[4:1:-1]
    assert prefixes(opened_history(store, retention=57 * SECOND)) == HOSTS[4:2:-1]
    history = opened_history(store)
    assert (prefixes(history), history.flood_count) == (HOSTS[4:2:-1], 2)
    assert [action["event"] for action in history.past_actions(9)] == ["mitigation_announced"]


@pytest.mark.parametrize(
    ("query", "found", "actions"),
    [
        ({}, [4, 3, 2, 1, 0], 1),
        ({"prefix": "198.18.0.2/31"}, [3, 2], 0),
        ({"prefix": "198.18.0.1"}, [1], 1),
        ({"prefix": "::/0"}, [], 0),
        ({"since": "2026-01-05T12:00:03Z"}, [4, 3], 1),
        ({"since": "2026-01-05T13:00:03 01:00"}, [4, 3], 1),
        ({"since": "2026-01-06"}, [], 0),
        ({"since": "58s", "prefix": "198.18.0.0/30"}, [3, 2], 1),
    ],
)
def test_the_history_is_searched_by_prefix_and_by_time(store, query, found, actions):
    history, expected = opened_history(store), [HOSTS[each] for each in found]
    assert prefixes(history, **query) == expected
    assert prefixes(history, **query, offset="1", limit="1") == expected[1:2]
    reply = history.reply(query | {"limit": "0"})
    assert (reply["total"], reply["actions_total"]) == (len(found), actions)


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ({"prefx": "::/0"}, "no parameter 'prefx': use prefix, since"),
        ({"prefix": "customer-a"}, "^prefix: "),
        ({"prefix": "198.18.0.1/24"}, "^prefix: .*198.18.0.0/24"),
        ({"since": "yesterday"}, "^since: expected a time such as"),
        ({"since": "1767614400"}, "^since: expected a time such as"),
        ({"since": "0001-01-01T00:00:00+05:00"}, "^since: "),
        ({"limit": "101"}, "from 0 to 100"),
    ],
)
def test_a_bad_search_names_its_fault(store, query, cause):
    with pytest.raises(ValueError, match=cause):
        opened_history(store).reply(query)
