"""Values as people write and read them. A parser raises a ValueError that says what to write.

The `format_*` functions are exact, so a parser reads the same value back. The `round_*` functions
are for people to read.
"""

import ipaddress
import re
from decimal import ROUND_CEILING, Context, Decimal
from typing import Literal

from hhhd.prefix import Prefix

_NUMBER = r"(?:\d{1,3}(?:[_ ]\d{3})+|\d{1,20})(?:\.\d{0,20})?(?:e[+-]?\d\d?)?|\.\d{1,20}"
_QUANTITY = re.compile(rf"\+?({_NUMBER}) ?(\D*)", re.ASCII | re.IGNORECASE)
_RATE = re.compile(
    r"([kmgt]?) ?(?:(?P<pps>p|pkts?|packets?)|(?P<bps>b|bits?))(?:ps| ?/ ?s(?:ec)?|(?<=bit))",
    re.IGNORECASE,
)
_BYTE_RATE = re.compile(r"[kKmMgGtT]?i? ?(?:B|[Bb]ytes?)(?:[pP][sS]|/s(?:ec)?)")
_DECIMAL = {"T": 10**12, "G": 10**9, "M": 10**6, "k": 10**3, "": 1}
_BINARY = {"TiB": 1 << 40, "GiB": 1 << 30, "MiB": 1 << 20, "KiB": 1 << 10, "B": 1}
_SECOND = 10**9
_TIME = {
    "d": 86_400 * _SECOND,
    "h": 3600 * _SECOND,
    "min": 60 * _SECOND,
    "s": _SECOND,
    "ms": 10**6,
    "us": 10**3,
}
_TIME_SPELLINGS = {
    "d": "day days",
    "h": "hr hour hours",
    "min": "m mins minute minutes",
    "s": "sec secs second seconds",
    "ms": "msec millisecond milliseconds",
    "us": "µs μs usec",
}
_TIME_WORDS = {
    word: _TIME[unit] for unit, words in _TIME_SPELLINGS.items() for word in (unit, *words.split())
}
_SIZE_WORDS = (
    {unit.lower(): size for unit, size in _BINARY.items()}
    | {unit[0].lower(): size for unit, size in _BINARY.items()}
    | {f"{scale.lower()}b": size for scale, size in _DECIMAL.items()}
)
_ENDPOINT = re.compile(r"(?:(?:\[([\w:.%-]+)\]|([\w.-]*)):)?(\d{1,5})", re.ASCII)
_LOOPBACK = "127.0.0.1"


def _split(text: str, example: str) -> tuple[Decimal, str]:
    """The number and whatever follows it."""
    text = " ".join(text.split())
    if re.search(r"\d,\d", text):
        raise ValueError(
            f"the comma in {text!r} could mark thousands or decimals: write 1500 or 1.5"
        )
    if not (match := _QUANTITY.fullmatch(text)):
        raise ValueError(f"expected {example}, not {text!r}")
    return Decimal(match[1].replace(" ", "")), match[2].strip()


def parse_number(text: str) -> float:
    number, rest = _split(text, "a number")
    if rest:
        raise ValueError(f"expected a plain number, not {text!r}")
    return float(number)


def parse_count(text: str) -> int:
    number = parse_number(text)
    if not number.is_integer():
        raise ValueError(f"expected a whole number, not {text!r}")
    return int(number)


def parse_rate(text: str) -> tuple[float, Literal["pps", "bps", "share"]]:
    example = "a rate such as 10kpps, 200Mbps or 5%"
    number, unit = _split(text, example)
    if unit == "%":
        return float(number / 100), "share"
    if _BYTE_RATE.fullmatch(unit):
        scale = unit[0].upper().replace("K", "k").strip("B")
        raise ValueError(
            f"{text!r} could mean bits or bytes: write {_plain(number)}{scale}bps for bits, "
            f"or {_plain(number * 8)}{scale}bps for that many bytes"
        )
    if not (match := _RATE.fullmatch(unit)):
        raise ValueError(f"expected {example}, not {text!r}")
    value = float(number * _DECIMAL[match[1].upper().replace("K", "k")])
    return value, "pps" if match["pps"] else "bps"


