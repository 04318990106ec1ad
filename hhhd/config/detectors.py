"""The `detectors` section."""

import re
from collections.abc import Iterator
from dataclasses import fields, replace
from functools import partial
from typing import Any, get_args

from hhhd import units
from hhhd.config import values
from hhhd.config.kinds import (
    NETWORK,
    SHORTEST_PREFIXES,
    SWITCH,
    Entry,
    ListOf,
    Scalar,
    Section,
    choice,
    count,
    duration,
)
from hhhd.config.match import MATCH
from hhhd.config.model import Input
from hhhd.config.reach import unreachable_rules
from hhhd.counting import SECOND
from hhhd.detect.settings import (
    BaselineSettings,
    BettingSettings,
    DetectorSettings,
    HeavyTailedSettings,
    Rule,
    SearchKind,
    SubGaussianSettings,
    Threshold,
)
from hhhd.prefix import ROOTS, WIDTH

MAX_DETECTORS = 32
MAX_RULES = 10_000
MAX_NETWORK_BITS = 1_000_000
"""The lengths of all the networks of all detectors, added up: each bit may be a node of a trie."""
MAX_ACTIVE = 65_536
MAX_LEARNED_PREFIXES = 262_144

_LENGTHS_KEY = {4: "lengths", 6: "lengths6"}
_THRESHOLD = Scalar(values.threshold, lambda rate: units.format_rate(rate.value, rate.unit))


def _length_range(version: int, text: str) -> tuple[int, int]:
    ends = [values.length(version)(end) for end in re.split(r"-|\.\.", text, maxsplit=1)]
    if ends[0] > ends[-1]:
        raise ValueError(f"write the shorter length first: {ends[-1]}-{ends[0]}")
    return ends[0], ends[-1]


def _show_range(ends: tuple[int, int]) -> int | str:
    return ends[0] if ends[0] == ends[1] else f"{ends[0]}-{ends[1]}"


def _order(text: str) -> float:
    if not 1 < (order := units.parse_number(text)) <= 2:
        raise ValueError(f"must be above 1 and at most 2, not {text}")
    return order


def _factor(text: str) -> float:
    if not 1 < (factor := units.parse_number(text)) <= 1000:
        raise ValueError(f"must be above 1 and at most 1000, not {text}")
    return factor


class _SwitchOrSection(Section):
    """`true` stands for the section with all its defaults."""

    def read(self, entry: Entry, **given: Any) -> Any:
        if isinstance(entry.node.value, dict):
            return super().read(entry, **given)
        return self.build(**given) if SWITCH.read(entry) else None


