"""The defences that rest on connection tracking: `syn_proxy` and `drop_invalid`.

Both work only where the server's replies pass this host. So each begins by watching for replies,
and once it is armed it still applies only to servers that have replied in the last few seconds.

Neither changes a sysctl. Loose tracking stays on, so that a connection from before the flood is
picked up as soon as one of its segments has passed.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from hhhd.defence.defence import OPENINGS
from hhhd.flood import Mitigation
from hhhd.match import Ranges, Term
from hhhd.mitigation.nftables.section import (
    HANDSHAKE_SECONDS,
    IP,
    ChainEntry,
    LeasedSection,
    Stage,
    TableSection,
)
from hhhd.signature import Rule

REPLY_SECONDS = 10
"""How long one reply shows that a server's replies pass this host."""
COOKIES = "cookies"
"""The name of the section that all SYN proxies share."""

_BARE_ACK = "tcp flags & (fin | syn | rst | psh | ack) == ack"
_SYN_ACK = "tcp flags & (syn | ack) == syn | ack"
_PROXY_SYN_ACK = f"{_SYN_ACK} tcp window 0"
_SYN = "tcp flags & (fin | syn | rst | ack) == syn"
UNCONCERNED = {
    Stage.TRACKED: _SYN,
    Stage.BEFORE_FIREWALL: _SYN,
    Stage.FROM_THIS_HOST: _SYN_ACK,
    Stage.BEFORE_NAT: _PROXY_SYN_ACK,
}
"""No rule of these stages is about a SYN flood or the proxy's answers, so those skip them."""
_KEEPALIVE_SECONDS = 120
"""Longer than the usual 75 s between the keepalives of one connection."""
_MOST_LENGTHS = 4096
_ONE_LENGTH = "over 50/second burst 1000 packets"
_STRAYS = "100/second burst 2000 packets"
"""Each segment of no known connection that passes may hold a tracking entry for five minutes."""
_ANSWERS = "10000/second burst 1000 packets"
"""So many answered SYNs are remembered. That bounds a flood's cost, and they fit in one set."""


class TcpOptions(NamedTuple):
    """What the proxy offers to clients, which must be no more than the server offers."""

    mss: int = 1220
    window_scale: int | None = None
    timestamps: bool = False
    sack: bool = False

    def __str__(self) -> str:
        scale = "" if self.window_scale is None else f" wscale {self.window_scale}"
        return f"mss {self.mss}{scale}{' timestamp' * self.timestamps}{' sack-perm' * self.sack}"


def syn_proxy(mitigation: Mitigation, options: TcpOptions | None) -> TableSection:
    """Without options it only watches, and learns them from the server's SYN-ACKs."""
    section, rule = LeasedSection(mitigation), mitigation.rule
    mss, scale = "tcp option maxseg size", "tcp option window count"
    sizes = section.set("sizes", f"typeof {mss}; flags dynamic; size 64;")
    scales = section.set("scales", f"typeof {scale}; flags dynamic; size 64;")
    proxied = _proxied(section, rule.version)
    remember = f"update {proxied} {{ {section.ip} saddr . tcp sport }}" if options else ""
    replies = section.chain(
        "replies",
        # A bridge's packets have no input interface here, and the proxy cannot answer for them.
        "meta iif 0 fib saddr type != local return",
        "tcp flags rst return",
        f"{section.counter('replies')} {remember}",
        f"tcp flags syn {section.counter('answered')} add {sizes} {{ {mss} }} "
        f"tcp option timestamp exists {section.counter('timestamps')} add {scales} {{ {scale} }} "
        f"tcp option sack-perm exists {section.counter('sack')}",
    )
    _watch_replies(section, Stage.BEFORE_NAT, rule, f"jump {replies}")
    if options is None:
        return section

    # A SYN is answered only after the host's own firewall has accepted it, so the proxy opens no
    # port to anyone. Its tracking entry is never confirmed, and so takes no room.
    is_proxied = f"{section.ip} daddr . tcp dport {proxied}"
    note = f"update {_answered(section, rule.version)} {{ {_flow(rule.version)} }}"
    syns = section.chain(
        "syns",
        f"{is_proxied} ct status ! dnat ct state new {section.counter('valid')} "
        f"{section.limit('answers', _ANSWERS)} {note}",
        f"{is_proxied} ct status ! dnat {section.counter('syns')} synproxy {options}",
        f"{is_proxied} ct state invalid {section.counter('syns')} drop",
        section.counter("passed"),
    )
    section.enter(Stage.AFTER_FIREWALL, rule, f"jump {syns}")
    _watch_replies(section, Stage.DEPARTURE, rule, f"{_PROXY_SYN_ACK} {section.counter('cookies')}")
    is_relayed = "fib saddr type != local"
    section.enter(Stage.FROM_THIS_HOST, rule, f"{is_relayed} {section.counter('asked')}")
    # The proxy's ACK to the server echoes a wrong timestamp, which a recent Linux rejects.
    repair = f"{_BARE_ACK} {is_relayed} reset tcp option timestamp"
    section.enter(Stage.FROM_THIS_HOST, _with_flags(rule, None), repair)
    for stage, purpose in (Stage.TRACKED, "acks"), (Stage.BEFORE_FIREWALL, "checked"):
        chain = section.chain(purpose, *_unless_tracked(section.counter(purpose)))
        section.enter(stage, _with_flags(rule, None), f"{_BARE_ACK} {is_proxied} jump {chain}")
    return section


