"""Joins the mitigations' sections into one table, and writes nft's commands. It has no I/O."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, get_args

from hhhd.defence import Defence, DefenceKind
from hhhd.flood import Mitigation
from hhhd.mitigation.nftables import connections, limits
from hhhd.mitigation.nftables.connections import TcpOptions
from hhhd.mitigation.nftables.devices import NO_DEVICES, Devices
from hhhd.mitigation.nftables.section import (
    ADDRESS,
    IP,
    TABLE,
    ChainEntry,
    Stage,
    TableSection,
    as_element,
    renewal,
)
from hhhd.prefix import Prefix, outermost

KINDS = ("flowspec", *get_args(DefenceKind))
"""Those that nftables can carry out, in the order in which a packet meets them."""
REMOVAL = (f"add table {TABLE}", f"delete table {TABLE}")
_USUAL_OPTIONS = TcpOptions(1460, 7, timestamps=True, sack=True)


class Form(NamedTuple):
    """All that decides a mitigation's rules."""

    mitigation: Mitigation
    """Without its times and whatever else is only for people."""
    options: TcpOptions | None
    """A TCP defence without them only watches the server's replies."""

    @classmethod
    def of(cls, mitigation: Mitigation, options: TcpOptions | None = _USUAL_OPTIONS) -> "Form":
        """By default a proxy has a Linux server's options, as when it is only shown."""
        kept = {name: getattr(mitigation, name) for name in ("limit", "defence", "outgoing")}
        return cls(Mitigation(mitigation.kind, mitigation.rule, 0, 0, **kept), options)


def script(mitigations: Sequence[Mitigation], now: int) -> list[str]:
    """The commands that would make a table of these mitigations alone, with its defences armed."""
    ruleset = Ruleset.of([Form.of(each) for each in mitigations])
    leases = [line for each in mitigations for line in renewal(each, now)]
    return [*ruleset.commands_from(Ruleset()), *leases]


def commands(mitigation: Mitigation, now: int) -> list[str]:
    """The script for one mitigation, less its long list of known clients."""
    if mitigation.kind not in KINDS:
        return []
    defence = mitigation.defence and replace(mitigation.defence, known=())
    return script([replace(mitigation, defence=defence)], now)


def _sections(forms: Sequence[Form], keeps_cookies: bool) -> Iterator[TableSection]:
    yield from limits.stateless(m for m, _ in forms if m.kind == "flowspec")
    proxies = [form for form in forms if form.mitigation.kind == "syn_proxy"]
    yield from (connections.syn_proxy(*form) for form in proxies)
    armed = [mitigation for mitigation, options in proxies if options is not None]
    if armed or keeps_cookies:
        # Every proxy must count an ACK before this takes it, and `drop_invalid` must come after.
        yield connections.cookies(armed)
    for mitigation, options in sorted(forms, key=lambda form: KINDS.index(form.mitigation.kind)):
        match mitigation.kind, mitigation.defence:
            case "drop_invalid", _:
                yield connections.drop_invalid(mitigation, is_armed=options is not None)
            case "limit_sources", Defence() as defence:
                yield limits.limit_sources(mitigation, defence)
            case "limit_new_sources", Defence() as defence:
                yield limits.limit_new_sources(mitigation, defence)


@dataclass(slots=True)
class Ruleset:
    """All that is in the table, but for the leases and for what packets have put there."""

    objects: dict[str, str] = field(default_factory=dict)
    """Chains are among them."""
    elements: dict[str, tuple[str, ...]] = field(default_factory=dict)
    rules: dict[str, list[str]] = field(default_factory=dict)

    @classmethod
    def of(
        cls, forms: Sequence[Form], devices: Devices = NO_DEVICES, *, keeps_cookies: bool = False
    ) -> "Ruleset":
        ruleset, entries = cls(), []
        for section in _sections(forms, keeps_cookies):
            ruleset.objects |= section.objects
            ruleset.elements |= section.elements
            entries += section.entries
            for name, rules in section.chains.items():
                ruleset._add_chain(name, rules)
        for stage in Stage:
            if its_entries := [each for each in entries if each.stage == stage]:
                ruleset._hook(stage, ruleset._dispatch(stage, its_entries), devices)
        return ruleset

    def commands_from(self, loaded: "Ruleset") -> Iterator[str]:
        """Rules hold no state, so all are written anew. Objects that stay keep their contents."""
        yield f"flush table {TABLE}" if loaded.objects else f"add table {TABLE}"
        for key in sorted(loaded.objects.keys() - self.objects.keys()):
            kind, name = key.split()
            if kind == "chain":  # The chain of a link may have gone with that link.
                yield f"add chain {TABLE} {name}"
            yield f"delete {kind} {TABLE} {name}"
        for key, definition in self.objects.items():
            kind, name = key.split()
            if key not in loaded.objects:
                yield f"add {kind} {TABLE} {name}" + (f" {{ {definition} }}" if definition else "")
                if elements := self.elements.get(key):
                    yield f"add element {TABLE} {name} {{ {', '.join(elements)} }}"
        for name, rules in self.rules.items():
            yield from (f"add rule {TABLE} {name} {rule}" for rule in rules)

    def _dispatch(self, stage: Stage, entries: Sequence[ChainEntry]) -> list[str]:
        """One look-up leads a packet to its own prefix's rules, however many others there are."""
        verdicts: dict[tuple[int, bool], list[str]] = defaultdict(list)
        for prefix in outermost(each.prefix for each in entries if each.prefix):
            rules = [e.rule for e in entries if e.prefix is None or prefix.covers(e.prefix)]
            self._add_chain(name := _identifier(stage.name.lower(), prefix), rules)
            verdicts[prefix.version, prefix.is_host].append(f"{as_element(prefix)} : goto {name}")
        maps = [
            f"{IP[version]} {ADDRESS[stage.side]} vmap {{ {', '.join(elements)} }}"
            for (version, _), elements in verdicts.items()
        ]
        return maps + [each.rule for each in entries if each.prefix is None]

    def _hook(self, stage: Stage, rules: list[str], devices: Devices) -> None:
        skipped = [f"{match} accept"] if (match := connections.UNCONCERNED.get(stage)) else []
        if stage == Stage.DEPARTURE:
            skipped.append("oif lo accept")
        elif stage.hooks[0] in ("prerouting", "input"):
            skipped.append("iif lo accept")
        if stage == Stage.ARRIVAL and devices.hooked:
            skipped.append(f"iif {{ {', '.join(map(str, devices.screened))} }} accept")
            for number, name in devices.hooked:
                definition = f'type filter hook ingress device "{name}" priority {stage.priority};'
                self._add_chain(_identifier("ingress", number, name), rules, definition)
        for hook in stage.hooks:
            definition = f"type filter hook {hook} priority {stage.priority};"
            self._add_chain(f"{hook}_{stage.name.lower()}", skipped + rules, definition)

    def _add_chain(self, name: str, rules: list[str], definition: str = "") -> None:
        self.objects[f"chain {name}"], self.rules[name] = definition, rules


def _identifier(*parts: str | int | Prefix) -> str:
    return re.sub(r"\W", "_", "_".join(map(str, parts)))
