"""The rule against one of a flood's source networks."""

import numpy as np

from hhhd.match import Term, ranges
from hhhd.prefix import Prefix
from hhhd.signature.headers import ABSENT, Table, within
from hhhd.signature.rule import Rule
from hhhd.signature.vital import without_vital

_FEWEST_PACKETS = 8
"""A source with fewer sampled packets is taken to send what the whole flood does."""
_NEARLY_ALL = 0.9


def rule_against(source: Prefix, victim: Prefix, flood: Table) -> Rule | None:
    """Return the narrowest rule on protocol and destination port that takes what a source sends.

    It leaves the source port out, since a bot can change that at no cost.
    """
    own = flood.compress(within(flood, "src", source))
    rows = own if len(own) >= _FEWEST_PACKETS else flood
    if not len(rows):
        return None
    tests = {}
    for field in "protocol", "dst_port":
        values, positions = np.unique(rows[field], return_inverse=True)
        weights = np.bincount(positions, rows["weight"])
        commonest = int(values[weights.argmax()])
        if commonest == ABSENT or weights.max() < _NEARLY_ALL * weights.sum():
            break
        tests[field] = ranges.of(commonest)
    return without_vital(Rule(victim, source, Term(**tests)))
