"""Matches as people write them: plain data from YAML or JSON, and a line of text."""

import re
from collections.abc import Mapping
from typing import Any

from hhhd.match import ranges
from hhhd.match.classes import CLASSES
from hhhd.match.flags import TCP_FLAGS, FlagTest, flag_tests
from hhhd.match.ranges import Ranges
from hhhd.match.terms import (
    FIRST_FRAGMENT,
    HIGHEST,
    ICMP,
    ICMPV6,
    LATER_FRAGMENT,
    TCP,
    UDP,
    UNFRAGMENTED,
    Match,
    Term,
)

PROTOCOLS = {"icmp": ICMP, "igmp": 2, "tcp": TCP, "udp": UDP, "gre": 47, "esp": 50, "sctp": 132}
KEYS = (*HIGHEST, "class", "not")

_NAMES = {
    "protocol": {name: ranges.of(number) for name, number in PROTOCOLS.items()},
    "icmp_type": {"echo-request": ranges.of(8, 128), "echo-reply": ranges.of(0, 129)},
    "fragment": {
        "true": ranges.of(FIRST_FRAGMENT, LATER_FRAGMENT),
        "false": ranges.of(UNFRAGMENTED),
        "first": ranges.of(FIRST_FRAGMENT),
        "later": ranges.of(LATER_FRAGMENT),
    },
}
_SYNONYMS = {"yes": "true", "no": "false", "icmpv6": "icmp", str(ICMPV6): "icmp"}
_CLASS_NAMES = {match: name for name, match in CLASSES.items()}


def parse(data: object) -> Match:
    """Reads the name of a class, a term, or a list of alternatives. Raises ValueError."""
    if isinstance(data, list | tuple) and data:
        return Match(term for item in data for term in parse(item).terms)
    if isinstance(data, str):
        if data.lower() not in CLASSES:
            raise ValueError(f"no class is called {data!r}; expected one of {', '.join(CLASSES)}")
        return CLASSES[data.lower()]
    if not isinstance(data, Mapping) or not data:
        raise ValueError("expected the name of a class, a section of terms, or a list of those")
    if unknown := [key for key in data if key not in KEYS]:
        raise ValueError(f"unknown key {unknown[0]!r}; expected one of {', '.join(KEYS)}")
    match = Match([Term(**{key: parse_values(key, data[key]) for key in HIGHEST if key in data})])
    if "class" in data:
        match &= parse(data["class"])
    if "not" in data:
        match &= ~parse(data["not"])
    if not match.terms:
        raise ValueError(
            f"can never match: no packet meets what it asks of {' and '.join(map(repr, data))}"
        )
    return match


def parse_values(key: str, data: object) -> Ranges:
    """Reads one key of a term, which takes its listed values except those written after `not`."""
    items = [str(item).strip().lower() for item in (data if isinstance(data, list) else [data])]
    if data is None or not items:
        raise ValueError(f"{key} needs a value")
    wanted = [r for item in items if not item.startswith("not ") for r in _values(key, item)]
    unwanted = [r for item in items if item.startswith("not ") for r in _values(key, item[4:])]
    allowed = ranges.complement(ranges.union(unwanted), HIGHEST[key])
    return ranges.intersection(ranges.union(wanted), allowed) if wanted else allowed


def _values(key: str, text: str) -> Ranges:
    if key == "tcp_flags":
        return _flag_test(text).accepted()
    names = _NAMES.get(key, {})
    if (name := _SYNONYMS.get(text, text)) in names:
        return names[name]
    forms = [*names]
    if key != "fragment":
        forms.append(f"a number up to {HIGHEST[key]}")
        if key != "protocol":
            forms.append("a range such as 10-20")
        if found := re.fullmatch(r"([0-9]{1,5})(?: ?- ?([0-9]{1,5}))?", text):
            low, high = int(found[1]), int(found[2] or found[1])
            if low <= high <= HIGHEST[key] and not (found[2] and key == "protocol"):
                return ((low, high),)
    raise ValueError(f"{key} cannot be {text!r}; expected {', '.join(forms[:-1])} or {forms[-1]}")


def _flag_test(text: str) -> FlagTest:
    mask = value = 0
    for word in [] if text == "any" else text.split() or [text]:
        bit = TCP_FLAGS.get(word.removeprefix("!"), 0)
        if not bit or mask & bit:
            raise ValueError(
                f"tcp_flags cannot be {text!r}; expected words such as 'syn !ack', "
                f"each once, from {', '.join(TCP_FLAGS)}"
            )
        mask |= bit
        value |= 0 if word.startswith("!") else bit
    return FlagTest(mask, value)


def dump(match: Match) -> str | dict[str, Any] | list[dict[str, Any]]:
    """Plain data that `parse` reads as the same match."""
    if match in _CLASS_NAMES:
        return _CLASS_NAMES[match]
    terms = [dump_term(term) or {"length": [f"0-{HIGHEST['length']}"]} for term in match.terms]
    return terms[0] if len(terms) == 1 else terms


def dump_term(term: Term) -> dict[str, Any]:
    """Ports, ICMP types and lengths are always lists. Other keys are lists only when needed."""
    dumped: dict[str, Any] = {}
    for key, values in term.tests().items():
        items = _items(key, values)
        is_single = len(items) == 1 and key in ("protocol", "tcp_flags", "fragment")
        dumped[key] = items[0] if is_single else items
    return dumped


def _items(key: str, values: Ranges) -> list[Any]:
    if key == "tcp_flags":
        return [_flag_words(test) for test in flag_tests(values)]
    if key == "fragment":
        for name, named in _NAMES[key].items():
            if named == values:
                return [{"true": True, "false": False}.get(name, name)]
        return ["not first" if ranges.contains(values, LATER_FRAGMENT) else "not later"]
    others = ranges.complement(values, HIGHEST[key])
    if key == "protocol":
        # The number 58 is read as "icmp", so only a negation can say a set that includes it.
        if ranges.contains(values, ICMPV6):
            return [f"not {item}" for item in _items(key, others)]
        names = {number: name for name, number in PROTOCOLS.items()}
        return [names.get(number, number) for number in ranges.members(values)]
    if 0 < len(others) < len(values):
        return [f"not {item}" for item in _items(key, others)]
    return [low if low == high else f"{low}-{high}" for low, high in values]


def _flag_words(test: FlagTest) -> str:
    present = [name for name, bit in TCP_FLAGS.items() if bit & test.value]
    absent = [f"!{name}" for name, bit in TCP_FLAGS.items() if bit & test.mask & ~test.value]
    return " ".join(present + absent) or "any"


def describe(match: Match) -> str:
    """A class's name, or a line such as `udp from port 123 length 400-500`."""
    return _CLASS_NAMES.get(match) or " or ".join(map(_describe_term, match.terms)) or "nothing"


def _describe_term(term: Term) -> str:
    if name := _CLASS_NAMES.get(Match([term])):
        return name
    labels = {"src_port": "from port", "dst_port": "to port", "icmp_type": "type"}
    fragments = {"True": "fragments", "False": "unfragmented"}
    words = []
    for key, values in term.tests().items():
        text = ",".join(map(str, _items(key, values)))
        if key == "fragment":
            words.append(fragments.get(text, f"{text} fragments"))
        elif key == "tcp_flags" or (key == "protocol" and not text[0].isdigit()):
            words.append(text)
        else:
            words.append(f"{labels.get(key, key)} {text}")
    return " ".join(words) or "everything"
