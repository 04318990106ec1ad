"""What is sent comes back the same, and nothing that is sent does harm."""

import random

import msgspec
import numpy as np
import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from fuzz import wire as fuzz_target
from hhhd import match
from hhhd.cluster import wire
from hhhd.cluster.cells import Layout
from hhhd.cluster.placements import after_moves, moves_between, scope_of, task_of
from hhhd.counting import SECOND, Block, Counts, Coverage, Placement, Scope
from hhhd.detect.settings import DetectorSettings, Threshold
from hhhd.prefix import Prefix
from tests.cluster.simulation import World
from tests.cluster.traffic import read_sample

NETWORK = wire.Network.of(Prefix.parse("198.18.0.0/24"))


@st.composite
def placements(draw):
    blocks, slot = [], 0
    for _ in range(draw(st.integers(0, 6))):
        root = draw(st.sampled_from([Prefix(4, 0, 0), Prefix(6, 0, 0)]))
        prefix = root.descendant(draw(st.sampled_from([1, 24])), draw(st.integers(0, 1)))
        slot += draw(st.integers(0, 1))
        blocks.append(Block(prefix, bits := draw(st.sampled_from([0, 1, 8])), slot))
        slot += 1 << bits
    return Placement(tuple(blocks), slot)


@given(st.lists(placements(), min_size=2, max_size=5))
def test_a_series_of_moves_gives_each_placement(series):
    known, before = [Placement()], Placement()
    for placement in series:
        plan = wire.SensorPlan(0, 0, 0, 0, 0, moves=moves_between([before], [placement]))
        known = after_moves(known, wire.decode(wire.encode(plan)).moves, [wire.Task("dst", 4096)])
        assert (known[0].blocks, known[0].size) == (placement.blocks, placement.size)
        before = placement


def test_moving_one_block_of_a_thousand_takes_a_few_bytes():
    blocks = [Block(Prefix(4, n << 8, 24), 1, 2 * n) for n in range(1000)]
    moved = [Block(Prefix(4, 5000 << 8, 24), 1, 0), *blocks[1:]]
    moves = moves_between([Placement(tuple(blocks), 2000)], [Placement(tuple(moved), 2000)])
    assert len(wire.encode(wire.SensorPlan(0, 0, 0, 0, 0, moves=moves))) < 40


COUNT = st.sampled_from([0, 0, 1, 255, 256]) | st.integers(0, 2**40)


@given(st.lists(st.lists(st.tuples(COUNT, COUNT), max_size=20), min_size=1, max_size=3))
def test_any_counts_come_back_exactly(detectors):
    layout = Layout(wire.Assignment(SECOND, (wire.Task("dst", 21),) * len(detectors)))
    tables = [np.array(cells, np.uint64).reshape(-1, 2).T for cells in detectors]
    counts = [Counts(Placement((), cells.shape[1]), cells, 0, 0) for cells in tables]
    packed = layout.pack(layout.gather(counts))
    layout.unpack(packed).add_to(back := np.zeros((2, layout.width), np.uint64))
    padded = [np.pad(cells, ((0, 0), (0, 21 - cells.shape[1]))) for cells in tables]
    assert back.tolist() == np.concatenate(padded, axis=1).tolist()


@pytest.mark.parametrize("terms", [None, "reflection", {"protocol": "udp", "dst_port": "not 53"}])
def test_a_scope_comes_back_the_same(terms):
    networks = Prefix.parse("198.18.0.0/16"), Prefix.parse("2001:db8::/32")
    scope = Scope("src", networks, networks[:1], terms and match.parse(terms))
    assignment = wire.Assignment(SECOND, (task_of(scope, 64),))
    assert scope_of(wire.unpack(wire.pack(assignment), wire.Assignment).tasks[0]) == scope


def test_version_1_is_read_with_fields_to_spare_and_with_fields_missing():
    """These bytes are what other releases send."""
    oldest = bytes.fromhex("01 97 01 07 08 09 0a 9193010203 c4 02 6162")
    assert wire.decode(oldest) == wire.SensorReport(7, 8, 9, 10, ((1, 2, 3),), b"ab")
    newer = [*msgspec.msgpack.decode(wire.encode(wire.decode(oldest))[1:]), {"new": ["field"]}]
    assert wire.decode(b"\1" + msgspec.msgpack.encode(newer)) == wire.decode(oldest)


@pytest.fixture
def world():
    traffic = read_sample("host-flood")
    world = World([DetectorSettings("dst", "dst", Threshold(1e6, "pps"))], traffic, warm_up=0)
    for part in traffic.split((1, 1)):
        world.add(part)
    return world.run_until(0.21)


def latest(site):
    return [m for m in map(wire.decode, site.sent) if isinstance(m, wire.SensorReport)][-1]


def following(report, **changes):
    return wire.encode(replace(report, index=report.index + 1, **changes))


