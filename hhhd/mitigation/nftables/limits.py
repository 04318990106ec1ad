"""The rules that judge a packet as it arrives: discards, and limits on all sources or on each."""

import zlib
from collections.abc import Iterable

from hhhd.defence import BAN_SECONDS, Defence
from hhhd.flood import Mitigation
from hhhd.mitigation.nftables.section import LeasedSection, Stage, TableSection
from hhhd.signature.precedence import in_order

_LEAST_BURST = 5
"""In packets. It is the kernel's default."""
_IDLE_SECONDS = 10
"""A source that has been silent for this long is forgotten."""
_TRIALS_PPS = 2000
"""So many packets of unknown sources start a trial each second. That bounds a spray's cost."""
_TRIAL_SECONDS = 3
_STEADY = "over 1/second burst 3 packets"
"""A flow exceeds this within its trial if it sends about three packets a second."""
_PACKETS_FOR_ADMISSION = 10
"""Of the newcomers' limit, since a client that is admitted goes on sending."""


def stateless(mitigations: Iterable[Mitigation]) -> list[TableSection]:
    """As in FlowSpec, the first clause that a packet meets decides, so all share one order."""
    parts = {}
    for mitigation in mitigations:
        section = LeasedSection(mitigation)
        parts[mitigation.rule] = section, _action(section, mitigation), mitigation.outgoing
    clauses = TableSection("clauses")
    for clause in in_order(parts):
        section, action, is_outgoing = parts[clause.rule]
        statement = "accept" if clause.spared else action
        clauses.entries += section.entries_for(Stage.ARRIVAL, clause.nftables, statement)
        if is_outgoing:
            # The host's own packets, and those that it masquerades, have this source as they go.
            statement = f"fib saddr type local {statement}"
            clauses.entries += section.entries_for(Stage.DEPARTURE, clause.nftables, statement)
    return [*(section for section, _, _ in parts.values()), clauses]


def _action(section: TableSection, mitigation: Mitigation) -> str:
    drop = f"{section.counter('dropped')} drop"
    if (limit := mitigation.limit) is None:
        return drop
    if limit.unit == "pps":
        # The kernel allows a second's worth of bytes at once, but of packets only a few.
        rate = f"{limit.value:.0f}/second burst {max(limit.value, _LEAST_BURST):.0f} packets"
    else:
        rate = f"{limit.value / 8:.0f} bytes/second"
    excess = f"{section.limit('limit', f'over {rate}')} {drop}"
    rest = f"{section.counter('passed')} accept"
    return f"goto {section.chain('limit', excess, rest)}"


def limit_sources(mitigation: Mitigation, defence: Defence) -> TableSection:
    """A source that finds the tables full is not limited, so a spray locks nobody out."""
    section, pps = LeasedSection(mitigation), defence.pps
    source = f"{section.ip} saddr"
    drop, passes = f"{section.counter('dropped')} drop", f"{section.counter('passed')} return"
    banned = section.dynamic_set("banned", source, BAN_SECONDS)
    rates = section.dynamic_set(f"rates_{pps}", source, _IDLE_SECONDS)
    excesses = section.dynamic_set(f"excesses_{pps}", source, _IDLE_SECONDS)
    persistent = f"over {max(pps // 4, 1)}/second burst {max(pps // 2, 1)} packets"
    over_limit = section.chain(
        "excess",
        f"update {excesses} {{ {source} limit rate {persistent} }} add {banned} {{ {source} }}",
        drop,
    )
    chain = section.chain(
        "sources",
        f"{source} {banned} {drop}",
        f"{source} {_known(section, defence)} {passes}",
        f"update {rates} {{ {source} limit rate over {pps}/second burst {pps} packets }} "
        f"goto {over_limit}",
        passes,
    )
    section.enter(Stage.ARRIVAL, mitigation.rule, f"jump {chain}")
    return section


def limit_new_sources(mitigation: Mitigation, defence: Defence) -> TableSection:
    """Known clients are in a set that packets cannot change. A steady new flow is admitted too."""
    section, pps = LeasedSection(mitigation), defence.pps
    flow = f"{section.ip} saddr . udp sport"
    drop, passes = f"{section.counter('dropped')} drop", f"{section.counter('passed')} return"
    admitted = section.dynamic_set("admitted", flow, _IDLE_SECONDS)
    # The admitted flows are in this set too, so that a forged packet costs one look-up less.
    followed = section.dynamic_set("followed", flow, _TRIAL_SECONDS)
    rates = section.dynamic_set("rates", flow, _TRIAL_SECONDS)
    # The burst is for the usual clients whom the sample has missed.
    rate, burst = max(pps // _PACKETS_FOR_ADMISSION, 1), max(len(defence.known) // 4, pps)
    admission = section.limit("admissions", f"{rate}/second burst {burst} packets")
    shared = section.limit("newcomers", f"{pps}/second burst {pps} packets")
    trials = section.limit("trials", f"{max(_TRIALS_PPS, 2 * pps)}/second burst 200 packets")
    newcomer = section.chain("newcomer", f"add {followed} {{ {flow} }}", f"{shared} {passes}", drop)
    returning = section.chain(
        "returning",
        f"{flow} != {admitted} add {rates} {{ {flow} limit rate {_STEADY} }} "
        f"{admission} add {admitted} {{ {flow} }}",
        f"{flow} {admitted} update {admitted} {{ {flow} }} "
        f"update {followed} {{ {flow} timeout {_IDLE_SECONDS}s }} {passes}",
        f"{shared} {passes}",
        drop,
    )
    chain = section.chain(
        "sources",
        f"{section.ip} saddr {_known(section, defence)} {passes}",
        f"{flow} {followed} goto {returning}",
        f"{trials} goto {newcomer}",
        drop,
    )
    section.enter(Stage.ARRIVAL, mitigation.rule, f"jump {chain}")
    return section


def _known(section: LeasedSection, defence: Defence) -> str:
    """The set is named after its addresses, so that other addresses make another set."""
    name = f"known_{zlib.crc32(' '.join(defence.known).encode()):08x}"
    definition = f"typeof {section.ip} saddr; size {len(defence.known) + 1};"
    return section.set(name, definition, defence.known)
