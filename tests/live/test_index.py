"""The trie in front of live capture's table, with more segments than it has nodes for."""

import ipaddress
import random

import pytest

from hhhd.counting import PACKETS, Scope
from hhhd.ingest.live.banks import Banks
from hhhd.ingest.live.links import ETHERNET
from hhhd.ingest.live.ring import RingTap
from hhhd.ingest.live.settings import CaptureSettings
from hhhd.prefix import WIDTH, Prefix
from tests.support.live import placement
from tests.support.network import udp_frame


@pytest.mark.parametrize(("version", "spread"), [(4, 32), (4, 14), (6, 128), (6, 72), (6, 14)])
def test_each_of_many_scattered_hosts_is_counted_in_its_own_cell(version, spread):
    rng = random.Random(0)
    hosts = list({rng.getrandbits(spread) | 1 for _ in range(4000)})
    placed = placement(*((Prefix(version, host, WIDTH[version]), 0) for host in hosts))
    tap = RingTap(CaptureSettings(("eth0",)), interval=1)
    banks = Banks(tap, [Scope("dst")], [len(hosts)])
    banks.open([placed])
    address = ipaddress.IPv4Address if version == 4 else ipaddress.IPv6Address
    for host in hosts[::2]:
        for neighbour in host, host - 1:
            tap.banks.count(udp_frame(address(neighbour)), ETHERNET, 0, 0)
    banks.flip()
    (counts,) = banks.collect().counts
    assert counts.cells[PACKETS].tolist() == [1 - number % 2 for number in range(len(hosts))]
    assert counts.packets == 2 * len(hosts[::2])
