"""What the seeds of the flow targets share."""

import struct
from collections.abc import Iterator

from tests.support import flow_wire as wire
from tests.support.captures import FRAME

_NOW = 1_767_607_200
_NTP = (_NOW + 2_208_988_800) << 32
_FLOW = [(wire.SRC, 4, "10.0.0.1"), (wire.DST, 4, "10.0.0.2"), (2, 4, 900), (1, 8, 90_000)]
_EXTRAS = [
    [(wire.START_UPTIME, 4, -9000), (wire.END_UPTIME, 4, 0), (wire.PROTOCOL, 1, 6)],
    [(wire.START_MS, 8, _NOW * 1000 - 9000), (wire.END_MS, 8, _NOW * 1000), (wire.SAMPLER, 1, 1)],
    [(150, 4, _NOW - 9), (151, 4, _NOW), (wire.INPUT, 2, 1), (wire.DIRECTION, 1, 1)],
    [(154, 8, _NTP), (161, 4, 500), (wire.SAMPLING_INTERVAL, 2, 100)],
    [(158, 4, 9_000_000), (159, 4, 0), (232, 4, 700), (299, 4, 7)],
    [(wire.SRC6, 16, "2001:db8::1"), (wire.DST6, 16, "2001:db8::2"), (60, 1, 6)],
    [(wire.FRAME_SECTION, wire.VARIABLE, FRAME), (wire.FRAME_SIZE, 2, 64), (82, 0, b"")],
    [(wire.IP_SECTION, wire.VARIABLE, FRAME[14:].ljust(300, b"\0")), (323, 8, _NOW * 1000)],
    [(wire.PROTOCOL, 1, 1), (32, 2, 0x800), (197, 1, 0x20), (226, 4, "10.0.0.3"), (228, 2, 80)],
    [(24, 4, 5000), (23, 4, 10**6), (301, 4, 1), (wire.INPUT, 2, 1), (wire.DIRECTION, 1, 0)],
]
_OPTIONS = [
    [(wire.SAMPLER, 1, 1), (305, 4, 1), (306, 4, 99)],
    [(2, 4, 1), (wire.INPUT, 4, 1), (309, 4, 1), (310, 4, 256)],
    [(145, 2, 256), (149, 4, 1), (311, 8, struct.pack("!d", 0.01))],
    [(1, 4, 0), (307, 4, 1), (308, 4, 9), (wire.BOOTED, 8, _NOW * 1000)],
    [(301, 4, 1), (302, 4, 1), (302, 4, 2), (330, 2, 999), (332, 2, 9), (36, 2, 60)],
]


def life(*datagrams: bytes, settings: int = 0, ports: int = 1) -> bytes:
    """An input for flow_export.h, with a second or so between the datagrams."""
    heads = (struct.pack("!BH", 11, n % ports << 10 | len(d)) for n, d in enumerate(datagrams))
    return bytes([settings]) + b"".join(map(bytes.__add__, heads, datagrams))


def templated(version: int, *more: list[tuple[object, int, object]]) -> Iterator[bytes]:
    """Each kind of record with each kind of options, before and after their templates."""
    for extra in [*_EXTRAS, *more]:
        for options in _OPTIONS:
            flow_template, flows = _sets(version, 256, _FLOW + extra, None)
            options_template, rates = _sets(version, 257, options, 1)
            order = [(flows,), (options_template, rates, flow_template), (flows, flows)]
            yield life(
                *(wire.message(version, *s, sequence=n, sent=_NOW + n) for n, s in enumerate(order))
            )
    for counters in (2, 1), (86, 85), (298, 231):
        fields = [*wire.BASIC[:2], *((n, 4) for n in counters), (152, 8), (153, 8), (233, 1)]
        template = wire.Template(version, 256, fields)
        rows = [
            (
                "10.0.0.1",
                "10.0.0.2",
                n,
                n,
                _NOW * 1000 - 9000,
                (_NOW + n) * 1000,
                5 if n < 40 else 2,
            )
            for n in range(1, 41)
        ]
        sets = [template.set, *map(template.data, rows)]
        messages = [wire.message(version, s, sent=_NOW + n) for n, s in enumerate(sets)]
        yield from (life(*messages, ports=ports) for ports in (1, 40))


def _sets(version: int, number: int, fields: list, scopes: int | None) -> tuple[bytes, bytes]:
    template = wire.Template(version, number, [field[:2] for field in fields], scopes)
    return template.set, template.data([field[2] for field in fields])