def cookies(proxies: Iterable[Mitigation]) -> TableSection:
    """Checks the last ACK of each proxied handshake.

    That is done ahead of the host's firewall, which may drop an ACK of no known connection. A valid
    cookie proves that the firewall accepted the SYN. The kernel translates the sequence numbers of
    proxied connections only while some rule names `synproxy`, so this section must outlive them.

    The check drops an ACK that has no cookie. So beyond what the armed `proxies` take under their
    leases, it sees only the flows that a proxy has just answered, which would otherwise be reset.
    """
    section = TableSection(COOKIES)
    tried = section.dynamic_set("tried", "tcp sequence", _KEEPALIVE_SECONDS)
    check = section.chain(
        "check",
        *_unless_tracked(
            # An ACK that comes again had no valid cookie, so it may be of an older connection.
            f"tcp sequence {tried} {section.limit('strays', _STRAYS)} "
            f"{section.counter('passed')} accept",
            f"add {tried} {{ tcp sequence }}",
            "synproxy",
        ),
    )
    # What is to be checked skips `drop_invalid`, to which it is a segment of no connection.
    skip = section.chain("skip", *_unless_tracked("accept"))
    jumps = {Stage.TRACKED: f"jump {skip}", Stage.BEFORE_FIREWALL: f"jump {check}"}
    for proxy in proxies:
        leased, rule = LeasedSection(proxy), _with_flags(proxy.rule, None)
        is_proxied = f"{leased.ip} daddr . tcp dport {_proxied(section, rule.version)}"
        for stage, jump in jumps.items():
            leased.enter(stage, rule, f"{_BARE_ACK} {is_proxied} {jump}")
        section.entries += leased.entries
    for version in IP:
        is_answered = f"{_BARE_ACK} {_flow(version)} {_answered(section, version)}"
        section.entries += (ChainEntry(s, None, f"{is_answered} {j}") for s, j in jumps.items())
    return section


def drop_invalid(mitigation: Mitigation, *, is_armed: bool) -> TableSection:
    section, rule = LeasedSection(mitigation), mitigation.rule
    replying = section.dynamic_set("replying", f"{section.ip} saddr", REPLY_SECONDS)
    replies = section.chain(
        "replies",
        f"{_PROXY_SYN_ACK} return",
        f"{section.counter('replies')} update {replying} {{ {section.ip} saddr }}",
        f"{_SYN_ACK} {section.counter('answered')}",
    )
    _watch_replies(section, Stage.DEPARTURE, rule, f"jump {replies}")
    section.enter(
        Stage.AFTER_FIREWALL, _with_flags(rule, OPENINGS.tcp_flags), section.counter("asked")
    )
    drop, passes = f"{section.counter('dropped')} drop", f"{section.counter('passed')} return"
    if not is_armed:
        return section

    # A connection that was idle when tracking began is unknown too. Its segments differ from the
    # flood's in their length, or else are told by their being sent again. A few of those pass.
    # The flags cannot be part of this key, since nft 1.0.6 then crashes when it lists the set.
    lengths = section.dynamic_set("lengths", "meta length", REPLY_SECONDS, _MOST_LENGTHS)
    recent = section.dynamic_set("recent", "tcp sequence", 1)
    segments = section.chain(
        "segments",
        f"ct state established,related,untracked {passes}",
        f"{section.ip} daddr != {replying} {passes}",
        f"update {lengths} {{ meta length limit rate {_ONE_LENGTH} }} {drop}",
        f"{section.limit('strays', _STRAYS)} {passes}",
        f"tcp sequence {recent} {section.limit('repeats', _STRAYS)} {passes}",
        f"add {recent} {{ tcp sequence }}",
        drop,
    )
    section.enter(Stage.TRACKED, rule, f"jump {segments}")
    return section


def _proxied(section: TableSection, version: int) -> str:
    """Declares the shared set of the addresses and ports for which a proxy answers."""
    shared = TableSection(COOKIES, section.objects)
    return shared.dynamic_set(f"ipv{version}", f"{IP[version]} daddr . tcp dport", REPLY_SECONDS)


def _answered(section: TableSection, version: int) -> str:
    """Declares the shared set of the flows whose SYNs a proxy has just answered."""
    shared = TableSection(COOKIES, section.objects)
    return shared.dynamic_set(f"answered{version}", _flow(version), HANDSHAKE_SECONDS)


def _flow(version: int) -> str:
    return f"{IP[version]} saddr . tcp sport . {IP[version]} daddr . tcp dport"


def _unless_tracked(*rules: str) -> list[str]:
    return ["ct status confirmed return", "ct state untracked return", *rules]


def _with_flags(rule: Rule, flags: Ranges | None) -> Rule:
    return replace(rule, term=rule.term._replace(tcp_flags=flags))


def _watch_replies(section: LeasedSection, stage: Stage, rule: Rule, statement: str) -> None:
    replies = Rule(src=rule.dst, term=Term(rule.term.protocol, src_port=rule.term.dst_port))
    section.enter(stage, replies, statement)
