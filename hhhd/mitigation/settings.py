"""What an operator can say about mitigation. Durations are nanoseconds."""

import re
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv6Address, ip_address
from pathlib import Path
from typing import Annotated, Literal, get_args

from hhhd import units
from hhhd.counting import SECOND
from hhhd.detect.settings import Threshold
from hhhd.export.settings import Secret
from hhhd.values import (
    DAY,
    HOUR,
    Key,
    Length4,
    Length6,
    Networks,
    RouteKind,
    Value,
    count,
    duration,
    length,
)

MAX_PEERS = 16
"""Each peer has an ExaBGP process of its own."""
MAX_PASSWORD_BYTES = 80
"""The kernel's limit for TCP MD5."""

Mode = Literal["dry_run", "confirm", "auto"]
Address = IPv4Address | IPv6Address
Community = tuple[int, ...]
"""Two numbers, or the three of a large community."""

WELL_KNOWN_COMMUNITIES = {
    "blackhole": (65535, 666),
    "no-export": (65535, 65281),
    "no-advertise": (65535, 65282),
}


def parse_rate(text: str) -> Threshold:
    value, unit = units.parse_rate(text)
    least = {"pps": 1, "bps": 8}.get(unit)
    if least is None or not least <= value <= 1e12:
        raise ValueError(f"expected a rate from 1pps or 8bps up to 1Tbps, not {text!r}")
    return Threshold(value, unit)


def _parse_share(text: str) -> float:
    value, unit = units.parse_rate(text) if text.endswith("%") else (0, "")
    if unit != "share" or value > 1:
        raise ValueError(f"expected a share from 0% to 100%, not {text!r}")
    return value


def _parse_community(text: str) -> Community:
    if text in WELL_KNOWN_COMMUNITIES:
        return WELL_KNOWN_COMMUNITIES[text]
    if re.fullmatch(r"\d{1,10}(:\d{1,10}){1,2}", text, re.ASCII):
        numbers = tuple(map(int, text.split(":")))
        if max(numbers) < 2 ** (16 if len(numbers) == 2 else 32):
            return numbers
    names = ", ".join(WELL_KNOWN_COMMUNITIES)
    raise ValueError(f"expected a community such as 65000:666, 65000:1:2, {names}, not {text!r}")


def _address(*versions: int) -> Value[Address]:
    def parse(text: str) -> Address:
        try:
            address = ip_address(text)
        except ValueError:
            address = None
        # An IPv6 zone is free text, which must not reach ExaBGP's configuration.
        if address is None or address.version not in versions or "%" in text:
            families = " or ".join(f"IPv{version}" for version in versions)
            raise ValueError(f"expected an {families} address, not {text!r}")
        return address

    return Value(parse, str)


def _next_hop(version: int) -> Value[Address]:
    def parse(text: str) -> Address:
        address = _address(version)(text)
        if address.is_unspecified or address.is_multicast or str(address) == "255.255.255.255":
            raise ValueError(f"{text} is not an address that a router can forward to")
        return address

    return Value(parse, str)


_COMMUNITY = Value(_parse_community, lambda numbers: ":".join(map(str, numbers)))
_Communities = Annotated[tuple[Annotated[Community, _COMMUNITY], ...], Key(max_items=16)]
_Address = Annotated[Address, _address(4, 6)]
_NextHop4 = Annotated[IPv4Address, _next_hop(4)]
_NextHop6 = Annotated[IPv6Address, _next_hop(6)]
_Asn = Annotated[int, count(1, 2**32 - 2)]
_Rate = Annotated[Threshold, Value(parse_rate, str)]
_Share = Annotated[float, Value(_parse_share, lambda share: units.format_rate(share, "share"))]


@dataclass(frozen=True, slots=True)
class PeerSettings:
    address: _Address
    asn: Annotated[_Asn, Key(name="as")]
    port: Annotated[int, count(1, 65_535)] = 179
    local_address: _Address | None = None
    password: Secret | None = None
    send: tuple[RouteKind, ...] = ("flowspec", "blackhole")
    communities: _Communities = ()
    """These go on FlowSpec routes."""
    blackhole_communities: _Communities = (
        WELL_KNOWN_COMMUNITIES["blackhole"],
        WELL_KNOWN_COMMUNITIES["no-export"],
    )
    next_hop: _NextHop4 | None = None
    """The next hop of blackholes. By default a directly connected eBGP peer is given this host's
    address on the link, and any other peer 192.0.2.1 and 100::1."""
    next_hop6: _NextHop6 | None = None
    divert_communities: _Communities = ()
    divert_next_hop: _NextHop4 | None = None
    """The scrubber's address."""
    divert_next_hop6: _NextHop6 | None = None
    max_operators: Annotated[int, count(1, 255)] = 5
    """The most comparisons in one component of a FlowSpec route. FRR takes no more than five."""
    max_routes: Annotated[int, count(1, 100_000)] = 1000
    """The most FlowSpec routes that the peer is sent. A rule can take several, and a rule that
    does not fit is left out."""

    def __post_init__(self) -> None:
        if self.local_address and self.local_address.version != self.address.version:
            raise ValueError("address and local_address must both be IPv4 or both IPv6")
        if self.password and not 0 < len(self.password.reveal().encode()) <= MAX_PASSWORD_BYTES:
            raise ValueError(f"a password has 1 to {MAX_PASSWORD_BYTES} bytes")
        if not self.send:
            raise ValueError("send names nothing: give flowspec, blackhole or divert")
        if "divert" in self.send and not (self.divert_next_hop or self.divert_next_hop6):
            raise ValueError(
                "divert needs divert_next_hop or divert_next_hop6, "
                "the address to which the diverted traffic goes"
            )

    @property
    def name(self) -> str:
        return units.format_endpoint((str(self.address), self.port))


