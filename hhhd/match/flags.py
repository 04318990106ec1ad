"""Sets of values of the TCP flags byte, as the bit tests that people and routers use."""

from functools import cache
from typing import NamedTuple

from hhhd.match import ranges
from hhhd.match.ranges import Ranges

TCP_FLAGS = {
    name: 1 << bit
    for bit, name in enumerate(("fin", "syn", "rst", "psh", "ack", "urg", "ece", "cwr"))
}


class FlagTest(NamedTuple):
    """A packet passes this test if `flags & mask == value`."""

    mask: int
    value: int

    def accepted(self) -> Ranges:
        return ranges.of(*(flags for flags in range(256) if flags & self.mask == self.value))


@cache
def flag_tests(accepted: Ranges) -> tuple[FlagTest, ...]:
    """A few tests such that exactly these values pass at least one of them.

    Each test reads as few bits as it can, which keeps it short for people and for routers.
    """
    wanted = set(ranges.members(accepted))
    tests: list[FlagTest] = []
    for flags in sorted(wanted):
        if any(flags & test.mask == test.value for test in tests):
            continue
        mask = 0xFF
        for bit in reversed(TCP_FLAGS.values()):
            wider = mask & ~bit
            if wanted.issuperset(ranges.members(FlagTest(wider, flags & wider).accepted())):
                mask = wider
        tests.append(FlagTest(mask, flags & mask))
    return tuple(tests)
