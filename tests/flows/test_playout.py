"""Live, no sFlow agent waits for another, and no agent's batches look like a rise."""

import numpy as np
import pytest

from hhhd.counting import SECOND
from hhhd.prefix import Prefix
from hhhd.synth.flood import Flood
from tests.support import flow_wire as w
from tests.support.flow_routers import Watch, at, crowd, flow_router, sflow_agent

VICTIM, STEADY = "198.18.0.1", "198.18.99.1"
HOST = f"{VICTIM}/32"
SPRAY = Prefix.parse("0.0.0.0/1")
NEIGHBOUR = Prefix.parse("198.18.0.9/32")
RATE = 100
"""At the default threshold of 10 kpps, this gives 100 samples a second."""


def from_another(datagrams):
    return [(time, payload, "192.0.2.2") for time, payload, *_ in datagrams]


def batches(times, samples_a_second):
    """An agent that sends at these times all that it has sampled of one steady host."""
    sample = w.flow_sample(w.sampled_ip(VICTIM, STEADY, 100), rate=RATE)
    counts = np.diff(np.floor(np.array(times) * samples_a_second), prepend=0).astype(int)
    parts = [
        (at(time) + 10_000 * first, min(count - first, 10))
        for time, count in zip(times, counts.tolist(), strict=True)
        for first in range(0, count, 10)
    ]
    return [(time, w.sflow(*[sample] * size, sequence=n)) for n, (time, size) in enumerate(parts)]


def delay(datagrams, start):
    return Watch(datagrams).run(start + 3, stop_at=HOST).detected[HOST] - start


def flood(start):
    return Flood(Prefix.parse(HOST), 1000, start=start)


@pytest.mark.parametrize("other", ["sflow", "netflow"])
def test_a_slow_exporter_does_not_delay_a_prompt_one(other):
    slow = {
        "sflow": sflow_agent([Flood(SPRAY, 30)], 8, RATE, flush=1),
        "netflow": flow_router(crowd(100, 3000, 8)),
    }
    prompt = sflow_agent([Flood(SPRAY, 200), flood(5)], 8, RATE, flush=0.05)
    assert delay(prompt + from_another(slow[other]), 5) <= min(delay(prompt, 5) + 0.1, 0.5)


@pytest.mark.parametrize("flush", [None, 0.05])
@pytest.mark.parametrize("background", [0.5, 5, 50])
def test_an_agent_that_was_quiet_is_prompt_once_it_has_a_flood_to_send(background, flush):
    for seed in range(3):
        agent = sflow_agent([Flood(SPRAY, background), flood(5.3)], 8, RATE, seed, flush)
        assert delay(agent, 5.3) <= 0.6


@pytest.mark.parametrize(
    "times",
    [
        np.arange(1, 30),
        np.random.default_rng(0).uniform(0.15, 1, 50).cumsum(),
        [time for time in np.arange(1, 600) / 20 if not 9 < time % 10 < 9.95],
        [*range(1, 10), *np.arange(200, 600) / 20],
    ],
    ids=["each second", "irregular", "stalls", "speeds up"],
)
def test_batches_keep_their_rate_and_add_up(times):
    samples_a_second = 900
    watch = Watch(batches(times, samples_a_second), (100_000, "pps"), interval=SECOND // 10)
    watch.run(35)
    rates = [packets / (end - start) for start, end, packets, _ in watch.intervals if start > 1.2]
    assert max(np.convolve(rates, np.ones(3) / 3)) < 1.25 * samples_a_second * RATE
    assert watch.rates().total() == int(times[-1] * samples_a_second) * RATE
    assert (watch.events, watch.health.skipped) == ([], {})


@pytest.mark.parametrize(("load", "within"), [(10, 0.5), (2, 1.5)])
def test_steady_traffic_is_taken_in_long_intervals_until_a_flood_begins(load, within):
    streams = [Flood(SPRAY, 60), Flood(Prefix.parse(HOST), 100 * load, start=8.1)]
    watch = Watch(sflow_agent(streams, 10, RATE, flush=0.05)).run(8.1 + within, stop_at=HOST)
    assert list(watch.detected) == [HOST]
    assert sum(5 < start < 8 for start, *_ in watch.intervals) <= 12
    assert sum(start > 8 for start, *_ in watch.intervals) >= 5


@pytest.mark.parametrize(
    "streams",
    [
        [Flood(NEIGHBOUR, 300, stop=15.1), Flood(Prefix.parse(HOST), 300, start=15.1)],
        [Flood(Prefix.parse(HOST), 70), Flood(Prefix.parse(HOST), 80, start=15.1)],
        [Flood(Prefix.parse(HOST), 130, start=15.1)],
    ],
    ids=["moves", "rises", "slight"],
)
def test_a_flood_that_hardly_changes_the_total_is_not_late(streams):
    for seed in range(2):
        agent = sflow_agent([Flood(SPRAY, 10), *streams], 25, RATE, seed, flush=0.05)
        watch = Watch(agent).run(25, stop_at=HOST)
        assert HOST in watch.detected
        assert sum(start > 15.1 and end - start > 0.2 for start, end, *_ in watch.intervals) <= 2
