"""Noticing that the senders of a flood have changed, though its packets have not."""

import itertools

from hhhd.counting import SampledPacket
from hhhd.detect.sampling.change import has_new_senders
from hhhd.signature.table import tabulate
from tests.signature.traffic import Traffic


def test_forged_sources_after_bots_are_news_and_more_of_either_is_not():
    traffic = Traffic()
    addresses = [traffic.random.randbytes(4) for _ in range(100)]
    bots = traffic.flood(lambda t: t.udp(t.random.choice(addresses), 40_000, 53, 40))
    forged = traffic.flood(lambda t: t.udp(t.random.randbytes(4), 40_000, 53, 40))

    def sample(stream, count):
        packets = itertools.islice(stream, count)
        return tabulate(SampledPacket("", 0, size, data[14:]) for data, size in packets)

    both = itertools.chain.from_iterable(zip(bots, forged, strict=True))
    later = {"bots": bots, "forged": forged, "both": both}
    for earlier, expected in (bots, {"forged", "both"}), (forged, set()):
        basis = sample(earlier, 2048)
        assert {k for k, s in later.items() if has_new_senders(sample(s, 128), basis)} == expected