_BASELINE = _SwitchOrSection(
    BaselineSettings,
    {
        "factor": Scalar(_factor),
        "learn": duration(SECOND),
        "memory": duration(SECOND),
        "accept": duration(SECOND),
        "ceiling": _THRESHOLD,
        "prefixes": count(1, MAX_LEARNED_PREFIXES),
    },
)
_LENGTHS = {
    key: ListOf(Scalar(partial(_length_range, version), _show_range), WIDTH[version] + 1)
    for version, key in _LENGTHS_KEY.items()
}
_RULE = Section(
    dict,
    {"networks": ListOf(NETWORK, MAX_RULES), **_LENGTHS, "threshold": _THRESHOLD},
    required=("threshold",),
)
_TESTS: dict[str, type] = {
    "betting": BettingSettings,
    "sub_gaussian": SubGaussianSettings,
    "heavy_tailed": HeavyTailedSettings,
}
_TEST_RATES = ("deviation", "norm")
_DETECTOR = Section(
    dict,
    {
        "by": choice("src", "dst"),
        "input": choice(*get_args(Input)),
        "match": MATCH,
        "threshold": _THRESHOLD,
        "rules": ListOf(_RULE, MAX_RULES),
        "baseline": _BASELINE,
        "mode": choice("hhh", "hh"),
        **SHORTEST_PREFIXES,
        **_LENGTHS,
        "watch": ListOf(NETWORK),
        "ignore": ListOf(NETWORK),
        "for": duration(),
        "hold": duration(),
        "update_every": duration(SECOND // 10),
        "max_active": count(1, MAX_ACTIVE),
        "search": choice(*get_args(SearchKind)),
        "counters": Scalar(values.counters),
        "epsilon": Scalar(values.epsilon),
        "test": choice(*_TESTS),
        "deviation": _THRESHOLD,
        "order": Scalar(_order),
        "norm": _THRESHOLD,
    },
    required=("by",),
)


class Detectors:
    """Each detector's settings, with the one input that it reads, if it names one."""

    keys = _DETECTOR.keys

    def read(self, entry: Entry) -> list[tuple[DetectorSettings, Input | None]]:
        named = entry.named()
        if not 1 <= len(named) <= MAX_DETECTORS:
            raise entry.error(f"there must be from 1 to {MAX_DETECTORS} detectors")
        given = {name: _DETECTOR.read(child) for name, child in named.items()}
        if sum(map(_network_bits, given.values())) > MAX_NETWORK_BITS:
            raise entry.error(
                f"too many networks: their lengths add up to more than {MAX_NETWORK_BITS:,}"
            )
        return [_detector(name, given[name], child.children()) for name, child in named.items()]

    def show(self, value: list[tuple[DetectorSettings, Input | None]]) -> dict[str, Any]:
        return {settings.name: _show_detector(settings, kind) for settings, kind in value}


def _network_bits(given: dict[str, Any]) -> int:
    in_rules = (rule.get("networks", ()) for rule in given.get("rules", ()))
    lists = [given.get("watch", ()), given.get("ignore", ()), *in_rules]
    return sum(network.length for networks in lists for network in networks)


def _detector(
    name: str, given: dict[str, Any], keys: dict[str, Entry]
) -> tuple[DetectorSettings, Input | None]:
    kind, rules = given.pop("input", None), given.pop("rules", ())
    if "for" in given:
        given["sustain"] = given.pop("for")
    for key in given.keys() & _LENGTHS:
        given[key] = tuple(sorted({n for low, high in given[key] for n in range(low, high + 1)}))
    test = {key: given.pop(key) for key in ("test", "order", *_TEST_RATES) if key in given}
    settings = DetectorSettings(name, **given)
    _check_reportable(settings, keys)
    if settings.baseline and settings.baseline.ceiling:
        _check_ceiling(
            settings.baseline.ceiling, keys["baseline"].at("ceiling"), settings.threshold
        )
    settings = replace(settings, test=_local_test(test, keys, settings.threshold))
    return _with_rules(settings, rules, keys["rules"]) if rules else settings, kind


def _check_reportable(settings: DetectorSettings, keys: dict[str, Entry]) -> None:
    for version, key in _LENGTHS_KEY.items():
        shortest = settings.min_prefix if version == 4 else settings.min_prefix6
        if settings.mode == "hh":
            shortest = WIDTH[version]
        if (first := min(getattr(settings, key), default=shortest)) < shortest:
            cause = "the mode is hh" if settings.mode == "hh" else f"the shortest is /{shortest}"
            raise keys[key].error(f"a /{first} would never be reported, since {cause}")
    if both := set(settings.watch) & set(settings.ignore):
        raise keys["ignore"].error(f"{min(both)} is both watched and ignored")


def _check_ceiling(ceiling: Threshold, entry: Entry, floor: Threshold) -> None:
    if _value_in_unit(ceiling, entry, floor) <= floor.value:
        raise entry.error(f"must be above the detector's threshold ({_THRESHOLD.show(floor)})")


def _value_in_unit(rate: Threshold, entry: Entry, threshold: Threshold) -> float:
    if rate.unit != threshold.unit:
        raise entry.error(
            f"must be in the unit of the detector's threshold ({_THRESHOLD.show(threshold)}); "
            f"add a second detector for {rate.unit}"
        )
    return rate.value


def _local_test(given: dict[str, Any], keys: dict[str, Entry], threshold: Threshold) -> Any:
    name = given.pop("test", "betting")
    needed = [field.name for field in fields(_TESTS[name])]
    for key in given:
        if key not in needed:
            raise keys[key].error(f"the {name} test does not use it: choose another with 'test'")
        if key in _TEST_RATES:
            given[key] = _value_in_unit(given[key], keys[key], threshold)
    if len(given) < len(needed):
        raise keys["test"].error(f"{name} needs {' and '.join(map(repr, needed))} beside it")
    return _TESTS[name](**given)


def _with_rules(
    settings: DetectorSettings, given: tuple[dict[str, Any], ...], entry: Entry
) -> DetectorSettings:
    rules: list[Rule] = []
    origins: list[Entry] = []
    for keys, origin in zip(given, entry.items(), strict=True):
        _value_in_unit(keys["threshold"], origin.children()["threshold"], settings.threshold)
        for rule in _expand(keys, origin):
            rules.append(rule)
            origins.append(origin)
            if len(rules) > MAX_RULES:
                raise origin.error(f"more than {MAX_RULES:,} rules, counting each network")
    settings = replace(settings, rules=tuple(rules))
    for position in unreachable_rules(settings):
        raise origins[position].error(_why_unreachable(settings, rules[position]))
    return settings


def _expand(keys: dict[str, Any], entry: Entry) -> Iterator[Rule]:
    """One rule for each network and range of lengths."""
    families = [root for root in ROOTS if keys.get(_LENGTHS_KEY[root.version])]
    networks = keys.get("networks", families)
    if not networks:
        raise entry.error("a rule needs 'networks', 'lengths' or 'lengths6'")
    for root in ROOTS:
        has_network = any(network.version == root.version for network in networks)
        if families and has_network != (root in families):
            raise entry.error(
                "'lengths' is for IPv4 networks and 'lengths6' for IPv6: "
                "give one for each family that the rule has networks of"
            )
    for network in networks:
        whole = [(0, WIDTH[network.version])]
        for lengths in keys.get(_LENGTHS_KEY[network.version]) or whole:
            yield Rule(keys["threshold"], network, lengths)


def _why_unreachable(settings: DetectorSettings, rule: Rule) -> str:
    def is_reachable(alone: DetectorSettings) -> bool:
        return not list(unreachable_rules(replace(alone, rules=(rule,))))

    if rule.lengths[1] < rule.network.length:
        cause = "those prefixes are wider than the network"
    elif is_reachable(settings):
        cause = "other rules win everywhere (the longest network wins, then the first listed)"
    elif is_reachable(replace(settings, watch=(), ignore=())):
        cause = "they are ignored, or lie inside no watched network"
    else:
        cause = "the detector's mode, min_prefix or lengths rule those lengths out"
    return f"never applies to lengths {_show_range(rule.lengths)} in {rule.network}: {cause}"


def _show_detector(settings: DetectorSettings, kind: Input | None) -> dict[str, Any]:
    shown = {field.name: getattr(settings, field.name) for field in fields(settings)}
    shown |= {"input": kind, "for": settings.sustain}
    shown["rules"] = [
        {
            "networks": [rule.network],
            _LENGTHS_KEY[rule.network.version]: [rule.lengths],
            "threshold": rule.threshold,
        }
        for rule in settings.rules
    ]
    for key in _LENGTHS:
        shown[key] = [(length, length) for length in shown[key]]
    shown["test"] = next(name for name, test in _TESTS.items() if isinstance(settings.test, test))
    for field in fields(settings.test):
        value = getattr(settings.test, field.name)
        is_rate = field.name in _TEST_RATES
        shown[field.name] = Threshold(value, settings.threshold.unit) if is_rate else value
    return _DETECTOR.show(shown)