def overflow(report):
    counts = b"\x80" + bytes(8192 // 8 - 1) + b"\xff" * 6
    return following(report, cells=b"\6\0\xff\xff" + zstandard.compress(counts))


def compression_bomb(report):
    return following(report, cells=b"\1\1\0\0" + zstandard.compress(bytes(1 << 26)))


BAD_REPORTS = {
    "empty": ("malformed", lambda _: b""),
    "cut": ("malformed", lambda report: following(report)[:-9]),
    "a plan": ("malformed", lambda _: wire.encode(wire.SensorPlan(0, 0, 0, 0, 0))),
    "deep": ("malformed", lambda _: b"\1\x9b\2\0\0\0\0\xc0\0\xa0\x90" + b"\x91" * 200_000),
    "endless list": ("malformed", lambda _: b"\1\x99\2\0\0\0\0\xc0\0\xa0\xdd\xff\xff\xff\xff"),
    "overflow": ("malformed", overflow),
    "no totals": ("malformed", lambda report: following(report, totals=())),
    "huge": ("oversized", lambda _: b"\1" * (wire.MAX_MESSAGE_BYTES + 1)),
    "bomb": ("oversized", compression_bomb),
    "newer": ("wrong_version", lambda report: b"\2" + following(report)[1:]),
    "again": ("repeated", wire.encode),
    "a twin": ("duplicate_name", lambda report: following(report, process=report.process + 1)),
    "tomorrow": ("early", lambda report: wire.encode(replace(report, index=2**62))),
}  # fmt: skip


@pytest.mark.parametrize(("reason", "make"), BAD_REPORTS.values(), ids=BAD_REPORTS)
def test_a_bad_message_is_counted_named_and_skipped(world, caplog, reason, make):
    world.deliver("edge-1", make(latest(world.sites[0])))
    world.run_until(0.4)
    assert world.status()["edge-1"].rejected[reason] >= 1
    assert f"from the sensor edge-1 ({reason}, 1 so far)" in caplog.text
    last = world.intervals[-1]
    assert last.coverage is Coverage.WHOLE
    assert last.counts[0].packets == len(read_sample("host-flood").between(last.start, last.end))


def test_names_without_end_take_bounded_memory_and_displace_no_sensor(world):
    for number in range(1000):
        world.deliver(f"junk-{number}", b"junk")
    world.deliver("no/name", b"junk")
    assert len(world.status()) == wire.MAX_SENSORS + 1
    assert world.run_until(0.4).intervals[-1].coverage is Coverage.WHOLE
    for number in range(1000):
        world.deliver(f"sensor-{number}", wire.encode(wire.Heartbeat(1, world.now, None)))
    assert world.status()["(others)"].rejected == {"malformed": 1, "too_many": 1000 - 254}
    assert world.run_until(0.6).status()["edge-1"].up


def test_reports_that_wait_take_bounded_memory(world):
    report = replace(latest(world.sites[0]), cells=bytes(1_000_000))
    for ahead in range(2, 40):
        world.source.receive("edge-1", wire.encode(replace(report, index=report.index + ahead)))
    assert world.status()["edge-1"].rejected["backlog"] == 4


@pytest.mark.parametrize(
    "move",
    [
        wire.PlacementChange(1, 2, (), ()),
        wire.PlacementChange(0, 100_000, (), ()),
        wire.PlacementChange(0, 8192, (), (wire.PlacedBlock(NETWORK, 8, 8000),)),
        wire.PlacementChange(0, 8192, (), (wire.PlacedBlock(NETWORK, 1, 8000),) * 2),
        wire.PlacementChange(
            0, 8192, (), (wire.PlacedBlock(replace(NETWORK, length=32), 1, 8000),)
        ),
        wire.PlacementChange(0, 8192, (), (wire.PlacedBlock(replace(NETWORK, length=4), 1, 8000),)),
    ],
)
def test_a_sensor_refuses_an_impossible_placement(world, move):
    site, plan = world.sites[0], wire.decode(world.sent[-1])
    site.receive(wire.encode(replace(plan, sequence=plan.sequence + 1, moves=(move,))))
    assert site.sensor.rejects == {"malformed": 1}
    assert world.run_until(0.4).intervals[-1].coverage is Coverage.WHOLE


@pytest.mark.parametrize(("reason", "size"), [("malformed", 1023), ("oversized", 1 << 26)])
def test_a_sensor_refuses_a_cut_of_other_counters(world, reason, size):
    site, plan = world.sites[0], wire.decode(world.sent[-1])
    cut = zstandard.compress(bytes(size))
    site.receive(wire.encode(replace(plan, sequence=plan.sequence + 1, cut=cut)))
    assert site.sensor.rejects == {reason: 1}
    assert world.run_until(0.4).intervals[-1].coverage is Coverage.WHOLE


def test_a_sensor_recovers_from_a_keyframe_numbered_far_ahead(world):
    site = world.sites[0]
    keyframe = next(plan for plan in map(wire.decode, world.sent) if plan.assignment)
    site.receive(wire.encode(replace(keyframe, sequence=2**60, revision=2**60)))
    assert world.run_until(0.5).intervals[-1].coverage is Coverage.LOSSY
    assert world.run_until(2).intervals[-1].coverage is Coverage.WHOLE


def test_a_short_pass_of_the_fuzz_target():
    chance, seeds = random.Random(0), list(fuzz_target.seeds())
    for seed in seeds * 12:
        data = bytearray(seed)
        for _ in range(chance.randint(1, 3)):
            data[chance.randrange(1, len(data))] = chance.choice(
                [0, 1, 0x7F, 0xFF, chance.getrandbits(8)]
            )
        fuzz_target.run(bytes(data))
    assert {seed[0] for seed in seeds} == set(range(6))
