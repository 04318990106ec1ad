"""Sampled packets as the rows of an array, with the fields that profiles and signatures need.

The decoder is our own because dpkt takes a hundred times as long, and finds no ports in a cut TCP
header. Tests compare the two.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from hhhd.counting import SampledPacket, Side
from hhhd.native.packet import _headers
from hhhd.prefix import WIDTH, Prefix

ABSENT = -1
"""A field that the packet lacks, or that was cut off."""

_NUMBERS = ("protocol", "src_port", "dst_port", "tcp_flags", "icmp_type", "fragment", "length")
HEADER = np.dtype(
    [
        ("version", np.int32),
        ("src", "S16"),
        ("dst", "S16"),
        *((name, np.int32) for name in _NUMBERS),
        ("wire_length", np.int64),
        ("time", np.int64),
        ("weight", np.float64),
    ]
)
"""`struct header` in native/packet/headers.h."""

Table = NDArray[np.void]
"""An array of HEADER. `compress` and `take` choose rows ten times as fast as an index does."""
Mask = NDArray[np.bool_]


def decode(packets: Iterable[SampledPacket], *, for_terms: bool = False) -> Table:
    """A row for each packet that begins with a whole IP header.

    With `for_terms`, ICMPv6 has the number of ICMP, and only TCP and UDP have ports.
    """
    return np.frombuffer(_headers.decode(tuple(packets), for_terms), HEADER)


def join(tables: Iterable[Table]) -> Table:
    """Concatenates them as plain bytes, which are copied many times faster than fields."""
    return np.frombuffer(bytearray().join(tables), HEADER)  # type: ignore[arg-type]


def within(rows: Table, side: Side, prefix: Prefix) -> Mask:
    network = prefix.network.to_bytes(WIDTH[prefix.version] // 8)
    return np.frombuffer(_headers.within(rows, side, network, prefix.length), np.bool_)


def outside(rows: Table, side: Side, prefixes: Iterable[Prefix]) -> Table:
    for prefix in prefixes:
        rows = rows.compress(~within(rows, side, prefix))
    return rows


def first_alike(rows: Table, *fields: str) -> NDArray[np.intp]:
    """For each row, the position of the first that agrees with it in the fields."""
    return np.frombuffer(_headers.first_alike(rows, fields), np.intp)
