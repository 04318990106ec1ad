"""The ways in which people write a network: CIDR, a netmask, a range or a bare address."""

import ipaddress
import re
from socket import AF_INET, AF_INET6, inet_pton
from typing import Any

from hhhd import units
from hhhd.prefix import WIDTH, Prefix

_RANGE = re.compile(r"\s*[-\u2010-\u2015\u2212]\s*|\s+to\s+")
_BEFORE_MASK = re.compile(r"\s*/\s*|\s+(?:(?:net)?mask\s+)?")
_PADDED = re.compile(r"\d{3}\.\d{3}\.\d{3}\.\d{3}", re.ASCII)
_STARS = re.compile(r"((?:\d+\.){1,3})\*(?:\.\*)*", re.ASCII)


def parse_networks(text: str) -> list[Prefix]:
    """The prefixes that the text stands for; only a range can be several. Raises ValueError."""
    if prefix := parse_cidr(text):
        return [prefix]
    # Octets that are all padded to three digits are decimal, whereas a lone 010 may be octal.
    text = _PADDED.sub(lambda padded: ".".join(str(int(n)) for n in padded[0].split(".")), text)
    if len(ends := _RANGE.split(text)) == 2:
        return _parse_range(*ends)
    if (stars := _STARS.fullmatch(text)) and text.count(".") == 3:
        text = f"{text.replace('*', '0')}/{8 * stars[1].count('.')}"
    return [units.parse_network(_BEFORE_MASK.sub("/", text, count=1))]


def parse_cidr(text: str) -> Prefix | None:
    """A canonical prefix or an address. On a long list this is ten times as fast as `ipaddress`."""
    address, slash, length = text.partition("/")
    version, family = (6, AF_INET6) if ":" in address else (4, AF_INET)
    try:
        network = int.from_bytes(inet_pton(family, address))
    except (OSError, ValueError):
        return None
    if not slash:
        return Prefix(version, network, WIDTH[version])
    if not (length.isascii() and length.isdigit() and len(length) <= 3):
        return None
    host_bits = WIDTH[version] - int(length)
    if host_bits < 0 or network & ((1 << host_bits) - 1):
        return None
    return Prefix(version, network, int(length))


def _parse_range(first: str, last: str) -> list[Prefix]:
    text = f"{first}-{last}"
    if last.isdigit() and "." in first:
        last = f"{first.rpartition('.')[0]}.{last}"
    try:
        ends = ipaddress.ip_address(first), ipaddress.ip_address(last)
        networks: list[Any] = list(ipaddress.summarize_address_range(*ends))
    except (ValueError, TypeError):
        raise ValueError(
            "expected a network such as 192.0.2.0/24, or a range such as "
            f"192.0.2.10-192.0.2.20 with its lower end first, not {text!r}"
        ) from None
    return [Prefix(net.version, int(net.network_address), net.prefixlen) for net in networks]
