"""The `detectors` section: ranges of lengths, rules, and the checks between a detector's keys."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Annotated, Any, NamedTuple

from hhhd.config.document import MAX_ITEMS
from hhhd.config.entry import ConfigEntry
from hhhd.config.kinds import ListOf, Scalar, Section, SwitchOrSection
from hhhd.config.reach import unreachable_rules, why_unreachable
from hhhd.detect.settings import (
    BaselineSettings,
    DetectorSettings,
    Rate,
    Threshold,
    ThresholdRule,
)
from hhhd.prefix import ROOTS, WIDTH
from hhhd.values import Networks, Value, length

MAX_DETECTORS = 32
MAX_NETWORKS = 2_000_000
"""The most networks in `watch`, `ignore` and `rules`, over all detectors."""

_LENGTHS_KEY = {4: "lengths", 6: "lengths6"}
_KEYS_OF_TEST = {"betting": (), "sub_gaussian": ("deviation",), "heavy_tailed": ("order", "norm")}


def _length_range(version: int) -> Value[tuple[int, int]]:
    def parse(text: str) -> tuple[int, int]:
        ends = [length(version)(end) for end in re.split(r"-|\.\.", text, maxsplit=1)]
        if ends[0] > ends[-1]:
            raise ValueError(f"write the shorter length first: {ends[-1]}-{ends[0]}")
        return ends[0], ends[-1]

    return Value(parse, _format_range)


def _format_range(ends: tuple[int, int]) -> int | str:
    return ends[0] if ends[0] == ends[1] else f"{ends[0]}-{ends[1]}"


class _Lengths(NamedTuple):
    """Lengths and ranges of them, such as [8, 22-24]."""

    version: int

    def read(self, entry: ConfigEntry) -> tuple[int, ...]:
        ranges = ListOf(Scalar(_length_range(self.version)), WIDTH[self.version] + 1).read(entry)
        return tuple(sorted({n for low, high in ranges for n in range(low, high + 1)}))

    def show(self, value: tuple[int, ...]) -> tuple[int, ...]:
        return value


class _Baseline(SwitchOrSection):
    def read(self, entry: ConfigEntry, **defaults: Any) -> BaselineSettings | None:
        baseline = super().read(entry)
        return BaselineSettings() if baseline is True else baseline or None


@dataclass(frozen=True, kw_only=True)
class _WrittenRule:
    """A rule as written. It gives a `ThresholdRule` for each network and range of lengths."""

    networks: Networks | None = None
    lengths: tuple[Annotated[tuple[int, int], _length_range(4)], ...] | None = None
    lengths6: tuple[Annotated[tuple[int, int], _length_range(6)], ...] | None = None
    threshold: Rate

    def __iter__(self) -> Iterator[ThresholdRule]:
        ranges = {4: self.lengths, 6: self.lengths6}
        roots = [root for root in ROOTS if ranges[root.version]]
        networks = roots if self.networks is None else self.networks
        if not networks:
            raise ValueError("a rule needs 'networks', 'lengths' or 'lengths6'")
        if roots and {root.version for root in roots} != {each.version for each in networks}:
            raise ValueError(
                "'lengths' is for IPv4 networks and 'lengths6' for IPv6: "
                "give one for each family that the rule has networks of"
            )
        for network in networks:
            for lengths in ranges[network.version] or [(0, WIDTH[network.version])]:
                yield ThresholdRule(self.threshold, network, lengths)


_RULE = Section(_WrittenRule)


def _rules_in(entry: ConfigEntry) -> Iterator[tuple[ThresholdRule, ConfigEntry]]:
    for item in entry.items():
        written = _RULE.read(item)
        with item.blamed():
            yield from ((rule, item) for rule in written)


def _origin_of(rule: ThresholdRule, entry: ConfigEntry) -> ConfigEntry:
    """Of equal rules this finds the last, which is the one that never applies."""
    return dict(_rules_in(entry))[rule]


class _Rules:
    def read(self, entry: ConfigEntry) -> tuple[ThresholdRule, ...]:
        rules = []
        for rule, origin in _rules_in(entry):
            rules.append(rule)
            if len(rules) > MAX_ITEMS:
                raise origin.error(f"more than {MAX_ITEMS:,} rules, counting each network")
        return tuple(rules)

    def show(self, value: tuple[ThresholdRule, ...]) -> list[dict[str, Any]]:
        runs = groupby(value, lambda rule: (rule.network.version, rule.lengths, rule.threshold))
        return [
            {
                "networks": [rule.network for rule in rules],
                _LENGTHS_KEY[version]: [_format_range(lengths)],
                "threshold": str(threshold),
            }
            for (version, lengths, threshold), rules in runs
        ]


_DETECTOR = Section(
    DetectorSettings,
    rules=_Rules(),
    baseline=_Baseline(BaselineSettings),
    lengths=_Lengths(4),
    lengths6=_Lengths(6),
)


class Detectors:
    keys = _DETECTOR.keys

    def read(self, entry: ConfigEntry) -> tuple[DetectorSettings, ...]:
        named = entry.named()
        if not 1 <= len(named) <= MAX_DETECTORS:
            raise entry.error(f"there must be from 1 to {MAX_DETECTORS} detectors")
        detectors, networks = [], 0
        for name, child in named.items():
            detectors.append(detector := _DETECTOR.read(child, name=name))
            networks += len(detector.watch) + len(detector.ignore) + len(detector.rules)
            if networks > MAX_NETWORKS:
                raise child.error(f"too many networks: all detectors may have {MAX_NETWORKS:,}")
        for detector in detectors:
            for check in (_check_scope, _check_test, _check_units, _check_rules):
                check(detector, named[detector.name])
        return tuple(detectors)

    def show(self, value: tuple[DetectorSettings, ...]) -> dict[str, Any]:
        return {detector.name: _DETECTOR.show(detector) for detector in value}


def _check_scope(detector: DetectorSettings, entry: ConfigEntry) -> None:
    for version, key in _LENGTHS_KEY.items():
        shortest = detector.min_prefix if version == 4 else detector.min_prefix6
        if detector.mode == "hh":
            shortest = WIDTH[version]
        if (first := min(getattr(detector, key), default=shortest)) < shortest:
            cause = "the mode is hh" if detector.mode == "hh" else f"the shortest is /{shortest}"
            raise entry.at(key).error(f"a /{first} would never be reported, since {cause}")
    if detector.ignore and (both := set(detector.ignore).intersection(detector.watch)):
        raise entry.at("ignore").error(f"{min(both)} is both watched and ignored")


def _check_test(detector: DetectorSettings, entry: ConfigEntry) -> None:
    name, needed = detector.local_test, _KEYS_OF_TEST[detector.local_test]
    for key in ("deviation", "order", "norm"):
        if getattr(detector, key) and key not in needed:
            raise entry.at(key).error(
                f"the {name} test does not use it: choose another with 'test'"
            )
    if not all(getattr(detector, key) for key in needed):
        raise entry.at("test").error(f"{name} needs {' and '.join(map(repr, needed))} beside it")


def _check_units(detector: DetectorSettings, entry: ConfigEntry) -> None:
    floor, ceiling = detector.threshold, detector.baseline and detector.baseline.ceiling

    def wrong_unit(rate: Threshold, place: ConfigEntry) -> Exception:
        return place.error(
            f"must be in the unit of the detector's threshold ({floor}); "
            f"add a second detector for {rate.unit}"
        )

    rates = {"deviation": detector.deviation, "norm": detector.norm, "baseline ceiling": ceiling}
    for keys, rate in rates.items():
        if rate and rate.unit != floor.unit:
            raise wrong_unit(rate, entry.at(*keys.split()))
    for rule in detector.rules:
        if rule.threshold.unit != floor.unit:
            raise wrong_unit(rule.threshold, _origin_of(rule, entry.at("rules")).at("threshold"))
    if ceiling and ceiling.value <= floor.value:
        place = entry.at("baseline", "ceiling")
        raise place.error(f"must be above the detector's threshold ({floor})")


def _check_rules(detector: DetectorSettings, entry: ConfigEntry) -> None:
    if not detector.rules:
        return
    for rule in unreachable_rules(detector):
        raise _origin_of(rule, entry.at("rules")).error(
            f"never applies to lengths {_format_range(rule.lengths)} in {rule.network}: "
            f"{why_unreachable(detector, rule)}"
        )
