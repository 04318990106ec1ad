"""Each kind of sample and of record, and a header of each tunnel."""

from collections.abc import Iterator

from fuzz.flow_export import life
from tests.support.captures import FRAME
from tests.support.flow_wire import flow_sample, raw_header, sampled_ip, sflow
from tests.support.frames import TUNNELS

_DECAP = 16


def seeds() -> Iterator[bytes]:
    records = [
        raw_header(FRAME),
        raw_header(FRAME[14:], protocol=11),
        sampled_ip("10.0.0.1", "10.0.0.2", 100, protocol=6),
        sampled_ip("2001:db8::1", "2001:db8::2", 100),
    ]
    for record in records:
        plain, expanded = flow_sample(record, rate=1000), flow_sample(record, expanded=True)
        yield life(sflow(plain, plain), sflow(expanded, sequence=1, agent="2001:db8::9"))
    shedding = [
        flow_sample(records[0], rate=10, source=1 + n // 9, counts=(n, 900 * n, n))
        for n in range(12)
    ]
    yield life(*(sflow(sample, sequence=2 * n) for n, sample in enumerate(shedding)))
    for frame in TUNNELS.values():
        yield life(sflow(flow_sample(raw_header(frame))), settings=_DECAP)
