"""Datagrams of sFlow, NetFlow and IPFIX, written from their specifications."""

import struct
from dataclasses import dataclass
from ipaddress import ip_address

VARIABLE = 0xFFFF
REVERSE = 29305

# Information elements, by IANA's numbers. An enterprise's is (enterprise, number).
BYTES, PACKETS, PROTOCOL, TCP_FLAGS, SRC_PORT, SRC, INPUT = 1, 2, 4, 6, 7, 8, 10
DST_PORT, DST, OUTPUT, END_UPTIME, START_UPTIME, SRC6, DST6 = 11, 12, 14, 21, 22, 27, 28
SAMPLING_INTERVAL, SAMPLER, DIRECTION, START_MS, END_MS, BOOTED = 34, 48, 61, 152, 153, 160
FRAME_SIZE, IP_SECTION, FRAME_SECTION = 312, 313, 315
BASIC = [(SRC, 4), (DST, 4), (PACKETS, 4), (BYTES, 4)]
"""The fewest fields of a record that can be counted."""


def packed(address):
    return ip_address(address).packed


def words(*values):
    return struct.pack(f"!{len(values)}I", *(value % 2**32 for value in values))


def opaque(data):
    return words(len(data)) + data + bytes(-len(data) % 4)


def raw_header(frame, length=None, protocol=1):
    return words(1) + opaque(words(protocol, length or len(frame), 0) + opaque(frame[:128]))


def sampled_ip(src, dst, length, protocol=17, ports=(0, 0), flags=0):
    body = words(length, protocol) + packed(src) + packed(dst) + words(*ports, flags, 0)
    return words(4 if ":" in src else 3) + opaque(body)


def flow_sample(*records, rate=1, source=1, input=1, output=2, expanded=False, counts=(0, 0, 0)):
    """`counts` are the source's sequence, pool and drops."""
    sequence, *losses = counts
    if expanded:
        head = words(sequence, 0, source, rate, *losses, 0, input, output >> 30, output % 2**30)
    else:
        head = words(sequence, source, rate, *losses, input, output)
    return words(3 if expanded else 1) + opaque(head + words(len(records)) + b"".join(records))


def sflow(*samples, sequence=0, agent="192.0.2.1", sub_agent=0):
    head = words(5, 2 if ":" in agent else 1) + packed(agent)
    return head + words(sub_agent, sequence, 0, len(samples)) + b"".join(samples)


def netflow5_record(
    src, dst, packets, size, first=0, last=0, input=1, output=2, ports=(0, 0), protocol=17
):
    counts = struct.pack("!4xHH", input, output) + words(packets, size, first, last)
    return packed(src) + packed(dst) + counts + struct.pack("!HH2xB9x", *ports, protocol)


def netflow5(*records, uptime=0, sequence=0, rate=0, engine=0):
    head = struct.pack("!HH", 5, len(records)) + words(uptime, 0, 0, sequence)
    return head + struct.pack("!HH", engine, rate) + b"".join(records)


def as_set(number, body):
    return struct.pack("!HH", number, 4 + len(body)) + body


def message(version, *sets, domain=0, sequence=0, uptime=0, sent=0):
    body = b"".join(sets)
    if version == 9:
        return struct.pack("!HH", 9, len(sets)) + words(uptime, sent, sequence, domain) + body
    return struct.pack("!HH", 10, 16 + len(body)) + words(sent, sequence, domain) + body


@dataclass
class Template:
    """`fields` are (element, length). With `scopes`, that many of them make it one of options."""

    version: int
    number: int
    fields: list
    scopes: int | None = None

    @property
    def set(self):
        count, is_options = len(self.fields), self.scopes is not None
        if not is_options:
            counts = [count]
        elif self.version == 9:
            counts = [4 * self.scopes, 4 * (count - self.scopes)]
        else:
            counts = [count, self.scopes]
        head = struct.pack(f"!{1 + len(counts)}H", self.number, *counts)
        body = b"".join(_specifier(*field) for field in self.fields)
        return as_set(is_options + (0 if self.version == 9 else 2), head + body)

    def record(self, *values):
        """Each value is a number, an address or bytes."""
        pairs = zip(self.fields, values, strict=True)
        return b"".join(_encoded(value, length) for (_, length), value in pairs)

    def data(self, *rows, padding=0):
        return as_set(self.number, b"".join(self.record(*row) for row in rows) + bytes(padding))


def _specifier(element, length):
    if isinstance(element, tuple):
        return struct.pack("!HHI", element[1] | 0x8000, length, element[0])
    return struct.pack("!HH", element, length)


def _encoded(value, length):
    if isinstance(value, int):
        return (value % 256**length).to_bytes(length)
    value = packed(value) if isinstance(value, str) else value
    if length != VARIABLE:
        return value
    return (bytes([len(value)]) if len(value) < 255 else b"\xff" + len(value).to_bytes(2)) + value
