"""The journal, the gate and the outbox together, with no I/O."""

import json
from collections import Counter
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hhhd.export.delivery.filter import NoticeFilter
from hhhd.export.delivery.gate import Gate
from hhhd.export.delivery.outbox import MAX_IN_FLIGHT, Outbox
from hhhd.export.journal import Journal
from hhhd.export.notice import Notice, Phase
from hhhd.export.settings import UNGUARDED, Filter
from hhhd.prefix import Prefix
from tests.support.outputs import (
    NOON,
    Mitigation,
    cleared,
    detected,
    hosts,
    incident,
    kept_store,
    outline,
    updated,
)

A, B, C, D = hosts(4)
DEFAULT = Filter()


def prefixes(*texts):
    return tuple(map(Prefix.parse, texts))


class Line:
    def __init__(self, rules=DEFAULT, capacity=100, store=None, alive=()):
        self.store = store or kept_store()
        self.dropped, self.spared = [], Counter()
        self.journal = Journal(self.store)
        self.journal.load()
        self.backlog = self.journal.backlog("hook")
        self.outbox = Outbox(self.backlog, self.store, "told", self.dropped.append)
        self.outbox.capacity = capacity
        self.outbox.peek(MAX_IN_FLIGHT)
        self.gate = Gate(self.outbox, lambda _, guard: self.spared.update([guard]))
        self.gate.end_where(lambda told: told.id not in alive, "not_confirmed", NOON)
        self.gate.refilter(NoticeFilter(rules), [], NOON)

    def offer(self, *events):
        for event in events:
            self.gate.offer(Notice.of(event), NOON)
        self.gate.admit_waiting()
        return self

    def drain(self):
        heard = []
        while entries := self.outbox.peek(1):
            heard.append(json.loads(entries[0][1].text))
            self.outbox.settle(entries)
            self.gate.admit_waiting()
        return heard


def test_events_pass_unchanged_and_leave_nothing_behind():
    line = Line(Filter(events="all"))
    events = [detected(A), incident("opened", A), updated(A)]
    events += [incident("updated", "198.18.0.0/24", previous=A), cleared(A)]
    events += [incident("closed", "198.18.0.0/24")]
    assert line.offer(*events).drain() == [event.as_json() for event in events]
    assert line.store.load("journal") == line.store.load("told") == {}


@pytest.mark.parametrize(
    ("rules", "prefix", "guard"),
    [
        (DEFAULT, "0.0.0.0/0", "min_prefix"),
        (DEFAULT, "198.18.0.0/15", "min_prefix"),
        (DEFAULT, "2001:db8::/31", "min_prefix"),
        (Filter(never_touch=prefixes("198.18.0.0/24")), A, "never_touch"),
        (Filter(never_touch=prefixes(A)), "198.18.0.0/24", "never_touch"),
        (DEFAULT, "127.0.0.1/32", "off_limits"),
        (DEFAULT, "169.254.7.0/24", "off_limits"),
        (DEFAULT, "239.1.1.1/32", "off_limits"),
        (DEFAULT, "fe80::/64", "off_limits"),
        (DEFAULT, "ff02::1/128", "off_limits"),
        (Filter(min_prefix=1), "64.0.0.0/2", "off_limits"),
        (Filter(networks=prefixes("198.18.0.0/24")), "198.18.0.0/23", None),
        (Filter(detectors=("src",)), A, None),
        (Filter(events="incidents"), A, None),
    ],
)
def test_a_hook_hears_nothing_of_what_it_is_spared(rules, prefix, guard):
    line = Line(rules).offer(detected(prefix), updated(prefix), cleared(prefix))
    assert line.drain() == []
    assert line.spared == ({guard: 1} if guard else {})


def test_only_a_hook_that_acts_waits_for_a_threshold_to_be_learned():
    early = replace(detected(A), hitter=replace(detected(A).hitter, learning=True))
    events = [early, detected("127.0.0.1/32"), detected("::/0")]
    assert outline(Line(UNGUARDED).offer(*events).drain()) == outline(events)
    line = Line().offer(early)
    assert (line.drain(), line.spared) == ([], {"learning": 1})
    assert outline(line.offer(updated(A)).drain()) == outline([detected(A)])


