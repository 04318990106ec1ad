"""File formats, compression, and input that is cut short or hostile."""

import bz2
import gzip
import io
import lzma
import os
import struct
import threading
import zlib

import lz4.frame
import numpy as np
import pytest
import zstandard

from hhhd.counting import SampleRequest, Scope
from hhhd.errors import InputError
from hhhd.ingest.files.capture import BatchPool
from hhhd.ingest.files.captures import Captures
from hhhd.ingest.files.compression import CHUNK_BYTES, Stored
from hhhd.ingest.files.zstd_frames import ZstdFrames
from hhhd.native.files._capture import Reader
from hhhd.native.tally import Tally
from tests.support.captures import (
    FRAME,
    START,
    Reading,
    block,
    enhanced,
    ethernet,
    interface,
    ip,
    pcap,
    saved,
    section,
    simple,
    stamped,
    udp,
)

RECORD_BYTES = 16 + len(FRAME)
ONE = pcap([(START, FRAME)])
HEAD = section() + interface()
SKIPPABLE = struct.pack("<II", 0x184D2A50, 3) + b"abc"
COMPRESSORS = {
    "gzip": lambda data: gzip.compress(data, 1),
    "xz": lambda data: lzma.compress(data, preset=0),
    "bzip2": lambda data: bz2.compress(data, 1),
    "lz4": lz4.frame.compress,
    "zstd": zstandard.ZstdCompressor(write_checksum=True).compress,
    "pzstd": lambda data: SKIPPABLE + zstandard.compress(data),
}
TIMES = START + np.arange(25_000) * 1000


def zstd_with_window(bits):
    last_raw_block = (len(ONE) << 3 | 1).to_bytes(3, "little")
    return b"\x28\xb5\x2f\xfd\0" + bytes([bits - 10 << 3]) + last_raw_block + ONE


def xz_with_window(bits):
    stream = bytearray(COMPRESSORS["xz"](ONE))
    stream[16] = 2 * (bits - 12)
    stream[20:24] = zlib.crc32(stream[12:20]).to_bytes(4, "little")
    return bytes(stream)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    ("resolution", "offset", "ticks", "time"),
    [
        (None, 0, 1_500_000, 1_500_000_000),
        (9, 0, START + 1, START + 1),
        (0, 0, 7, 7 * 10**9),
        (12, 100, 1_234_567, 100_000_001_234),
        (0x80 | 10, -1, 2048 + 512, 1_500_000_000),
        (0x80 | 40, 0, 3 << 39, 1_500_000_000),
        (127, 5, 2**64 - 1, 5 * 10**9),
    ],
)
def test_each_interface_has_its_own_clock_and_link(
    tmp_path, order, resolution, offset, ticks, time
):
    options = [(2, b"odd"), (14, struct.pack(f"{order}q", offset))]
    options += [] if resolution is None else [(9, bytes([resolution]))]
    blocks = [HEAD, enhanced(0), section(order), interface(order=order)]
    blocks += [interface(101, options, order), enhanced(ticks, ip(), 1, order)]
    assert Reading(*saved(tmp_path, b"".join(blocks))).times == [0, time]


def test_packets_without_a_usable_stamp_are_counted_apart(tmp_path):
    trimmed = section() + interface(snap_length=33) + simple(FRAME[:33], 1500)
    content = HEAD + simple(wire_length=1500) + enhanced(2**63) + enhanced(5) + trimmed
    reading = Reading(*saved(tmp_path, content))
    assert (reading.times, reading.strays["bytes"].tolist()) == ([5000], [1500, len(FRAME)])
    assert reading.health.skipped == {"truncated": 1}  # padding is not data
    assert "2 packet(s) have no usable timestamp" in reading.warnings[0]


def test_unknown_blocks_sections_and_interfaces_are_passed_over(tmp_path):
    blocks = [HEAD, block(0xBAD, bytes(3_000_000)), interface(147), enhanced(1, number=1)]
    blocks += [section(version=(2, 0)), enhanced(2), section(version=(1, 2)), interface()]
    reading = Reading(*saved(tmp_path, b"".join(blocks) + enhanced(3)))
    assert (reading.times, reading.health.skipped) == ([3000], {"unknown_link": 1})
    assert "skipped 1 section(s)" in reading.warnings[0]


