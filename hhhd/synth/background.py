"""Everyday traffic: skewed, clustered by prefix, and bursty."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hhhd.prefix import Prefix
from hhhd.synth.addresses import Words, cascade, inside, scramble
from hhhd.synth.packets import (
    ACK,
    BATCH,
    MICROSECONDS,
    PSH,
    SMALLEST_FRAME,
    START,
    TCP,
    UDP,
    Packets,
)

_SITES = 512
_FLOWS_PER_SITE = 128
_FLOW_BITS = 16
_SWELL_SECONDS = 0.3
_SHORTEST_TICK = 10_000
_LONGEST_TICK = 60 * MICROSECONDS
_PACKETS_PER_TICK = 256
_POPULARITY_STEPS = 4096

_IPV6_SPACE = Prefix.parse("3fff::/20")
# Public unicast space, which leaves 198.0.0.0/8 to planted targets.
_FIRST_OCTETS = np.setdiff1d(range(1, 224), [10, 100, 127, 169, 172, 192, 198]).astype(np.uint64)

#            share, protocol, port, flags, smallest, largest
_SERVICES = (
    (0.35, TCP, 443, ACK, 60, 60),
    (0.25, TCP, 443, ACK, 1514, 1514),
    (0.15, TCP, 443, PSH | ACK, 100, 1400),
    (0.08, TCP, 80, PSH | ACK, 100, 1514),
    (0.02, TCP, 22, PSH | ACK, 90, 200),
    (0.12, UDP, 443, 0, 80, 1392),
    (0.03, UDP, 53, 0, 80, 130),
)


@dataclass(frozen=True, slots=True)
class Background:
    """Flows into sites (a /24 or a /48), with Zipf's law among sites and among a site's flows.

    Each site's rate jitters from one 10 ms to the next and swells over a few hundred
    milliseconds. The busiest site takes about 15% of the packets, so this traffic has heavy
    prefixes of its own.
    """

    pps: float
    ipv6: float = 0.05
    """About what share of the packets is IPv6."""
    burstiness: float = 0.5
    """The relative deviation of a site's jitter, and about that of its swell. 0 is Poisson."""
    src: Prefix | None = None
    """Confines the IPv4 sources, which otherwise lie all over the public address space."""
    dst: Prefix | None = None

    def batches(self, duration: float, random: np.random.Generator) -> Iterator[Packets]:
        if not self.pps:
            return
        flows = self._flows(random)
        steps = (np.arange(_POPULARITY_STEPS) + 0.5) / _POPULARITY_STEPS
        by_popularity = _zipf(_FLOWS_PER_SITE).cumsum().searchsorted(steps)
        # Longer ticks for thin traffic keep the cost in proportion to the packets.
        tick = int(_PACKETS_PER_TICK / self.pps * MICROSECONDS)
        tick = min(max(tick, _SHORTEST_TICK), _LONGEST_TICK)
        per_tick = self.pps * tick / MICROSECONDS
        ticks = max(1, int(BATCH / max(per_tick, _PACKETS_PER_TICK)))
        end = round(duration * MICROSECONDS)
        bursts = self._bursts(random, tick, ticks)
        for start in range(0, end, tick * ticks):
            counts = random.poisson(next(bursts) * (per_tick * _zipf(_SITES)))
            which_tick, site = np.divmod(np.arange(counts.size).repeat(counts.ravel()), _SITES)
            offset = which_tick * tick + random.integers(tick, size=len(site))
            rank = by_popularity[random.integers(_POPULARITY_STEPS, size=len(site))]
            arrivals = np.sort(offset << _FLOW_BITS | site * _FLOWS_PER_SITE + rank)
            arrivals = arrivals[arrivals >> _FLOW_BITS < end - start]
            batch = flows.select(arrivals & (1 << _FLOW_BITS) - 1)
            yield batch._replace(time=START + (start + (arrivals >> _FLOW_BITS)) * 1000)

    def _bursts(
        self, random: np.random.Generator, tick: int, ticks: int
    ) -> Iterator[NDArray[np.float64]]:
        """Factors with a mean of one, by tick and site: log-normal swell times gamma jitter."""
        memory = math.exp(-tick / MICROSECONDS / _SWELL_SECONDS)
        variance = self.burstiness**2
        level = random.standard_normal(_SITES)
        while True:
            levels = random.standard_normal((ticks, _SITES)) * math.sqrt(1 - memory**2)
            for row in levels:
                row += memory * level
                level = row
            jitter = random.gamma(1 / variance, variance, levels.shape) if variance else 1.0
            yield np.exp(self.burstiness * levels - variance / 2) * jitter

    def _flows(self, random: np.random.Generator) -> Packets:
        """One packet of each flow, site after site."""
        count = _SITES * _FLOWS_PER_SITE
        shuffled = random.permutation(_SITES)
        weights = _zipf(_SITES)[shuffled]
        is_ipv6 = np.empty(_SITES, bool)
        is_ipv6[shuffled] = weights.cumsum() - weights / 2 < self.ipv6
        is_ipv6 = is_ipv6.repeat(_FLOWS_PER_SITE)

        site = np.arange(_SITES).repeat(_FLOWS_PER_SITE)
        peer = random.choice(_SITES, count, p=_zipf(_SITES))
        src_high, src = _hosts(random, peer, is_ipv6, self.src)
        dst_high, dst = _hosts(random, site, is_ipv6, self.dst)

        services = np.array(_SERVICES)
        chosen = random.choice(services[:, 1:].astype(int), count, p=services[:, 0])
        protocol, port, flags, smallest, largest = chosen.T
        size = random.integers(smallest, largest, endpoint=True)
        client_port = random.integers(32_768, 61_000, count)
        from_server = size > 600
        return Packets(
            time=np.zeros(count, np.int64),
            version=np.where(is_ipv6, 6, 4).astype(np.uint8),
            src_high=src_high,
            src=src,
            dst_high=dst_high,
            dst=dst,
            size=np.maximum(size, is_ipv6 * SMALLEST_FRAME[6]).astype(np.uint16),
            protocol=protocol.astype(np.uint8),
            src_port=np.where(from_server, port, client_port).astype(np.uint16),
            dst_port=np.where(from_server, client_port, port).astype(np.uint16),
            flags=flags.astype(np.uint8),
        )


def _zipf(count: int) -> NDArray[np.float64]:
    weights = 1 / np.arange(1.0, count + 1)
    return weights / math.fsum(weights)


def _hosts(
    random: np.random.Generator,
    site: NDArray[np.int64],
    is_ipv6: NDArray[np.bool_],
    confined_to: Prefix | None,
) -> tuple[Words, Words]:
    """An address in each of the given sites."""
    root = np.zeros(_SITES, np.uint64)
    sites = cascade(random, cascade(random, root, 16, odds=0.9), 8, odds=0.7)
    ipv4 = cascade(random, sites[site], 8, odds=0.75)
    high, low = inside(_IPV6_SPACE, ipv4 << np.uint64(8), scramble(ipv4))
    if confined_to:
        ipv4 = inside(confined_to, ipv4, ipv4)[1]
    else:
        octet = _FIRST_OCTETS[(ipv4 >> np.uint64(24)).astype(int) * len(_FIRST_OCTETS) >> 8]
        ipv4 = octet << np.uint64(24) | ipv4 & np.uint64(0xFFFFFF)
    return high * is_ipv6, np.where(is_ipv6, low, ipv4)
