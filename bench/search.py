"""The search and the baseline, beside the previous release.

`python -m bench.search [PART...]` runs some of the parts. Those with a daemon need root.
"""

import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from bench import previous
from bench.daemon import background
from bench.table import Row, print_table
from bench.usage import cpu_share, run
from tests.support.daemon import Daemon
from tests.support.needs import PROJECT
from tests.support.network import LINK, Network, udp_frame

TOOLS = PROJECT.parent / "shared" / "tools"
HHHD = str(Path(sys.executable).with_name("hhhd"))
ROUNDS = 3
SETTLING, MEASURING = 10, 10
"""Seconds, for each run of a daemon."""


def _tool(name: str, *arguments: str) -> str:
    command = [sys.executable, TOOLS / name, *arguments]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def _no_slower(figure: str, ours: float, theirs: float) -> Row:
    measured = f"{ours:.2f} s against {theirs:.2f} s: {ours / theirs:.2f}"
    return Row(figure, measured, "no slower", ours <= theirs)


def _totals(output: str) -> Counter[str]:
    totals: Counter[str] = Counter()
    for name, number in re.findall(r" ([a-z]+) (\d+) ", output):
        totals[name] += int(number)
    return totals


def _replay_seconds(programs: Sequence[str], trace: str, threshold: str) -> list[float]:
    """The median for each program. They take turns, since the machine's speed wanders."""
    rounds = [
        [float(_tool("score", program, trace, threshold).split()[-2]) for program in programs]
        for _ in range(ROUNDS)
    ]
    return np.median(rounds, axis=0).tolist()


def score() -> Iterator[Row]:
    """Every row of `tools/score`."""
    programs = HHHD, previous.program(previous.LATEST)
    outputs = [_tool("score", program) for program in programs]
    ours, theirs = map(_totals, outputs)
    for figure, name, whole, most in [
        ("Episodes missed", "missed", "episodes", 0),
        ("Stale detections", "stale", "detections", 0),
        ("Inexact detections", "inexact", "detections", 0),
        ("Needless detections", "needless", "detections", 34),
    ]:
        measured = " against ".join(f"{each[name]:,} of {each[whole]:,}" for each in (ours, theirs))
        yield Row(f"`score`: {figure}", measured, f"at most {most}", ours[name] <= most)
    seconds = [_replay_seconds(programs, *row.split()[:2]) for row in outputs[0].splitlines()]
    yield _no_slower("`score`: All its replays", *np.sum(seconds, axis=0).tolist())


def samples() -> Iterator[Row]:
    """Each sample in pcaps/, with no flags."""
    programs = HHHD, previous.program(previous.LATEST)
    for sample in sorted((PROJECT / "pcaps").glob("*.pcap.xz")):
        rounds = [
            [run(program, "replay", str(sample)).seconds for program in programs]
            for _ in range(ROUNDS)
        ]
        yield _no_slower(f"`replay {sample.name}`", *np.median(rounds, axis=0).tolist())


def _daemon_cpu(
    frames: Sequence[bytes], *setups: tuple[Path, dict], rate: int = 200_000
) -> list[float]:
    """The median share of a core for each release and its detectors. They take turns."""
    shares: list[list[float]] = [[] for _ in setups]
    with tempfile.TemporaryDirectory() as folder, Network() as network:
        for _ in range(ROUNDS):
            for (release, detectors), measured in zip(setups, shares, strict=True):
                config = {"detectors": detectors}
                daemon = Daemon(folder, "--interface", LINK, config=config, host=network.receiver)
                daemon.wrapper = ["env", f"--chdir={release}"]
                with daemon:
                    sending = frames and network.send(frames, rate=rate)
                    time.sleep(SETTLING)
                    measured.append(cpu_share(daemon.process.pid, MEASURING))
                    if sending:
                        sending.stop()
    return [statistics.median(measured) for measured in shares]


def _shares(ours: float, theirs: float) -> str:
    return f"{ours:.1%} of a core against {theirs:.1%}: {ours / theirs:.2f}"


def crowded() -> Iterator[Row]:
    """200 hosts of a /16, each at 0.8 to 1.2 times the threshold."""
    random = np.random.default_rng(0)
    hosts, loads = random.choice(2**16, 200, replace=False), random.uniform(0.8, 1.2, 200)
    order = random.choice(hosts, 50_000, p=loads / loads.sum())
    frames = [udp_frame(f"198.18.{host >> 8}.{host & 255}") for host in order]
    detectors = {"dst": {"by": "dst", "threshold": "1kpps"}}
    ours, theirs = _daemon_cpu(
        frames, (PROJECT, detectors), (previous.checkout(previous.LATEST), detectors)
    )
    figure = "The daemon, with 200 prefixes near their threshold"
    yield Row(figure, _shares(ours, theirs), "1/2", ours <= theirs / 2)


def idle() -> Iterator[Row]:
    """Two detectors on a silent link."""
    detectors = {side: {"by": side, "threshold": "10kpps"} for side in ("src", "dst")}
    ours, theirs = _daemon_cpu(
        [], (PROJECT, detectors), (previous.checkout(previous.LATEST), detectors)
    )
    yield Row("The daemon, idle", _shares(ours, theirs), "under 1.5%", ours < 0.015)


def normal() -> Iterator[Row]:
    """`tools/score-normal` with a baseline."""
    pattern = re.compile(r"found (\d+) of 24 .* (\d+) detections, (\d+) incidents; (\d+) s")
    programs = HHHD, previous.program(previous.LATEST)
    outputs = [_tool("score-normal", program, "--baseline") for program in programs]
    found, detections, incidents, seconds = zip(
        *(map(int, pattern.findall(output)[0]) for output in outputs), strict=True
    )
    measured = "{} against {}".format
    yield Row("`score-normal`: Floods found, of 24", measured(*found), "22", found[0] >= 22)
    figure = "`score-normal`: Other detections a day"
    yield Row(figure, measured(*detections), "no more", detections[0] <= detections[1])
    yield Row("`score-normal`: Other incidents a day", measured(*incidents), "5", incidents[0] <= 5)
    yield _no_slower("`score-normal`: Its replay", *seconds)


def baseline() -> Iterator[Row]:
    """200 kpps of Zipf-like traffic, once the baseline has learned it."""
    fixed = {"by": "dst", "threshold": "10kpps"}
    learned = fixed | {"baseline": {"learn": f"{SETTLING / 2}s"}}
    ours, without = _daemon_cpu(
        background(), (PROJECT, {"dst": learned}), (PROJECT, {"dst": fixed})
    )
    figure = "The daemon with a baseline, against without"
    yield Row(figure, _shares(ours, without), "1.25", ours <= 1.25 * without)


PARTS = {part.__name__: part for part in (score, samples, crowded, idle, normal, baseline)}


def rows(names: Sequence[str]) -> Iterator[Row]:
    for name in names:
        if PARTS[name] in (score, normal) and not TOOLS.is_dir():
            yield Row(f"`{name}`", "left out: it needs ../shared")
        elif PARTS[name] in (crowded, idle, baseline) and os.geteuid():
            yield Row(f"`{name}`", "left out: it needs root")
        else:
            yield from PARTS[name]()


def main() -> None:
    names = sys.argv[1:] or list(PARTS)
    if unknown := set(names) - PARTS.keys():
        sys.exit(f"no part named {', '.join(sorted(unknown))}; there are {', '.join(PARTS)}")
    print_table(f"The search, against {previous.LATEST}", rows(names))


if __name__ == "__main__":
    main()
