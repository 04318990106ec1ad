"""Lists what the kernel knows, over netlink(7)."""

import os
import socket
import struct
from collections.abc import Iterator

_MESSAGE, _ATTRIBUTE = struct.Struct("=IHH8x"), struct.Struct("=HH")
_DUMP_REQUEST = 0x301
_ERROR, _DONE = 2, 3
_TYPE_BITS = 0x3FFF


def dump(protocol: int, kind: int, request: bytes) -> Iterator[bytes]:
    """The body of each answer to a request for all the things of one kind. Raises OSError."""
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, protocol) as kernel:
        kernel.send(_MESSAGE.pack(_MESSAGE.size + len(request), kind, _DUMP_REQUEST) + request)
        while True:
            for answer, body in _split(kernel.recv(1 << 16), _MESSAGE):
                if answer not in (_ERROR, _DONE):
                    yield body
                elif code := -struct.unpack_from("=i", body)[0]:
                    raise OSError(code, os.strerror(code))
                else:
                    return


def attribute(kind: int, value: bytes) -> bytes:
    length = _ATTRIBUTE.size + len(value)
    return _ATTRIBUTE.pack(length, kind) + value + bytes(-length % 4)


def attribute_list(data: bytes) -> Iterator[tuple[int, bytes]]:
    return ((kind & _TYPE_BITS, value) for kind, value in _split(data, _ATTRIBUTE))


def attributes(data: bytes) -> dict[int, bytes]:
    return dict(attribute_list(data))


def _split(data: bytes, header: struct.Struct) -> Iterator[tuple[int, bytes]]:
    offset = 0
    while offset < len(data):
        length, kind = header.unpack_from(data, offset)[:2]
        yield kind, data[offset + header.size : offset + length]
        offset += length + -length % 4
