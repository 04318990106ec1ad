"""The few calls of bpf(2) that it takes to run one program, so that no library is needed.

Nothing is pinned: the kernel frees a map or program when its last descriptor or mapping goes.
"""

import ctypes
import struct
from collections.abc import Mapping
from typing import NamedTuple

from hhhd.native.live import _tap

NUMBER, MAP, ADDRESS = range(3)

_CREATE_MAP, _UPDATE, _LOAD_PROGRAM = 0, 2, 5
_ARRAY, _PROGRAM_ARRAY, _MAPPABLE = 2, 3, 1 << 10
_SOCKET_FILTER = 1
_SECTION = struct.Struct("<I20xQQ24x")
_SYMBOL = struct.Struct("<I20x")
_RELOCATION = struct.Struct("<Q4xI")
_WIDE_LOAD = struct.Struct("<BBhi4xi")
_LOG_BYTES = 1 << 16


class Symbol(NamedTuple):
    """What takes the place of a name that a program leaves undefined."""

    kind: int
    value: int
    """The number, or the descriptor of the map or of the region whose address it is."""


def create_region(name: str, size: int) -> int:
    """Memory that both a program and this process can address: an array of one large item."""
    return _create_map(name, _ARRAY, size, _MAPPABLE)


def create_chain() -> int:
    """A place for the one program that others may end by calling."""
    return _create_map("chain", _PROGRAM_ARRAY, 4, 0)


def set_chain(chain: int, program: int) -> None:
    entry = ctypes.create_string_buffer(struct.pack("=Ii", 0, program))
    key = ctypes.addressof(entry)
    _tap.bpf(_UPDATE, struct.pack("=I4xQQ", chain, key, key + 4))


def load_socket_filter(elf: bytes, section: str, symbols: Mapping[str, Symbol]) -> int:
    """Link the function in one section of an object file, and hand it to the kernel."""
    linked = _link(elf, section, symbols)
    code = ctypes.create_string_buffer(linked, len(linked))
    licence, log = ctypes.create_string_buffer(1), ctypes.create_string_buffer(_LOG_BYTES)
    program = _SOCKET_FILTER, len(linked) // 8, ctypes.addressof(code), ctypes.addressof(licence)
    # Level 4 asks for no trace, only the verifier's objection and its statistics.
    logging = 4, len(log), ctypes.addressof(log)
    attributes = struct.pack("=IIQQIIQ8x16s", *program, *logging, f"hhhd_{section}".encode())
    while True:
        try:
            return _tap.bpf(_LOAD_PROGRAM, attributes)
        except BlockingIOError:  # a signal interrupted the verifier
            continue
        except OSError as error:
            if objection := log.value.decode(errors="replace").partition("\n")[0]:
                raise OSError(f"{error.strerror}: {objection}") from None
            raise


def _link(elf: bytes, section: str, symbols: Mapping[str, Symbol]) -> bytes:
    sections = _sections(elf)
    code = bytearray(sections[section])
    for place, index in _RELOCATION.iter_unpack(sections[f".rel{section}"]):
        (name,) = _SYMBOL.unpack_from(sections[".symtab"], index * _SYMBOL.size)
        symbol = symbols[_string(sections[".strtab"], name)]
        opcode, register, _, offset, _ = _WIDE_LOAD.unpack_from(code, place)
        register |= symbol.kind << 4
        _WIDE_LOAD.pack_into(code, place, opcode, register, 0, symbol.value, offset)
    return bytes(code)


def _create_map(name: str, kind: int, size: int, flags: int) -> int:
    fields = kind, 4, size, 1, flags, f"hhhd_{name}".encode()
    return _tap.bpf(_CREATE_MAP, struct.pack("=5I8x16s", *fields))


def _sections(elf: bytes) -> dict[str, bytes]:
    start, count, names = struct.unpack_from("<40xQ12xHH", elf)
    headers = _SECTION.iter_unpack(elf[start : start + count * _SECTION.size])
    contents = [(name, elf[offset : offset + size]) for name, offset, size in headers]
    return {_string(contents[names][1], name): content for name, content in contents}


def _string(table: bytes, start: int) -> str:
    return table[start : table.index(0, start)].decode()
