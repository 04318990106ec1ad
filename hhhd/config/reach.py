"""Finds a detector's rules that could never decide anything."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace

from hhhd.detect.settings import DetectorSettings, ThresholdRule
from hhhd.prefix import Prefix, PrefixSet


def unreachable_rules(settings: DetectorSettings) -> Iterator[ThresholdRule]:
    """The rules that apply to no prefix that could be reported."""
    watched = PrefixSet(settings.watch)
    is_watched = dict.fromkeys(settings.watch, True) | dict.fromkeys(settings.ignore, False)
    scope_lengths = sorted({network.length for network in is_watched}, reverse=True)
    ranges_of: dict[Prefix, list[tuple[int, int]]] = {}
    for rule in settings.rules:
        ranges_of.setdefault(rule.network, []).append(rule.lengths)
    networks = sorted({*is_watched, *ranges_of})

    def holds_a_network(prefix: Prefix) -> bool:
        after = bisect_right(networks, prefix)
        return after < len(networks) and prefix.covers(networks[after])

    def is_counted(prefix: Prefix) -> bool:
        around = (prefix.ancestor(n) for n in scope_lengths if n <= prefix.length)
        is_ignored = not next((is_watched[net] for net in around if net in is_watched), True)
        return not is_ignored and (not watched or watched.covers(prefix))

    def applies_inside(prefix: Prefix, lengths: list[int]) -> bool:
        """`lengths` are those for which no other rule has won on the way down to `prefix`."""
        if not (lengths := [n for n in lengths if n >= prefix.length]):
            return False
        if not holds_a_network(prefix):
            return is_counted(prefix)
        return (prefix.length in lengths and is_counted(prefix)) or any(
            applies_inside(half, _without(lengths, ranges_of.get(half, ())))
            for half in prefix.halves()
        )

    reportable = {version: settings.reportable_lengths(version) for version in (4, 6)}
    earlier: Counter[Prefix] = Counter()
    for rule in settings.rules:
        network, (shortest, longest) = rule.network, rule.lengths
        lengths = [n for n in reportable[network.version] if shortest <= n <= longest]
        if not applies_inside(network, _without(lengths, ranges_of[network][: earlier[network]])):
            yield rule
        earlier[network] += 1


def _without(lengths: list[int], ranges: Iterable[tuple[int, int]]) -> list[int]:
    for shortest, longest in ranges:
        lengths = [n for n in lengths if not shortest <= n <= longest]
    return lengths


def why_unreachable(settings: DetectorSettings, rule: ThresholdRule) -> str:
    def applies_alone(detector: DetectorSettings) -> bool:
        return not any(unreachable_rules(replace(detector, rules=(rule,))))

    if rule.lengths[1] < rule.network.length:
        return "those prefixes are wider than the network"
    if applies_alone(settings):
        return "other rules win everywhere (the longest network wins, then the first listed)"
    if applies_alone(replace(settings, watch=(), ignore=())):
        return "they are ignored, or lie inside no watched network"
    return "the detector's mode, min_prefix or lengths rule those lengths out"
