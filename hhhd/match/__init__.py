"""Kinds of traffic, in the terms that FlowSpec has. Detectors, signatures and rules share them."""

from hhhd.match.classes import AMPLIFIERS, CLASSES
from hhhd.match.flags import TCP_FLAGS, FlagTest, flag_tests
from hhhd.match.notation import dump, dump_term, parse
from hhhd.match.ranges import Ranges
from hhhd.match.tcpdump import tcpdump_filter
from hhhd.match.terms import (
    FIRST_FRAGMENT,
    LATER_FRAGMENT,
    UNFRAGMENTED,
    Fields,
    Match,
    Term,
    protocol_in,
)

__all__ = [
    "AMPLIFIERS",
    "CLASSES",
    "FIRST_FRAGMENT",
    "LATER_FRAGMENT",
    "TCP_FLAGS",
    "UNFRAGMENTED",
    "Fields",
    "FlagTest",
    "Match",
    "Ranges",
    "Term",
    "dump",
    "dump_term",
    "flag_tests",
    "parse",
    "protocol_in",
    "tcpdump_filter",
]
