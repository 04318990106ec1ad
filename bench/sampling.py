"""Measures what sampling adds to a replay, by reading one capture with it and without it."""

import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from bench.table import Row, print_table
from hhhd.prefix import Prefix
from hhhd.synth.background import Background
from hhhd.synth.capture import write_capture
from hhhd.synth.flood import Flood
from hhhd.synth.packets import generate

ROUNDS = 9
SECONDS = 20
MOST = 0.10
TRAFFIC = (
    Background(700_000),
    Flood(Prefix.parse("198.18.0.80/32"), 100_000, start=3, stop=9, senders=2000),
    Flood(Prefix.parse("198.18.16.0/20"), 1_000_000, start=10, stop=15, senders=500, vector="dns"),
)
CASES = {
    "one detector, 10 kpps": ("--by", "dst", "--threshold", "10kpps"),
    "both detectors, 10 kpps": ("--threshold", "10kpps"),
    "both detectors, 5%": (),
}


def _replay(capture: Path, *flags: str) -> tuple[float, int]:
    """The seconds that it took, and how many prefixes it detected."""
    command = [sys.executable, "-m", "hhhd", "replay", "--json", str(capture), *flags]
    started = time.perf_counter()
    output = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    return time.perf_counter() - started, output.count(b'"event": "detected"')


def rows(folder: Path) -> Iterator[Row]:
    capture = folder / "floods.pcap"
    packets = write_capture(capture, generate(TRAFFIC, SECONDS), snaplen=64)
    on, off = folder / "on.yaml", folder / "off.yaml"
    on.write_text("sampling: {packets: 256}\n")
    off.write_text("sampling: {packets: 0}\n")
    for name, flags in CASES.items():
        # In pairs, so that noise hits both alike.
        pairs = [
            [_replay(capture, "--config", str(config), *flags) for config in (on, off)]
            for _ in range(ROUNDS)
        ]
        cost = statistics.median(sampled[0] / plain[0] for sampled, plain in pairs) - 1
        figure = f"{packets / 1e6:.0f} M packets, {name}, {pairs[0][0][1]} detections"
        yield Row(figure, f"{cost:+.1%} of the time", f"at most {MOST:.0%}", cost <= MOST)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        print_table("Sampling", rows(Path(folder)))


if __name__ == "__main__":
    main()