def test_mitigations_go_only_to_those_who_ask_and_survive_a_restart():
    action = Mitigation(Prefix.parse(A))
    assert Line(Filter(events="all")).offer(action).drain() == []
    store = Line(Filter(mitigations=True)).offer(action, action).store
    assert Line(store=store).drain() == [action.as_json()] * 2


def test_a_freed_place_goes_to_the_heaviest_that_is_still_active():
    line = Line(Filter(max_active=1))
    line.offer(detected(A), detected(B, pps=2e4), detected(C, pps=3e4), detected(D, pps=9e4))
    line.offer(updated(C, pps=4e4), cleared(A), cleared(D)).offer(cleared(B), cleared(C))
    expected = [detected(A), cleared(A), detected(C, pps=4e4), cleared(C)]
    assert line.drain() == [event.as_json() for event in expected]
    assert line.spared == {"max_active": 3}


def test_those_that_wait_are_ranked_by_their_latest_rates():
    line = Line(Filter(max_active=1)).offer(detected(A), detected(C, pps=3e4), detected(B, pps=9e4))
    line.offer(*(updated(B, pps=pps) for pps in range(80_000, 10_000, -10_000)), cleared(A))
    heard = line.offer(cleared(C)).drain()
    assert outline(heard[2:]) == outline([detected(C), cleared(C), detected(B)])


def test_a_cover_that_moves_is_told_even_without_updates_until_it_is_too_wide():
    line = Line(Filter(events="incidents", updates=False, min_prefix=24))
    line.offer(incident("opened", A), incident("updated", A))
    line.offer(incident("updated", "198.18.0.0/24", previous=A))
    line.offer(incident("updated", "198.18.0.0/20", previous="198.18.0.0/24"))
    _, moved, closed = line.offer(incident("closed", "198.18.0.0/20")).drain()
    assert (moved["prefix"], moved["previous_prefix"]) == ("198.18.0.0/24", A)
    assert (*outline([closed]), closed["reason"]) == ("incident_closed 198.18.0.0/24", "filtered")
    assert "previous_prefix" not in closed


def test_a_new_filter_ends_what_it_forbids_and_begins_what_it_allows():
    line = Line(Filter(never_touch=prefixes(B))).offer(detected(A), detected(B))
    active = [Notice.of(updated(A)), Notice.of(updated(B))]
    line.gate.refilter(NoticeFilter(Filter(never_touch=prefixes(A))), active, NOON)
    heard = line.offer(cleared(A), cleared(B)).drain()
    assert outline(heard) == outline([detected(A), cleared(A), detected(B), cleared(B)])
    assert heard[1]["reason"] == "reconfigured"


def test_a_restart_ends_what_the_daemon_lost_and_keeps_the_rest():
    before = Line().offer(detected(A), detected(B))
    before.drain()
    after = Line(store=before.offer(updated(B)).store, alive=[detected(B).id])
    heard = after.offer(updated(B)).drain()
    assert outline(heard) == outline([updated(B), cleared(A), updated(B)])
    assert heard[1]["reason"] == "not_confirmed"


@pytest.mark.parametrize("text", ["{", "[]", "{}", '{"prefix": "x"}'])
def test_a_damaged_record_is_dropped_with_a_warning(text, caplog):
    store = Line().offer(detected(A), detected(B)).store
    store.put("journal", next(iter(store.load("journal"))), text)
    heard = Line(store=store, alive=[detected(A).id, detected(B).id]).drain()
    assert outline(heard) == outline([detected(B)])
    assert "cannot be read" in caplog.text


def test_overflow_sheds_the_oldest_updates_first():
    line = Line(capacity=4).offer(detected(A), *(updated(A, pps=pps) for pps in range(1, 9)))
    heard = line.offer(detected(B), cleared(A)).drain()
    assert outline(heard) == outline([detected(A), updated(A), detected(B), cleared(A)])
    assert (heard[1]["pps"], sum(line.dropped)) == (8, 7)


def test_then_whole_stories_but_not_one_that_may_have_been_heard():
    line = Line(capacity=4).offer(detected(A), cleared(A), detected(B), cleared(B))
    line.outbox.peek(1)
    heard = line.offer(updated(D), updated(D), updated(D), cleared(D)).drain()
    assert outline(heard) == outline([detected(A), cleared(A), detected(D), cleared(D)])
    assert sum(line.dropped) == 4


