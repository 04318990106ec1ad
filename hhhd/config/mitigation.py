"""The `mitigation` section."""

import ipaddress
import re
from typing import Any, get_args

from hhhd import units
from hhhd.config import values
from hhhd.config.kinds import (
    NETWORK,
    PATH,
    SHORTEST_PREFIXES,
    SWITCH,
    TEXT,
    Entry,
    ListOf,
    Scalar,
    Section,
    choice,
    count,
    duration,
    suggestion,
)
from hhhd.config.model import FLOWS_SUFFIX, Config
from hhhd.config.outputs import SECRET
from hhhd.counting import SECOND
from hhhd.mitigation import settings
from hhhd.mitigation.settings import WELL_KNOWN_COMMUNITIES, Address, Community

_MAX_RULES = 1000
_MAX_COMMUNITIES = 16
_DAY = 86_400 * SECOND


def _address(*versions: int) -> Scalar:
    def parse(text: str) -> Address:
        try:
            address = ipaddress.ip_address(text)
        except ValueError:
            address = None
        # An IPv6 zone is free text, which must not reach ExaBGP's configuration.
        if address is None or address.version not in versions or "%" in text:
            families = " or ".join(f"IPv{version}" for version in versions)
            raise ValueError(f"expected an {families} address, not {text!r}")
        return address

    return Scalar(parse, str)


def _community(text: str) -> Community:
    if text in WELL_KNOWN_COMMUNITIES:
        return WELL_KNOWN_COMMUNITIES[text]
    if re.fullmatch(r"\d{1,10}(:\d{1,10}){1,2}", text, re.ASCII):
        numbers = tuple(map(int, text.split(":")))
        if max(numbers) < 2 ** (16 if len(numbers) == 2 else 32):
            return numbers
    names = ", ".join(WELL_KNOWN_COMMUNITIES)
    raise ValueError(f"expected a community such as 65000:666, 65000:1:2, {names}, not {text!r}")


def _share(text: str) -> float:
    value, unit = units.parse_rate(text) if text.endswith("%") else (0, "")
    if unit != "share" or value > 1:
        raise ValueError(f"expected a share from 0% to 100%, not {text!r}")
    return value


class _Peer(Section):
    """`as` is no name for a field."""

    def show(self, value: settings.PeerSettings) -> dict[str, Any]:
        return super().show({key: getattr(value, key, value.asn) for key in self.keys})


_ASN = count(1, 2**32 - 2)
_RATE = Scalar(settings.parse_rate, lambda rate: units.format_rate(rate.value, rate.unit))
_COMMUNITIES = ListOf(Scalar(_community, lambda c: ":".join(map(str, c))), _MAX_COMMUNITIES)
_PEER = _Peer(
    lambda **given: settings.PeerSettings(asn=given.pop("as"), **given),
    {
        "address": _address(4, 6),
        "port": count(1, 65_535),
        "as": _ASN,
        "local_address": _address(4, 6),
        "password": SECRET,
        "send": ListOf(choice(*get_args(settings.RouteKind))),
        "communities": _COMMUNITIES,
        "blackhole_communities": _COMMUNITIES,
        "next_hop": _address(4),
        "next_hop6": _address(6),
        "divert_communities": _COMMUNITIES,
        "divert_next_hop": _address(4),
        "divert_next_hop6": _address(6),
        "max_operators": count(2, 255),
    },
    required=("address", "as"),
)
_BGP = Section(
    settings.BgpSettings,
    {
        "local_as": _ASN,
        "router_id": _address(4),
        "hold_time": duration(3 * SECOND, 3600 * SECOND),
        "peers": ListOf(_PEER, settings.MAX_PEERS),
    },
    required=("local_as", "router_id", "peers"),
)
_BLACKHOLE = Section(
    settings.BlackholeSettings, {"above": _RATE, "after": duration(0, _DAY), **SHORTEST_PREFIXES}
)
_DIVERT = Section(
    settings.DivertSettings,
    {
        "above": _RATE,
        "after": duration(0, _DAY),
        "length": Scalar(values.length(4)),
        "length6": Scalar(values.length(6)),
    },
)
_SHARE = Scalar(_share, lambda share: units.format_rate(share, "share"))


class _Nftables(Section):
    def read(self, entry: Entry, **given: Any) -> Any:
        return super().read(entry) if isinstance(entry.node.value, dict) else SWITCH.read(entry)

    def show(self, value: Any) -> Any:
        return value if isinstance(value, bool) else super().show(value)


MITIGATION = Section(
    settings.MitigationSettings,
    {
        "mode": choice(*get_args(settings.Mode)),
        "networks": ListOf(NETWORK),
        "detectors": ListOf(TEXT),
        "never_touch": ListOf(NETWORK),
        "trusted": ListOf(NETWORK),
        "outgoing": SWITCH,
        "max_collateral": _SHARE,
        "max_service_collateral": _SHARE,
        "max_rules": count(1, _MAX_RULES),
        "max_space": Scalar(values.length(4), "/{}".format),
        "max_space6": Scalar(values.length(6), "/{}".format),
        "max_changes": count(1, 10 * _MAX_RULES),
        "hold": duration(SECOND, _DAY),
        "lifetime": duration(SECOND, 7 * _DAY),
        "rate_limit": _RATE,
        "blackhole": _BLACKHOLE,
        "divert": _DIVERT,
        "bgp": _BGP,
        "nftables": _Nftables(settings.NftablesSettings, {"stateful": SWITCH}),
        "socket": PATH,
    },
    required=("networks",),
)


def check_detectors(config: Config, root: Entry) -> None:
    """A section that could never act is a mistake."""
    if config.mitigation is None:
        return
    sides = ("src", "dst") if config.mitigation.outgoing else ("dst",)
    names = [detector.name for detector in config.detectors if detector.by in sides]
    copies = [name + FLOWS_SUFFIX for name in names if name not in config.inputs]
    if not names:
        raise root.at("mitigation").error("needs a detector that counts by dst")
    for name in config.mitigation.detectors:
        if name not in names + copies:
            entry = root.at("mitigation", "detectors")
            raise entry.error(f"no detector {name!r} counts by dst; {suggestion(name, names)}")
