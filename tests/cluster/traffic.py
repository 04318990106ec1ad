"""A sample capture by destination, and a second, slow way to count it."""

import functools
import lzma
import struct
from bisect import bisect_left

import numpy as np

from hhhd.counting import Counts, SampledPacket
from tests.support.needs import PROJECT

_ETHERNET = 14


def sample(name):
    return PROJECT / "pcaps" / f"{name}.pcap.xz"


@functools.cache
def read_sample(name):
    return read_capture(lzma.decompress(sample(name).read_bytes()))


def read_capture(data):
    at, packets = 24, []
    while at < len(data):
        seconds, microseconds, kept, size = struct.unpack_from("<4I", data, at)
        header = data[at + 16 + _ETHERNET : (at := at + 16 + kept)]
        version = header[0] >> 4
        host = version, int.from_bytes(header[16:20] if version == 4 else header[24:40])
        packets.append(((seconds * 10**6 + microseconds) * 1000, size, host, header[:128]))
    hosts = sorted({host for _, _, host, _ in packets})
    rows = [
        (time, size, bisect_left(hosts, host), n) for n, (time, size, host, _) in enumerate(packets)
    ]
    return Traffic(np.array(rows).T, _Hosts(hosts), [packet[3] for packet in packets])


class _Hosts:
    def __init__(self, hosts):
        self.edges = functools.cache(self._edges)
        self.bounds = functools.lru_cache(8)(self._bounds)
        self._hosts = hosts

    def _edges(self, prefix, bits=0):
        """The rank of the first host in each cell of a block, and of the first past it."""
        step = 1 << prefix.host_bits - bits
        starts = (prefix.network + n * step for n in range(2**bits + 1))
        return np.array([bisect_left(self._hosts, (prefix.version, start)) for start in starts])

    def _bounds(self, placement):
        bounds = np.zeros((2, placement.size), int)
        for prefix, bits, slot in placement.blocks:
            edges = self.edges(prefix, bits)
            bounds[:, slot : slot + 2**bits] = edges[:-1], edges[1:]
        return bounds


class Traffic:
    def __init__(self, columns, hosts, headers):
        self.times, self.sizes, self._ranks, self._numbers = self._columns = columns
        self._hosts, self._headers = hosts, headers

    def __len__(self):
        return len(self.times)

    def __getitem__(self, which):
        return Traffic(self._columns[:, which], self._hosts, self._headers)

    def between(self, start, end):
        return self[slice(*self.times.searchsorted((start, end)))]

    def is_to(self, prefix):
        first, past = self._hosts.edges(prefix)
        return (first <= self._ranks) & (self._ranks < past)

    def split(self, weights, seed=0):
        """Each packet goes to one part, by these odds."""
        odds = np.array(weights) / sum(weights)
        chosen = np.random.default_rng(seed).choice(len(odds), len(self), p=odds)
        return [self[chosen == n] for n in range(len(odds))]

    def count(self, placement):
        order = self._ranks.argsort()
        first, past = self._ranks[order].searchsorted(self._hosts.bounds(placement))
        sizes = np.concatenate([[0], self.sizes[order].cumsum()])
        cells = np.array([past - first, sizes[past] - sizes[first]], np.uint64)
        return Counts(placement, cells, len(self), int(sizes[-1]))

    def take(self, request, limit):
        chosen = (self[self.is_to(request.prefix)] if request.prefix else self)[:limit]
        return [
            SampledPacket(request.key, time, size, self._headers[number])
            for time, size, _, number in chosen._columns.T.tolist()
        ]
