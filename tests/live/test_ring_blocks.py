"""What a kernel seldom puts in a ring, laid out here byte by byte."""

import os
import time

import pytest

from hhhd.counting import Placement, Scope
from hhhd.ingest.live.banks import Banks
from hhhd.ingest.live.ring import RingTap
from hhhd.ingest.live.settings import CaptureSettings
from hhhd.native.live import _tap
from tests.support.captures import FRAME
from tests.support.ring_blocks import block, slot

BLOCK_BYTES = 1024
PAST, FUTURE = 1, int(time.time()) + 86_400


def count_across_a_flip(*blocks):
    """The packets in the interval that ends, and in the next, when these were waiting."""
    tap = RingTap(CaptureSettings(("eth0",)), interval=1)
    banks = Banks(tap, [Scope("dst")], [16])
    banks.open([Placement()])
    memory = bytearray(b"".join(each.ljust(BLOCK_BYTES, b"\0") for each in (*blocks, b"")))
    ring = _tap.Ring(tap.banks, memory, BLOCK_BYTES, 0, 0)
    banks.flip()
    assert not ring.settled()
    stopped = os.eventfd(1)
    ring.follow(-1, stopped)
    os.close(stopped)
    assert ring.settled()
    ended = banks.collect().counts[0].packets
    banks.flip()
    return ended, banks.collect().counts[0].packets


def test_a_block_is_parted_at_the_flip_and_a_straggler_goes_with_the_later_packets():
    early, late = slot(FRAME, PAST), slot(FRAME, FUTURE)
    assert count_across_a_flip(block(early, early), block(early, late, early)) == (3, 2)


def test_a_slot_that_the_kernel_gave_up_on_is_passed_over():
    """It has counted that packet as dropped, and left an old one's remains in its place."""
    abandoned, sound = slot(FRAME, FUTURE, filled=False), slot(FRAME, PAST)
    assert count_across_a_flip(block(sound, abandoned, sound)) == (2, 0)


def test_memory_that_is_no_ring_is_refused():
    tap = RingTap(CaptureSettings(("eth0",)), interval=1)
    Banks(tap, [Scope("dst")], [16]).open([Placement()])
    for banks, size, block_size in (tap, 64, 64), (tap.banks, 0, 64), (tap.banks, 64, 8):
        with pytest.raises(ValueError, match=r"expected|empty"):
            _tap.Ring(banks, bytearray(size), block_size, 0, 0)
