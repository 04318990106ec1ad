"""One stream in time order, from stamps in disorder and from many files."""

import resource

import numpy as np
import pytest

from hhhd.counting import SECOND
from hhhd.errors import InputError
from hhhd.ingest.files.capture import BATCH_RECORDS, BatchPool
from hhhd.ingest.files.captures import Captures
from hhhd.ingest.files.merging import MAX_OVERLAPPING_FILES
from hhhd.ingest.files.ordering import HORIZON
from hhhd.native._rows import permute
from tests.support.captures import START, Reading, ethernet, ip, pcap, saved, stamped

YEAR = 365 * 86_400 * SECOND
TIMES = START + np.arange(100_000) * 100_000


def test_disorder_within_the_horizon_is_sorted(tmp_path):
    jittered = TIMES + np.random.default_rng(1).integers(-SECOND, SECOND, len(TIMES))
    reading = Reading(*saved(tmp_path, stamped(jittered)))
    assert (reading.times, reading.warnings) == (sorted(jittered), [])


@pytest.mark.parametrize("others", [[], [pcap([])]], ids=["left in the file", "copied"])
def test_a_header_moves_with_its_record(tmp_path, others):
    numbers = np.random.default_rng(3).permutation(200)
    frames = [ethernet(ip(payload=bytes([number]) * number)) for number in range(200)]
    paths = saved(tmp_path, pcap([(START + number, frames[number]) for number in numbers]), *others)
    (batch,) = Captures([*map(str, paths)], warn=print).batches()
    records, headers = batch.unpacked()
    rows = zip(headers, records["captured"], strict=True)
    assert [row[:length].tobytes() for row, length in rows] == [f[14:142] for f in frames]


@pytest.mark.parametrize("order", [[1, 1, 2], [1, 2, 3], [1, 0], [-1, 1, 2], [0, 1, 2, 3]])
def test_only_a_permutation_is_applied(order):
    with pytest.raises(ValueError, match="not a permutation"):
        permute((BatchPool().take().part(0, 3).rows,), np.array(order))


@pytest.mark.parametrize("position", [0, 5, BATCH_RECORDS - 1, BATCH_RECORDS, 60_000])
def test_a_packet_overtaken_by_a_whole_horizon_finds_its_place(tmp_path, position):
    times = np.insert(np.delete(TIMES, position), position + HORIZON, TIMES[position])
    assert Reading(*saved(tmp_path, stamped(times))).times == TIMES.tolist()


def test_wild_stamps_disturb_nothing_else(tmp_path):
    times = TIMES.copy()
    times[[100, 90_000]] = START + 9 * YEAR, 0
    reading = Reading(*saved(tmp_path, stamped(times)))
    assert reading.times == sorted(times)[1:]
    assert (reading.strays["time"].tolist(), reading.health.ipv4) == ([0], len(times))
    assert "1 packet(s) came too far out of time order" in reading.warnings[0]


@pytest.mark.parametrize("shuffled", [TIMES[::-1], np.random.default_rng(2).permutation(TIMES)])
def test_hopeless_disorder_loses_nothing_and_moves_no_stamp(tmp_path, shuffled):
    reading = Reading(*saved(tmp_path, stamped(shuffled)))
    assert reading.times == sorted(reading.times)
    assert sorted(reading.times + reading.strays["time"].tolist()) == TIMES.tolist()


@pytest.mark.parametrize("at", [100, BATCH_RECORDS - 1, BATCH_RECORDS, BATCH_RECORDS + 1, 70_000])
def test_a_clock_that_steps_back_is_followed(tmp_path, at):
    times = TIMES - (np.arange(len(TIMES)) >= at) * 2 * SECOND
    reading = Reading(*saved(tmp_path, stamped(times)))
    assert (reading.times, reading.warnings) == (times.tolist(), [])


@pytest.mark.parametrize("seed", range(4))
def test_any_split_into_files_gives_the_same_stream(tmp_path, seed):
    random = np.random.default_rng(seed)
    times = (TIMES + random.integers(0, 3_000_000, len(TIMES))) // 10**6 * 10**6
    hosts = np.arange(len(times))
    whole = Reading(*saved(tmp_path, stamped(times, hosts)))
    edges = np.sort(random.integers(0, len(times), 3 + 5 * seed))
    parts = map(stamped, np.split(times, edges), np.split(hosts, edges))
    split = Reading(*random.permutation(saved(tmp_path, pcap([]), *parts)))
    assert np.array_equal(split.records[["time", "dst"]], whole.records[["time", "dst"]])


def test_overlapping_files_are_merged(tmp_path):
    contents = stamped(TIMES[1::3]), stamped(TIMES[::3]), stamped(TIMES[2::3])
    assert Reading(*saved(tmp_path, *contents)).times == TIMES.tolist()


def test_a_file_that_begins_before_its_first_batch_does(tmp_path):
    second = np.append(TIMES[50_000:70_000], START + 1)
    reading = Reading(*saved(tmp_path, stamped(TIMES[:50_000]), stamped(second)))
    assert (reading.times, len(reading.strays)) == (TIMES[:70_000].tolist(), 1)


@pytest.mark.parametrize("step", [0, SECOND])
def test_more_rotated_files_than_can_be_open(tmp_path, step):
    paths = saved(tmp_path, *(stamped([START + n * step] * 2, n) for n in range(600)))
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, limits[1]))
    try:
        reading = Reading(*paths[::-1])
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert reading.records["dst"][::2, 3].tolist() == [n % 256 for n in range(600)]


def test_too_many_overlapping_files_are_refused(tmp_path):
    contents = (stamped([START + n, START + SECOND]) for n in range(MAX_OVERLAPPING_FILES + 1))
    paths = saved(tmp_path, *contents)
    assert len(Reading(*paths[1:]).times) == 2 * MAX_OVERLAPPING_FILES
    with pytest.raises(InputError, match="more than 256 of the files overlap"):
        Reading(*paths)