def test_an_end_always_fits_and_a_beginning_waits_for_room():
    line = Line(capacity=1).offer(detected(A))
    line.drain()
    heard = line.offer(detected(B), detected(C), cleared(A)).drain()
    assert outline(heard) == outline([detected(B), cleared(A), detected(C)])


def test_a_cover_that_moves_while_the_outbox_is_full_is_told_once_there_is_room():
    line = Line(Filter(events="incidents"), capacity=1).offer(incident("opened", A))
    moved = incident("updated", "198.18.0.0/24", previous=A)
    assert line.offer(moved).drain() == [incident("opened", A).as_json(), moved.as_json()]


def test_followers_share_an_entry_until_the_last_has_passed_it():
    journal = Journal(store := kept_store())
    quick, dead, gone = map(journal.backlog, ["quick", "dead", "gone"])
    for host in hosts(100):
        notice = Notice.of(detected(host))
        dead.add(notice)
        dead.trim(3)
        for backlog in quick, gone:
            backlog.advance(backlog.add(notice).number)
    assert len(store.load("journal")) == 3
    gone.close()
    (restarted := Journal(store)).load()
    assert {name: len(each) for name, each in restarted.backlogs.items()} == {"quick": 0, "dead": 3}
    assert restarted.backlog("dead").oldest() == dead.oldest()


COVERS = st.sampled_from([A, B, "198.18.0.0/24", "198.18.0.0/20", "198.0.0.0/8"])
FILTERS = st.builds(
    Filter,
    events=st.just("incidents"),
    updates=st.booleans(),
    min_prefix=st.sampled_from([0, 24]),
    never_touch=st.sampled_from([(), prefixes(B)]),
    max_active=st.integers(1, 9),
)
NEWS = st.tuples(st.sampled_from(["news", "news", "end"]), st.sampled_from("abcd"), COVERS)
STEPS = st.one_of(
    NEWS,
    NEWS.map(tuple),
    st.tuples(st.just("deliver"), st.integers(1, MAX_IN_FLIGHT), st.booleans()),
    st.tuples(st.just("reload"), FILTERS, st.none()),
    st.tuples(st.just("crash"), st.sets(st.sampled_from("abcd")), st.none()),
)


@settings(max_examples=100)
@given(FILTERS, st.integers(1, 8), st.lists(STEPS, min_size=20, max_size=80))
def test_whatever_happens_a_hook_hears_well_formed_stories(rules, capacity, steps):
    line, active, known, heard = Line(rules, capacity), {}, {}, set()

    def deliver(count, acknowledged):
        entries = line.outbox.peek(count)
        for number, notice in entries:
            if (number, notice) not in heard:
                heard.add((number, notice))
                hear(notice, json.loads(notice.text))
        if acknowledged:
            line.outbox.settle(entries)
            heard.difference_update(entries)

    def hear(notice, body):
        before = known.pop(notice.id, None)
        expected = None if notice.phase is Phase.BEGIN else body["prefix"]
        assert before == body.get("previous_prefix", expected)
        if notice.phase is not Phase.END:
            known[notice.id] = body["prefix"]

    for serial, (step, first, second) in enumerate(steps):
        if step == "news":
            name, verb = (active[first].id, "updated") if first in active else (serial, "opened")
            active[first] = incident(verb, second, str(name))
            line.offer(active[first])
            # A follower that never reads keeps entries that the hook has taken or shed.
            line.journal.backlog("dead").add(Notice.of(active[first]))
        elif step == "end" and first in active:
            line.offer(incident("closed", second, active.pop(first).id))
        elif step == "deliver":
            deliver(first, second)
        elif step == "reload":
            rules = first
            line.gate.refilter(NoticeFilter(rules), map(Notice.of, active.values()), NOON)
        elif step == "crash":
            active = {key: event for key, event in active.items() if key in first}
            line = Line(rules, capacity, line.store, [event.id for event in active.values()])
        assert not any(map(NoticeFilter(rules).obstacle, line.gate.told.values()))
        assert len(line.backlog) <= capacity + 4

    line.offer(*(incident("closed", A, event.id) for event in active.values()))
    while line.backlog:
        deliver(1, True)
    assert known == {}
