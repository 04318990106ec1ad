"""Traffic that raises alerts at once with no root, and the check that every alert ends."""

import itertools
import re
import socket
import struct
import tarfile

from tests.support.flow_wire import Template, message
from tests.support.needs import PROJECT
from tests.support.network import udp_frame

HOST, OTHER, QUIET = "198.18.0.1", "198.18.200.9", "198.18.99.9"
HEAVY, OTHER_HEAVY = f"{HOST}/32", f"{OTHER}/32"
DETECTOR = {"by": "dst", "threshold": "200pps", "hold": "300ms"}
# Source and destination address, packets, bytes.
TEMPLATE = Template(10, 256, [(8, 4), (12, 4), (2, 4), (1, 4)])
RECORD = TEMPLATE.data(("198.18.255.1", HOST, 1, 60))

_BEGINNINGS = {"detected": "cleared", "incident_opened": "incident_closed"}


def write_pcap(path, packets):
    """`packets` are (microseconds, frame). The file is replaced in one step."""
    records = (
        struct.pack("<IIII", *divmod(1_700_000_000_000_000 + at, 1_000_000), len(f), len(f)) + f
        for at, f in packets
    )
    draft = path.with_suffix(".draft")
    draft.write_bytes(struct.pack("<IHH8xII", 0xA1B2C3D4, 2, 4, 65535, 1) + b"".join(records))
    return draft.replace(path)


def flood_capture(path, *hosts, pps=2000):
    """A fifth of a second in which each host gets `pps`. With no hosts, a trickle to `QUIET`."""
    frames = [udp_frame(host) for host in hosts or [QUIET]]
    gap = 1_000_000 // (pps * len(hosts)) if hosts else 100_000
    return write_pcap(path, zip(range(0, 200_000, gap), itertools.cycle(frames)))


def export(daemon, *sets):
    """Send an IPFIX message to the daemon's collector."""
    port = int(daemon.status()["sources"][-1]["name"].rpartition(":")[2])
    with socket.socket(type=socket.SOCK_DGRAM) as router:
        router.sendto(message(10, *sets), ("127.0.0.1", port))


def unpack_state(directory, release="92b1a3a"):
    """The state directory that a release wrote. Never remake it: add one for each release."""
    with tarfile.open(PROJECT / f"tests/daemon/state-{release}.tar.gz") as archive:
        for member in archive:
            (directory / member.name).write_bytes(archive.extractfile(member).read())


def complaints(daemon):
    """What it has logged about state that it could not use. Load causes warnings of other kinds."""
    return re.findall(".*(?:cannot be read|damaged|corrupt|misses|unexpected).*", daemon.log)


def open_alerts(events):
    """The alerts that began and did not end. Fails if one is heard of before it begins.

    Delivery is at least once, so an event may be repeated.
    """
    begun, ended = {}, set()
    for event in events:
        if event["event"] in _BEGINNINGS:
            begun[event["id"]] = event
        assert event["id"] in begun, f"no beginning for {event}"
        if event["event"] == _BEGINNINGS[begun[event["id"]]["event"]]:
            ended.add(event["id"])
    return [event for key, event in begun.items() if key not in ended]


def wait_until_all_end(daemon, listener=None):
    """Gives the events that the daemon printed, or that a subscriber heard."""
    heard = (listener or daemon).events
    daemon.wait_until(lambda: heard() and not open_alerts(heard()), "every alert to end")
    return heard()


def ids(events, kind="detected"):
    return {event["id"] for event in events if event["event"] == kind}
