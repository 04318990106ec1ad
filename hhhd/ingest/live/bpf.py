"""The few calls of bpf(2) that it takes to run one program, so that no library is needed.

Nothing is pinned: the kernel frees a map or program when its last descriptor or mapping goes.
"""

import ctypes
import struct
from collections.abc import Mapping, Sequence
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
_JUMP = struct.Struct("<BBhi")
_IF_NOT_EQUAL, _SECOND_ARGUMENT = 0x55, 2
_LOG_BYTES = 1 << 16
_STATISTICS = "verification time"
"""The verifier's log begins with these words when it has no objection."""


class VerifierError(OSError):
    """The kernel's verifier refused the program."""


class Symbol(NamedTuple):
    """What takes the place of a name that a program leaves undefined."""

    kind: int
    value: int
    """The number, or the descriptor of the map or of the array whose address it is."""
    offset: int = 0


class ProgramStage(NamedTuple):
    """The function in one section of an object file, as tap.bpf.c describes it."""

    section: str
    symbols: Mapping[str, Symbol]


def create_array(name: str, entry_size: int, entries: int) -> int:
    """Create an array that this process can map. A program can address a lone entry directly."""
    return _create_map(name, _ARRAY, entry_size, entries, _MAPPABLE)


def create_program_array(name: str) -> int:
    """Create a map that holds one program, which another can reach by a tail call."""
    return _create_map(name, _PROGRAM_ARRAY, 4, 1, 0)


def set_program(array: int, program: int) -> None:
    entry = ctypes.create_string_buffer(struct.pack("=Ii", 0, program))
    key = ctypes.addressof(entry)
    _tap.bpf(_UPDATE, struct.pack("=I4xQQ", array, key, key + 4))


def load_socket_filter(elf: bytes, stages: Sequence[ProgramStage]) -> int:
    """Join the stages into one program, and hand it to the kernel."""
    sections = _sections(elf)
    linked = b"".join(_link(sections, stage, stage is stages[-1]) for stage in stages)
    code = ctypes.create_string_buffer(linked, len(linked))
    licence, log = ctypes.create_string_buffer(1), ctypes.create_string_buffer(_LOG_BYTES)
    program = _SOCKET_FILTER, len(linked) // 8, ctypes.addressof(code), ctypes.addressof(licence)
    # Level 4 asks for no trace, only the verifier's objection and its statistics.
    logging = 4, len(log), ctypes.addressof(log)
    attributes = struct.pack("=IIQQIIQ8x16s", *program, *logging, b"hhhd_count")
    while True:
        try:
            return _tap.bpf(_LOAD_PROGRAM, attributes)
        except BlockingIOError:  # A signal interrupted the verifier.
            continue
        except OSError as error:
            objection = log.value.decode(errors="replace").partition("\n")[0]
            if objection and not objection.startswith(_STATISTICS):
                raise VerifierError(objection) from error
            raise


def _link(sections: Mapping[str, bytes], stage: ProgramStage, is_last: bool) -> bytes:
    code = bytearray(sections[stage.section])
    for place, index in _RELOCATION.iter_unpack(sections[f".rel{stage.section}"]):
        name = _string(
            sections[".strtab"], *_SYMBOL.unpack_from(sections[".symtab"], index * _SYMBOL.size)
        )
        if name == "next_stage":
            distance = 0 if is_last else (len(code) - place) // _JUMP.size - 1
            _JUMP.pack_into(code, place, _IF_NOT_EQUAL, _SECOND_ARGUMENT, distance, 0)
        else:
            kind, value, offset = stage.symbols[name]
            opcode, register, _, addend, _ = _WIDE_LOAD.unpack_from(code, place)
            register |= kind << 4
            _WIDE_LOAD.pack_into(code, place, opcode, register, 0, value, addend + offset)
    return bytes(code)


def _create_map(name: str, kind: int, entry_size: int, entries: int, flags: int) -> int:
    fields = kind, 4, entry_size, entries, flags, f"hhhd_{name}".encode()
    return _tap.bpf(_CREATE_MAP, struct.pack("=5I8x16s", *fields))


def _sections(elf: bytes) -> dict[str, bytes]:
    start, count, names = struct.unpack_from("<40xQ12xHH", elf)
    headers = _SECTION.iter_unpack(elf[start : start + count * _SECTION.size])
    contents = [(name, elf[offset : offset + size]) for name, offset, size in headers]
    return {_string(contents[names][1], name): content for name, content in contents}


def _string(table: bytes, start: int) -> str:
    return table[start : table.index(0, start)].decode()
