"""Each transport in both families, whole and as a fragment."""

from collections.abc import Iterator

_TRANSPORT = bytes(range(20))
_FRAGMENT = 44


def seeds() -> Iterator[bytes]:
    for protocol in (1, 6, 17, 58, 132):
        ipv4 = b"\x45\0\0\x28\0\0\0\0\x40" + bytes([protocol]) + bytes(10)
        ipv6 = b"\x60\0\0\0\0\x1c" + bytes([_FRAGMENT, 64]) + bytes(32)
        yield b"\x02\x3c" + ipv4 + _TRANSPORT
        for offset in (0, 1):
            yield b"\x04\x3c" + ipv6 + bytes([protocol, 0, offset, 1]) + bytes(4) + _TRANSPORT