def test_a_known_interface_may_be_described_after_the_packets_of_an_unknown_one(tmp_path):
    content = section() + interface(147) + enhanced(1) + interface() + enhanced(2, number=1)
    reading = Reading(*saved(tmp_path, content))
    assert (reading.times, reading.health.skipped) == ([2000], {"unknown_link": 1})


def test_a_checksum_length_is_no_part_of_the_link_type(tmp_path):
    assert Reading(*saved(tmp_path, pcap([(START, FRAME)], link=0x24000001))).times == [START]


@pytest.mark.parametrize("order", "<>")
def test_files_joined_by_cat(tmp_path, order):
    content = ONE + pcap([(START + 1, ip())], 101, order) + ONE
    assert Reading(*saved(tmp_path, content)).times == [START, START, START + 1]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "not a capture: it is empty"),
        (b"hi", "not a capture: it is too short"),
        (b"Once upon a time", "not a capture"),
        (gzip.compress(b"Once upon a time"), "not a capture"),
        (b"\n\r\r\n" + bytes(40), "not a capture"),
        (pcap([], link=147), "unknown link type 147"),
        (pcap([], link=0x10001), "unknown link type 65537"),
        (section() + interface(147) + enhanced(1), "unknown link type 147"),
        (ONE[:4] + b"\x09" + ONE[5:], "unknown pcap version 9"),
        (ONE + b"\xff" * 16, r"claims 4294967295 bytes, and the limit is 1048576 \(at offset 74\)"),
        (HEAD + struct.pack("<III", 6, 2**31, 0), "a block claims 2147483648 bytes"),
        (HEAD + bytes(12), "impossible length 0"),
        (HEAD + struct.pack("<III", 6, 33, 0), "impossible length 33"),
        (HEAD + enhanced(1)[:-1] + b"\1", "two lengths differ"),
        (HEAD + enhanced(1, number=1), "interface 1, which is not described"),
        (HEAD + enhanced(1) + section() + simple(), "interface 0, which is not described"),
        (HEAD + block(6, bytes(16)), "too short"),
        (HEAD + block(6, struct.pack("<5I", 0, 0, 0, 9, 9)), "claims 9 bytes in a block of 32"),
        (section() + interface(options=[(9, b"66")]), "option 9 has a wrong length"),
        (section() + interface() * 4097, "more than 4096 interfaces"),
        (gzip.compress(ONE)[:-8] + bytes(8), "compressed data is damaged"),
        (zstandard.compress(ONE) + b"trailing text", "compressed data is damaged"),
        (b"BZh9" + bytes(40), "compressed data is damaged"),
        (b"\xfd7zXZ\0" + bytes(40), "compressed data is damaged"),
        (b"\x04\x22\x4d\x18" + bytes(40), "compressed data is damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_refused_by_name_and_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=f"capture0: .*{cause}"):
        Reading(*saved(tmp_path, content))


def test_what_cannot_be_opened_is_named(tmp_path):
    with pytest.raises(InputError, match="missing: No such file"):
        Reading(tmp_path / "missing")
    with pytest.raises(InputError, match="Is a directory"):
        Reading(tmp_path)
    with pytest.raises(InputError, match="only once"):
        Reading("-", "-")


@pytest.mark.parametrize("parts", [[ONE[:24], ONE[24:], ONE[24:]], [HEAD, *[enhanced(1)] * 2]])
def test_a_cut_at_any_byte_keeps_what_came_before(tmp_path, parts):
    offset = len(parts[0] + parts[1])
    for length in range(1, len(parts[2])):
        reading = Reading(*saved(tmp_path, b"".join(parts)[: offset + length]))
        assert reading.health.packets == 1
        assert f"capture0: cut short at offset {offset};" in reading.warnings[0]


@pytest.mark.parametrize("name", COMPRESSORS)
def test_compression_whole_in_several_members_and_cut(tmp_path, name):
    compress, content = COMPRESSORS[name], stamped(TIMES)
    split = 24 + 24_000 * RECORD_BYTES
    first, second = compress(content[:split]), compress(content[split:])
    whole = Reading(*saved(tmp_path, first + second))
    assert (whole.times, whole.warnings) == (TIMES.tolist(), [])
    for kept in (20, len(second) - 1):
        cut = Reading(*saved(tmp_path, first + second[:kept]))
        assert cut.times == TIMES[: max(24_000, len(cut.times))].tolist()
        assert "cut short at offset" in cut.warnings[0]


@pytest.mark.parametrize("name", COMPRESSORS)
def test_decompression_comes_in_bounded_pieces(tmp_path, name):
    (path,) = saved(tmp_path, COMPRESSORS[name](bytes(5 * CHUNK_BYTES + 1)))
    with io.FileIO(path) as file:
        sizes = list(map(len, Stored(file).chunks()))
    assert (max(sizes), sum(sizes)) == (CHUNK_BYTES, 5 * CHUNK_BYTES + 1)


@pytest.mark.parametrize("with_window", [zstd_with_window, xz_with_window])
def test_a_window_may_be_2_gib_and_no_more(tmp_path, with_window):
    assert Reading(*saved(tmp_path, with_window(31))).times == [START]
    with pytest.raises(InputError, match=r"capture0: .* a window of more than 2 GiB; decompress"):
        Reading(*saved(tmp_path, with_window(32)))


def test_zstd_frames_are_followed_byte_by_byte():
    frames = [zstandard.compress(bytes(300_000)), SKIPPABLE, COMPRESSORS["zstd"](ONE)]
    stored = iter(b"".join(frames))
    follower = ZstdFrames(lambda _: bytes([next(stored)]))
    for frame in frames:
        ends = [follower.read(1) and follower.is_between_frames for _ in frame]
        assert ends == [False] * (len(frame) - 1) + [True]


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
def test_a_pipe_that_delivers_in_odd_pieces(tmp_path, compress):
    content = compress(stamped(TIMES[:500]))
    os.mkfifo(tmp_path / "pipe")

    def write():
        with open(tmp_path / "pipe", "wb", buffering=0) as pipe:
            for start in range(0, len(content), 5):
                pipe.write(content[start : start + 5])

    threading.Thread(target=write, daemon=True).start()
    assert Reading(tmp_path / "pipe").times == TIMES[:500].tolist()


def test_the_largest_block_may_end_in_single_bytes():
    """Were the block moved for each of them, this would copy terabytes."""
    content, singles = HEAD + block(0xBAD, bytes(2**24 - 12)) + enhanced(7), 200_000
    reader, batch = Reader(-1, False, False), BatchPool().take()
    for piece in [content[:-singles], *(bytes([byte]) for byte in content[-singles:])]:
        reader.feed(piece)
        filled, _ = reader.fill(batch.rows, 0)
    assert batch.times[:filled].tolist() == [7000]


def test_a_file_that_shrinks_while_it_is_read(tmp_path):
    (path,) = saved(tmp_path, stamped(START + np.arange(400_000)))
    captures = Captures([str(path)], warn=[].append)
    batches = captures.batches()
    count = len(first := next(batches))
    os.truncate(path, 1000)
    samples = Tally(Scope("dst")).sample(first, SampleRequest("", 0, None, 99), 99)
    assert [sample.header for sample in samples] == [FRAME[14:]] * (976 // (16 + len(FRAME)))
    count += sum(map(len, batches))
    assert count == captures.health().packets < 400_000


def fragments(version, payload, size):
    datagram = udp(2055, payload)
    for offset in range(0, len(datagram), size):
        piece, more = datagram[offset:][:size], offset + size < len(datagram)
        if version == 4:
            packet = ip(payload=piece)
            yield ethernet(
                packet[:4] + struct.pack("!HH", 7, more << 13 | offset // 8) + packet[8:]
            )
        else:
            yield ethernet(ip("::1", "::2", 44, struct.pack("!BxHI", 17, offset | more, 7) + piece))


def test_datagrams_come_whole_and_in_time_order_across_files(tmp_path):
    payload = bytes(range(256)) * 10
    early = [*fragments(4, payload, 1000), ethernet(ip(protocol=6, payload=bytes(20)))][::-1]
    late = [*fragments(6, payload, 1000), next(fragments(4, payload, 16))]
    padded = ethernet(ip(payload=udp(6343, b"x"))) + bytes(17)
    contents = pcap([(2, frame) for frame in late]), pcap([*((1, f) for f in early), (3, padded)])
    captures = Captures(list(map(str, saved(tmp_path, *contents))), warn=print)
    assert list(captures.datagrams()) == [
        (1, "10.0.0.1", 50_000, payload, None),
        (2, "::1", 50_000, payload, None),
        (2, "10.0.0.1", 50_000, payload[:8], "fragments"),
        (3, "10.0.0.1", 50_000, b"x", None),
    ]
