"""The native counters against a plain count."""

import mmap
from itertools import compress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hhhd.counting import Block, Focus, Placement, SampleRequest, Scope
from hhhd.errors import InputError
from hhhd.native.counters.scopes import MAX_SCOPE_NETWORKS
from hhhd.native.records import RECORD, Batch
from hhhd.native.tally import Tally
from hhhd.prefix import ROOTS, WIDTH, Prefix


def _host(version, thirds, byte, shift):
    """Addresses that share long prefixes, the first and the last among them."""
    width = WIDTH[version]
    return Prefix(version, (2**width - 1) * thirds // 3 ^ byte << shift % (width - 7), width)


def _prefix(host, length):
    return host.ancestor(length % (host.length + 1))


# Built once: a strategy that is made during a draw costs more than the test that uses it.
hosts = st.tuples(
    st.sampled_from([4, 6]), st.sampled_from([0, 3, 1]), st.integers(0, 255), st.integers(0, 120)
).map(lambda drawn: _host(*drawn))
prefixes = st.tuples(hosts, st.integers(0, 128)).map(lambda drawn: _prefix(*drawn))
few_prefixes = st.lists(prefixes, max_size=4).map(tuple)
scopes = st.builds(Scope, st.sampled_from(["src", "dst"]), few_prefixes, few_prefixes)


def records_of(addresses, side="dst"):
    records = np.zeros(len(addresses), RECORD)
    for number, (record, host) in enumerate(zip(records, addresses, strict=True)):
        record[side][: host.length // 8] = list(host.network.to_bytes(host.length // 8))
        record["version"], record["packets"], record["bytes"] = host.version, 1 + number, 2**40
    records["captured"] = 20
    return records


def batch_of(addresses, side="dst"):
    return Batch(records_of(addresses, side), np.zeros((len(addresses), 128), np.uint8))


def in_scope(scope, host):
    matches = [(n.length, False) for n in scope.watch if n.covers(host)]
    matches += [(n.length, True) for n in scope.ignore if n.covers(host)]
    return not max(matches)[1] if matches else not scope.watch


@given(st.data(), scopes, st.lists(hosts, max_size=40))
def test_cells_equal_a_plain_count_while_counters_move(data, scope, addresses):
    tally, blocks, size = Tally(scope), [], 0
    counted = [(host, 1 + n) for n, host in enumerate(addresses) if in_scope(scope, host)]
    for _ in range(3):
        blocks = [block for block in blocks if data.draw(st.booleans())]
        for prefix in data.draw(st.lists(prefixes, max_size=8)):
            bits = data.draw(st.integers(0, min(8, prefix.host_bits)))
            blocks.insert(len(blocks) // 2, Block(prefix, bits, size))
            size += 2**bits
        expected = np.zeros((2, size), np.uint64)
        for prefix, bits, slot in blocks:
            for host, packets in counted:
                if prefix.covers(host):
                    cell = slot + (host.network - prefix.network >> prefix.host_bits - bits)
                    expected[:, cell] += np.array([packets, 2**40], np.uint64)

        tally.place(Placement(tuple(blocks), size))
        # A few records go straight to the cells, and more go through the table.
        copies = data.draw(st.lists(st.sampled_from([1, 1, 30]), min_size=1, max_size=3))
        for count in copies:
            tally.add(Batch(np.tile(records_of(addresses, scope.by), count)))
        counts = tally.take()
        assert np.array_equal(counts.cells, expected * sum(copies))
        assert counts.packets == sum(packets for _, packets in counted) * sum(copies)
        assert counts.bytes == len(counted) * 2**40 * sum(copies)
        assert not tally.take().cells.any()


@given(scopes, st.lists(hosts, max_size=30), st.none() | prefixes)
def test_a_sample_is_the_first_records_counted_under_a_prefix(scope, addresses, prefix):
    wanted = [
        1 + n
        for n, host in enumerate(addresses)
        if (not prefix or prefix.covers(host)) and in_scope(scope, host)
    ]
    found = Tally(scope).sample(batch_of(addresses, scope.by), SampleRequest("", 0, prefix, 9), 3)
    assert [packet.weight for packet in found] == wanted[:3]


def test_cells_that_are_still_held_are_not_used_again():
    tally = Tally(Scope("dst"))
    tally.place(Placement((Block(Prefix(4, 0, 24), 8, 0),), 256))
    held = {}
    for number, hosts_seen in enumerate([1, 200, 3, 1, 129, 128, 2, 256, 1] * 2):
        tally.add(batch_of([Prefix(4, (number + n) % 256, 32) for n in range(hosts_seen)]))
        packets = tally.take().cells[0]
        wanted = np.roll(np.pad(np.arange(1, hosts_seen + 1), (0, 256 - hosts_seen)), number)
        held[number if number % 7 == 0 else -1] = packets, wanted
        assert all(np.array_equal(*pair) for pair in held.values())


def test_a_scope_of_a_hundred_thousand_networks():
    watch = tuple(Prefix(4, number << 9, 24) for number in range(100_000))
    tally = Tally(Scope("dst", watch))
    tally.add(batch_of([Prefix(4, 99_999 << 9, 32), Prefix(4, 256, 32), Prefix(6, 0, 128)]))
    assert tally.take().packets == 1


def test_too_large_a_scope_is_refused():
    with pytest.raises(InputError, match="at most 500,000 networks"):
        Tally(Scope("dst", ignore=(ROOTS[0],) * (MAX_SCOPE_NETWORKS + 1)))


@pytest.mark.parametrize(
    "block",
    [
        Block(ROOTS[0], 2, 1),
        Block(ROOTS[0], 9, 0),
        Block(ROOTS[0], 0, -1),
        Block(Prefix(4, 0, 32), 1, 0),
        Block(Prefix(4, 1, 8), 0, 0),
        Block(Prefix(5, 0, 0), 0, 0),
    ],
)
def test_an_impossible_block_is_refused_and_changes_nothing(block):
    tally = Tally(Scope("dst"))
    tally.place(Placement((Block(ROOTS[0], 0, 0),), 1))
    with pytest.raises(ValueError, match=r"block|prefix"):
        tally.place(Placement((block,), 4))
    tally.add(batch_of([Prefix(4, 7, 32)]))
    assert tally.take().cells.tolist() == [[1], [2**40]]


def test_leaves_counted_elsewhere_fold_into_cells():
    tally = Tally(Scope("dst"))
    tally.place(Placement((Block(ROOTS[0], 1, 0), Block(Prefix(4, 0, 8), 0, 2)), 3))
    assert tally.table().leaves == 4
    memory = mmap.mmap(-1, 3 * 80)
    lanes = np.frombuffer(memory, np.uint64).reshape(3, 5, 2)
    lanes[0] = lanes[2] = [[1, 7], [1, 10], [2, 20], [4, 40], [8, 80]]
    tally.drain(memory, 0, 80)
    counts = tally.take()
    assert (counts.cells[0].tolist(), counts.packets, counts.unjudged) == ([6, 8, 2], 30, 14)
    assert not lanes.any()
    with pytest.raises(ValueError, match="too short"):
        tally.drain(memory, 0, 64)


def test_a_detector_that_counted_nothing_makes_no_new_cells():
    tally = Tally(Scope("dst", watch=(Prefix(4, 0, 24),)))
    tally.place(Placement((Block(ROOTS[0], 8, 0),), 256))
    idle = tally.take()
    tally.add(batch_of([Prefix(4, 256, 32)] * 500))
    assert tally.take() is idle
    assert idle.cells.shape == (2, 256)


@pytest.mark.parametrize("rows", [(8, 0, 9), (8, -1, 1), (8, 2, 1), (7, 0, 1), (16, 0, 1)])
def test_rows_outside_their_memory_are_refused(rows):
    batch = Batch(records_of([Prefix(4, 0, 32)] * 8))
    batch.rows = batch.rows[0], *rows, -1
    with pytest.raises(ValueError, match="outside their memory"):
        Tally(Scope("dst")).add(batch)


@given(scopes, prefixes, st.lists(st.tuples(hosts, hosts), max_size=8))
def test_the_packets_of_one_prefix_are_selected_and_counted_by_source(scope, prefix, pairs):
    pairs = [(src, dst) for src, dst in pairs if src.version == dst.version]
    records = records_of([dst for _, dst in pairs])
    records["src"] = records_of([src for src, _ in pairs], "src")["src"]
    scope = scope._replace(by="dst")
    is_chosen = [prefix.covers(dst) and in_scope(scope, dst) for _, dst in pairs]
    tally, by_family = Tally(scope), Placement((Block(ROOTS[0], 1, 0), Block(ROOTS[1], 1, 2)), 4)
    tally.focus(Focus("flood", 0, prefix, by_family))
    tally.add(Batch(records))

    halves = [half for root in ROOTS for half in root.halves()]
    chosen = list(compress(zip(pairs, records["packets"].tolist(), strict=True), is_chosen))
    assert tally.select(Batch(records), prefix).tolist() == is_chosen
    assert tally.take().focused[1].cells[0].tolist() == [
        sum(packets for (src, _), packets in chosen if half.covers(src)) for half in halves
    ]