@dataclass(frozen=True, slots=True)
class BgpSettings:
    local_as: _Asn
    router_id: Annotated[IPv4Address, _address(4)]
    peers: Annotated[tuple[PeerSettings, ...], Key(max_items=MAX_PEERS)]
    hold_time: Annotated[int, duration(3 * SECOND, HOUR)] = 30 * SECOND
    """Routes outlive a failure of this host or its link by at most this time."""

    def __post_init__(self) -> None:
        names = [peer.name for peer in self.peers]
        if not names:
            raise ValueError("there must be a peer")
        if twice := next((name for name in names if names.count(name) > 1), None):
            raise ValueError(f"the peer {twice} is listed twice")
        if not int(self.router_id):
            raise ValueError("router_id cannot be 0.0.0.0")


@dataclass(frozen=True, slots=True)
class BlackholeSettings:
    above: _Rate | None = None
    """None leaves blackholes to a person."""
    after: Annotated[int, duration(0, DAY)] = 10 * SECOND
    """How long the rate must stay above, so that FlowSpec has its turn first."""
    min_prefix: Length4 = 32
    min_prefix6: Length6 = 128


@dataclass(frozen=True, slots=True)
class DivertSettings:
    """Announces the network around a victim, so that its traffic goes to a scrubber."""

    above: _Rate | None = None
    """None leaves diversion to a person."""
    after: Annotated[int, duration(0, DAY)] = 5 * SECOND
    """How long the rate must stay above, so that FlowSpec has its turn first."""
    length: Length4 = 24
    length6: Length6 = 48


@dataclass(frozen=True, slots=True)
class NftablesSettings:
    stateful: bool = False
    """Whether defences that keep state in the kernel are allowed."""


@dataclass(frozen=True, slots=True)
class MitigationSettings:
    networks: Networks
    mode: Mode = "dry_run"
    detectors: tuple[str, ...] = ()
    """An empty list takes every detector whose floods could be stopped."""
    never_touch: Networks = ()
    trusted: Networks = ()
    """No rule takes the packets of these remote networks."""
    outgoing: bool = False
    """Whether floods from hosts inside `networks` are stopped too."""
    max_collateral: _Share = 0.01
    max_service_collateral: _Share = 0.05
    """The largest share of one service's packets or new connections that a rule may take."""
    max_rules: Annotated[int, count(1, 1000)] = 50
    max_space: Annotated[int, Value(length(4), "/{}".format)] = 18
    """All rules together cover no more addresses than one IPv4 prefix of this length."""
    max_space6: Annotated[int, Value(length(6), "/{}".format)] = 44
    max_changes: Annotated[int, count(1, 10_000)] = 60
    """The most changes of rules in any minute."""
    hold: Annotated[int, duration(SECOND, DAY)] = 30 * SECOND
    lifetime: Annotated[int, duration(SECOND, 7 * DAY)] = HOUR
    rate_limit: _Rate | None = None
    """With None, a rule discards all that it matches."""
    blackhole: BlackholeSettings = field(default_factory=BlackholeSettings)
    divert: DivertSettings = field(default_factory=DivertSettings)
    bgp: BgpSettings | None = None
    nftables: bool | NftablesSettings = False
    socket: Path | None = None

    def __post_init__(self) -> None:
        if not self.networks:
            raise ValueError("networks is empty, so there is nothing to protect")
        if self.hold > self.lifetime:
            raise ValueError("hold cannot be longer than lifetime")
        if self.mode != "dry_run" and not (self.bgp or self.nftables):
            raise ValueError(f"mode {self.mode} has nowhere to send rules: set bgp or nftables")
        if self.blackhole.above and not self.sends("blackhole"):
            raise ValueError("blackhole needs a peer under bgp that is sent blackholes")
        if self.divert.above and not self.sends("divert"):
            raise ValueError("divert needs a peer under bgp that has divert in its `send`")

    @property
    def stateful(self) -> bool:
        return isinstance(self.nftables, NftablesSettings) and self.nftables.stateful

    @property
    def peers(self) -> tuple[PeerSettings, ...]:
        return self.bgp.peers if self.bgp else ()

    def heeds(self, detector: str) -> bool:
        return not self.detectors or detector in self.detectors

    def sends(self, kind: str) -> bool:
        """Whether anything would take such a rule. A dry run with no target shows them all."""
        if not (self.bgp or self.nftables):
            return True
        if kind not in get_args(RouteKind):
            return self.stateful
        in_kernel = bool(self.nftables) and kind == "flowspec"
        return in_kernel or any(kind in peer.send for peer in self.peers)
