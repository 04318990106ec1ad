"""What an operator can say about mitigation. Durations are nanoseconds."""

from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv6Address
from pathlib import Path
from typing import Literal

from hhhd import units
from hhhd.counting import SECOND
from hhhd.detect.settings import Threshold
from hhhd.export.settings import Secret
from hhhd.prefix import Prefix

MAX_PEERS = 16
"""Each has an ExaBGP process of its own."""
MAX_PASSWORD_BYTES = 80
"""The kernel's limit for TCP MD5."""

Mode = Literal["dry_run", "confirm", "auto"]
RouteKind = Literal["flowspec", "blackhole", "divert"]
Address = IPv4Address | IPv6Address
Community = tuple[int, ...]
"""Two numbers, or the three of a large community."""

WELL_KNOWN_COMMUNITIES = {
    "blackhole": (65535, 666),
    "no-export": (65535, 65281),
    "no-advertise": (65535, 65282),
}
_DISCARD_NEXT_HOP, _DISCARD_NEXT_HOP6 = IPv4Address("192.0.2.1"), IPv6Address("100::1")


def parse_rate(text: str) -> Threshold:
    value, unit = units.parse_rate(text)
    least = {"pps": 1, "bps": 8}.get(unit)
    if least is None or not least <= value <= 1e12:
        raise ValueError(f"expected a rate from 1pps or 8bps up to 1Tbps, not {text!r}")
    return Threshold(value, unit)


@dataclass(frozen=True, slots=True)
class PeerSettings:
    address: Address
    asn: int
    port: int = 179
    local_address: Address | None = None
    password: Secret | None = None
    send: tuple[RouteKind, ...] = ("flowspec", "blackhole")
    communities: tuple[Community, ...] = ()
    """On FlowSpec routes."""
    blackhole_communities: tuple[Community, ...] = (
        WELL_KNOWN_COMMUNITIES["blackhole"],
        WELL_KNOWN_COMMUNITIES["no-export"],
    )
    next_hop: IPv4Address = _DISCARD_NEXT_HOP
    """Of blackholes. Never this host, which a router that ignores the community would flood."""
    next_hop6: IPv6Address = _DISCARD_NEXT_HOP6
    divert_communities: tuple[Community, ...] = ()
    divert_next_hop: IPv4Address | None = None
    """The scrubber's address."""
    divert_next_hop6: IPv6Address | None = None
    max_operators: int = 5
    """The most comparisons in one component of a FlowSpec route. FRR takes no more than five."""

    def __post_init__(self) -> None:
        if self.local_address and self.local_address.version != self.address.version:
            raise ValueError("address and local_address must both be IPv4 or both IPv6")
        if self.password and not 0 < len(self.password.reveal().encode()) <= MAX_PASSWORD_BYTES:
            raise ValueError(f"a password has 1 to {MAX_PASSWORD_BYTES} bytes")
        if not self.send:
            raise ValueError("send names nothing: give flowspec, blackhole or divert")

    @property
    def name(self) -> str:
        return units.format_endpoint((str(self.address), self.port))


@dataclass(frozen=True, slots=True)
class BgpSettings:
    local_as: int
    router_id: IPv4Address
    peers: tuple[PeerSettings, ...]
    hold_time: int = 30 * SECOND
    """Bounds the life of routes when this host or its link fails."""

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
    above: Threshold | None = None
    """None leaves blackholes to a person."""
    after: int = 10 * SECOND
    """How long the rate must stay above, so that FlowSpec has its turn first."""
    min_prefix: int = 32
    min_prefix6: int = 128


@dataclass(frozen=True, slots=True)
class DivertSettings:
    """Announces the network around a victim, so that its traffic goes to a scrubber."""

    above: Threshold | None = None
    """None leaves diversion to a person."""
    after: int = 5 * SECOND
    """How long the rate must stay above, so that FlowSpec has its turn first."""
    length: int = 24
    length6: int = 48


@dataclass(frozen=True, slots=True)
class NftablesSettings:
    stateful: bool = False
    """Whether defences that keep state in the kernel are allowed."""


@dataclass(frozen=True, slots=True)
class MitigationSettings:
    networks: tuple[Prefix, ...]
    mode: Mode = "dry_run"
    detectors: tuple[str, ...] = ()
    """Empty takes all that count by destination."""
    never_touch: tuple[Prefix, ...] = ()
    trusted: tuple[Prefix, ...] = ()
    """No rule takes the packets of these remote networks."""
    outgoing: bool = False
    """Whether floods from hosts inside `networks` are stopped too."""
    max_collateral: float = 0.01
    max_service_collateral: float = 0.05
    """The largest share of one service's packets or new connections that a rule may take."""
    max_rules: int = 50
    max_space: int = 18
    """All rules together cover no more addresses than one IPv4 prefix of this length."""
    max_space6: int = 44
    max_changes: int = 60
    """In any minute."""
    hold: int = 30 * SECOND
    lifetime: int = 3600 * SECOND
    rate_limit: Threshold | None = None
    """None discards."""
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

    def sends(self, kind: str) -> bool:
        """Whether anything would take such a rule. A dry run with no target shows them all."""
        if not (self.bgp or self.nftables):
            return True
        return any(kind in peer.send for peer in self.peers) or (
            bool(self.nftables) and kind == "flowspec"
        )
