"""Autonomous systems, from an MMDB file in the layout of MaxMind and DB-IP, or of IPinfo."""

import ipaddress
import logging
import struct
from pathlib import Path

import maxminddb

from hhhd.prefix import WIDTH, Prefix
from hhhd.units import printable

_MAX_RECORDS = 16
"""Databases cut one announcement into pieces. A prefix with more pieces gets no name."""
_MAX_NAME_LENGTH = 48
_NUMBER_KEYS = ("autonomous_system_number", "asn")
_NAME_KEYS = ("autonomous_system_organization", "as_name", "name")
_DAMAGE = (
    maxminddb.InvalidDatabaseError,
    ValueError,
    TypeError,
    LookupError,
    RecursionError,
    struct.error,
)
"""What the reader raises on bytes that it does not expect."""

log = logging.getLogger(__name__)


class AsnDatabase:
    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            self._reader = maxminddb.open_database(path, maxminddb.MODE_MEMORY)
        except OSError as error:
            raise ValueError(f"cannot read {path}: {error.strerror}") from None
        except _DAMAGE:
            raise ValueError(f"{path} is not an MMDB file, or is cut short") from None
        self._has_ipv6 = self._reader.metadata().ip_version == 6
        self._has_warned = False

    def name(self, prefix: Prefix) -> str:
        """A name such as "AS64500 Example Net", if all of the prefix is in that one AS."""
        if prefix.version == 6 and not self._has_ipv6:
            return ""
        try:
            return self._common_name(prefix)
        except _DAMAGE as error:
            if not self._has_warned:
                self._has_warned = True
                log.warning("%s is damaged, so some prefixes have no name: %s", self._path, error)
            return ""

    def _common_name(self, prefix: Prefix) -> str:
        family = ipaddress.IPv4Address if prefix.version == 4 else ipaddress.IPv6Address
        address, end = prefix.network, prefix.network + (1 << prefix.host_bits)
        names = set()
        for _ in range(_MAX_RECORDS):
            record, length = self._reader.get_with_prefix_len(family(address))
            names.add(_name_in(record))
            address += 1 << (WIDTH[prefix.version] - length)
            if len(names) > 1:
                break
            if address >= end:
                return names.pop()
        return ""


def _name_in(record: object) -> str:
    if not isinstance(record, dict):
        return ""
    number, name = (
        next(filter(None, map(record.get, keys)), "") for keys in (_NUMBER_KEYS, _NAME_KEYS)
    )
    text = f"AS{str(number).removeprefix('AS')} {name}" if number else ""
    return printable(text.strip())[:_MAX_NAME_LENGTH]