def parse_duration(text: str) -> int:
    """Reads text such as 50ms or 1h 30min as nanoseconds, which must make whole microseconds."""
    example = "a duration such as 50ms, 10s or 5min"
    total = Decimal()
    for part in re.split(r"(?<=[a-df-z]) ?(?=\d)", text):
        number, unit = _split(part, example)
        if number == 0 and not unit:
            continue
        if unit == "M" or unit.lower() not in _TIME_WORDS:
            raise ValueError(f"expected {example}, not {text!r}")
        total += number * _TIME_WORDS[unit.lower()]
    if int(total) != total or int(total) % 1000:
        raise ValueError(f"{text!r} is finer than a microsecond")
    return int(total)


def parse_size(text: str) -> int:
    example = "a size such as 16MiB"
    number, unit = _split(text, example)
    if unit.lower() not in _SIZE_WORDS:
        raise ValueError(f"expected {example}, not {text!r}")
    return int(number * _SIZE_WORDS[unit.lower()])


def parse_network(text: str) -> Prefix:
    try:
        address = ipaddress.ip_interface(text)
    except ValueError:
        raise ValueError(
            f"expected a network such as 192.0.2.0/24 or 2001:db8::/32, not {text!r}"
        ) from None
    network = address.network
    if int(address) != int(network.network_address):
        raise ValueError(
            f"{text} has host bits set: write {network} for the network, "
            f"or {address.ip}/{address.max_prefixlen} for the host"
        )
    return Prefix(network.version, int(address), network.prefixlen)


def parse_endpoint(text: str) -> tuple[str, int]:
    """Reads HOST:PORT. A port without a host is on loopback."""
    match = _ENDPOINT.fullmatch(text)
    if not match or int(match[3]) > 65_535:
        raise ValueError(f"expected HOST:PORT such as 127.0.0.1:9469 or [::1]:9469, not {text!r}")
    return match[1] or match[2] or _LOOPBACK, int(match[3])


def _plain(number: Decimal) -> str:
    return f"{number.normalize():f}"


def format_rate(value: float, unit: str) -> str:
    number = Decimal(repr(value))
    if unit == "share":
        return f"{_plain(number * 100)}%"
    scale = next((scale for scale, size in _DECIMAL.items() if number >= size), "")
    return f"{_plain(number / _DECIMAL[scale])}{scale}{unit}"


def _in_largest_whole_unit(value: int, units: dict[str, int]) -> str:
    unit = next(unit for unit, size in units.items() if value % size == 0)
    return f"{value // units[unit]}{unit}"


def format_duration(duration: int) -> str:
    return _in_largest_whole_unit(duration, _TIME) if duration else "0s"


def format_size(size: int) -> str:
    return _in_largest_whole_unit(size, _BINARY) if size else "0B"


def format_endpoint(endpoint: tuple[str, int]) -> str:
    host, port = endpoint
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def round_amount(value: float, unit: str) -> str:
    """Rounds to three significant digits, as in 15.1 kpps, 7.25 Mbps or 12 GB."""
    value = float(f"{value:.3g}")
    scale = next((scale for scale, size in _DECIMAL.items() if value >= size), "")
    return f"{_plain(Decimal(f'{value / _DECIMAL[scale]:.3g}'))} {scale}{unit}"


def round_share(share: float) -> str:
    """Text such as 44%, 0.2% or 99.7%. It is 0% or 100% only if the share is exactly that."""
    if 0 < share < 0.0005:
        return "<0.1%"
    if 0.995 <= share < 1:
        return f"{min(share, 0.999):.1%}"
    return f"{share:.1%}" if 0 < share < 0.0995 else f"{share:.0%}"


def upper_bound(value: float, unit: str) -> str:
    """A rate or a share, rounded up to two digits."""
    value = float(Context(prec=2, rounding=ROUND_CEILING).create_decimal(f"{value:.6g}"))
    return format_rate(value, unit) if unit == "share" else round_amount(value, unit)


def usually(normal: float, unit: str) -> str:
    """A phrase such as "usually under 5 kpps"."""
    return f"usually under {upper_bound(normal, unit)}"


def round_duration(duration: float) -> str:
    """Turns nanoseconds into text such as 150 ms, 12.5 s or 3.2 h."""
    readable = (unit for unit, size in _TIME.items() if duration >= size * (1 + (size > _SECOND)))
    unit = next(readable, "us")
    return f"{_plain(Decimal(f'{duration / _TIME[unit]:.3g}'))} {unit}"


def printable(text: object) -> str:
    """Spells out control characters, and bytes that are not text."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))
