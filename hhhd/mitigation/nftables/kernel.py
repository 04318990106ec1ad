"""Changes the table through nft, and reads it over netlink.

To list one counter, nft first fetches every element of every set, which is slow during a flood.
"""

import errno
import os
import shutil
import socket
import subprocess
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

from hhhd import netlink
from hhhd.errors import HhhdError, InputError
from hhhd.mitigation.nftables.section import TABLE_NAME

_TIMEOUT_SECONDS = 10

# As in <linux/netfilter/nf_tables.h>.
_NETFILTER, _INET = 12, 1
_GET_RULES, _GET_ELEMENTS, _GET_OBJECTS = 0xA07, 0xA0D, 0xA13
_TABLE, _NAME = 1, 2
_OBJECT_TYPE, _OBJECT_DATA, _COUNTER, _PACKETS = 3, 4, 1, 2
_ELEMENTS, _KEY, _VALUE = 3, 1, 1

# As in <linux/netfilter/nfnetlink_conntrack.h>.
_GET_CONNECTIONS = 0x101
_STATUS, _PROTOCOL_INFO, _SYNPROXY, _STATUS_MASK = 3, 4, 24, 26
_TCP, _TCP_STATE, _TIME_WAIT = 1, 1, 7
_SEQUENCE_ADJUSTED = (1 << 6).to_bytes(4)


class NftError(HhhdError):
    """nft could not be run, or it or the kernel refused a script."""


def find_nft() -> str:
    path = os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"])
    if not (program := shutil.which("nft", path=path)):
        raise InputError("mitigation.nftables needs the program nft: install nftables")
    return program


def run_nft(program: str, lines: Iterable[str], *flags: str) -> None:
    """The lines are one transaction, so no packet meets a table that is half made."""
    try:
        done = subprocess.run(
            [program, *flags, "--file", "-"],
            input="".join(f"{line}\n" for line in lines),
            capture_output=True,
            text=True,
            timeout=_TIMEOUT_SECONDS,
            env={},
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise NftError(f"cannot run nft: {error}") from None
    if done.returncode:
        problem = done.stderr.partition("\n")[0].rpartition("Error: ")[2] or "it was killed"
        advice = "; hhhd needs CAP_NET_ADMIN" if "not permitted" in problem else ""
        raise NftError(f"nft: {problem}{advice}")


def has_rules() -> bool:
    """Whether the table is there and holds any rule. Raises OSError."""
    return any(_dump(_GET_RULES, _INET, _name(_TABLE, TABLE_NAME)))


def read_counters() -> dict[str, Counter[str]]:
    """The packets in the table's counters, by section and purpose. Raises OSError."""
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    request = _name(_TABLE, TABLE_NAME) + netlink.attribute(_OBJECT_TYPE, _COUNTER.to_bytes(4))
    for counter in _dump(_GET_OBJECTS, _INET, request):
        section, _, purpose = counter[_NAME].rstrip(b"\0").decode().rpartition("_")
        packets = netlink.attributes(counter[_OBJECT_DATA])[_PACKETS]
        counts[section][purpose] = int.from_bytes(packets)
    return dict(counts)


def read_numbers(name: str) -> list[int]:
    """The elements of a set of numbers. Raises OSError."""
    return [
        int.from_bytes(netlink.attributes(netlink.attributes(element)[_KEY])[_VALUE])
        for part in _dump(_GET_ELEMENTS, _INET, _name(_TABLE, TABLE_NAME) + _name(_NAME, name))
        for _, element in netlink.attribute_list(part[_ELEMENTS])
    ]


def has_proxied_connections() -> bool:
    """Whether any that a SYN proxy opened is still open. It says so too if it cannot find out."""
    request = b"".join(netlink.attribute(k, _SEQUENCE_ADJUSTED) for k in (_STATUS, _STATUS_MASK))
    try:
        for connection in _dump(_GET_CONNECTIONS, socket.AF_UNSPEC, request):
            if _SYNPROXY in connection:
                tcp = netlink.attributes(netlink.attributes(connection[_PROTOCOL_INFO])[_TCP])
                if tcp[_TCP_STATE][0] < _TIME_WAIT:
                    return True
    except OSError:
        return True
    return False


def _name(kind: int, name: str) -> bytes:
    return netlink.attribute(kind, name.encode() + b"\0")


def _dump(kind: int, family: int, request: bytes) -> Iterator[dict[int, bytes]]:
    header = bytes([family, 0, 0, 0])
    try:
        for answer in netlink.dump(_NETFILTER, kind, header + request):
            yield netlink.attributes(answer[len(header) :])
    except OSError as error:
        if error.errno != errno.ENOENT:
            raise
