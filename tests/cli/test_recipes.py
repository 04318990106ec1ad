"""Each file in config/ finds what it promises, and leaves alone what it says it does."""

import pytest

from hhhd.prefix import Prefix
from hhhd.synth.capture import write_capture
from hhhd.synth.flood import Flood
from hhhd.synth.packets import generate
from tests.support.command import json_lines
from tests.support.needs import PROJECT

net = Prefix.parse
SERVER, SERVER6 = net("198.18.0.80"), net("2001:db8::80")

RECIPES = {
    "hhhd": (
        20,
        [
            Flood(SERVER, 30_000, vector="https"),
            Flood(SERVER, 3000, vector="dns"),
            Flood(SERVER, 500),
            Flood(SERVER, 9000, start=17),
        ],
        {("syn", "198.18.0.80/32")},
    ),
    "carpet-bombing": (
        4,
        [
            Flood(net("198.18.8.0/22"), 15_000),
            Flood(SERVER, 20_000),
            Flood(net("192.0.2.1"), 20_000),
            Flood(net("198.18.96.5"), 4000),
        ],
        {("packets", "198.18.8.0/22"), ("packets", "198.18.96.5/32")},
    ),
    "crawlers": (
        35,
        [
            Flood(SERVER, 3000, src=net("198.18.64.0/24")),
            Flood(SERVER6, 3000, src=net("2001:db8:5::9")),
            Flood(SERVER, 3000, src=net("192.0.2.7")),
            Flood(SERVER, 9000, src=net("198.19.0.1"), stop=5),
        ],
        {("crawlers", "198.18.64.0/24"), ("crawlers", "2001:db8:5::/64")},
    ),
    "floods": (
        3,
        [
            Flood(SERVER, 40_000, vector="https"),
            Flood(SERVER, 4000),
            Flood(net("198.18.8.8"), 40_000, vector="ntp", senders=500),
            Flood(net("192.0.2.1"), 4000),
        ],
        {("syn", "198.18.0.80/32"), ("reflection", "198.18.8.8/32")},
    ),
    "mirror-port": (
        7,
        [Flood(SERVER, 80_000, src=net("198.18.64.0/26"), vector="dns")],
        {("victims", "198.18.0.80/32"), ("talkers", "198.18.64.0/24")},
    ),
}


@pytest.mark.parametrize("name", [path.stem for path in sorted(PROJECT.glob("config/*.yaml"))])
def test_recipe(name, tmp_path):
    duration, floods, expected = RECIPES[name]
    write_capture(tmp_path / "a.pcap", generate(floods, duration))
    summary = json_lines("replay", tmp_path / "a.pcap", "--config", f"config/{name}.yaml")[-1]
    assert {(hitter["detector"], hitter["prefix"]) for hitter in summary["hitters"]} == expected
