"""Finds a detector's rules that could never decide anything."""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import replace

from hhhd.detect.rules import Rules
from hhhd.detect.settings import DetectorSettings, Rule, Threshold
from hhhd.prefix import WIDTH, Prefix


def unreachable_rules(settings: DetectorSettings) -> Iterator[Rule]:
    """The rules that apply to no prefix that could be reported."""
    # When each rule has its position for a threshold, the detector's own look-up tells which wins.
    numbered = tuple(
        Rule(Threshold(n, "pps"), rule.network, rule.lengths)
        for n, rule in enumerate(settings.rules)
    )
    winner = Rules(replace(settings, threshold=Threshold(-1, "pps"), rules=numbered)).own
    is_watched = dict.fromkeys(settings.watch, True) | dict.fromkeys(settings.ignore, False)
    scope_lengths = sorted({network.length for network in is_watched}, reverse=True)
    networks = sorted({*is_watched, *(rule.network for rule in settings.rules)})

    def holds_a_network(prefix: Prefix) -> bool:
        after = bisect_right(networks, prefix)
        return after < len(networks) and prefix.covers(networks[after])

    def is_counted(prefix: Prefix) -> bool:
        around = (prefix.ancestor(n) for n in scope_lengths if n <= prefix.length)
        return next((is_watched[net] for net in around if net in is_watched), not settings.watch)

    def wins_inside(prefix: Prefix, position: int) -> bool:
        shortest, longest = settings.rules[position].lengths
        # Inside a prefix that holds no listed network, all the prefixes of one length are alike.
        is_divided = holds_a_network(prefix)
        deepest = prefix.length if is_divided else WIDTH[prefix.version]
        lengths = range(max(shortest, prefix.length), min(longest, deepest) + 1)
        wins = any(winner(Prefix(prefix.version, prefix.network, n)) == position for n in lengths)
        if wins and is_counted(prefix):
            return True
        halves = prefix.halves() if is_divided and prefix.length < longest else ()
        return any(wins_inside(half, position) for half in halves)

    return (rule for n, rule in enumerate(settings.rules) if not wins_inside(rule.network, n))


def why_unreachable(settings: DetectorSettings, rule: Rule) -> str:
    def applies_alone(detector: DetectorSettings) -> bool:
        return not any(unreachable_rules(replace(detector, rules=(rule,))))

    if rule.lengths[1] < rule.network.length:
        return "those prefixes are wider than the network"
    if applies_alone(settings):
        return "other rules win everywhere (the longest network wins, then the first listed)"
    if applies_alone(replace(settings, watch=(), ignore=())):
        return "they are ignored, or lie inside no watched network"
    return "the detector's mode, min_prefix or lengths rule those lengths out"
