"""Replay's speed and memory, beside tcpdump, cat and zstd on the same cached files.

The captures take 9 GB, and are kept in the temporary folder for the next run.
"""

import compileall
import math
import multiprocessing
import os
import statistics
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from bench import previous
from bench.table import Row, print_table
from bench.usage import Cost, run

PROJECT = Path(__file__).resolve().parents[1]
CACHE = Path(tempfile.gettempdir(), "hhhd-bench-replay-1")
RUNS = 3
SNAP_LENGTH = 64
MEMORY_LIMIT = 120
THRESHOLDS = {"5%": "5%", "10 kpps": "10kpps"}


class Recipe(NamedTuple):
    attack: str
    seconds: float
    background_pps: float
    attack_pps: float
    start: float | None = None
    stop: float | None = None


BUSY = Recipe("host-flood", 40, 950_000, 150_000)
RECIPES = {
    "busy.pcap": BUSY,
    "busy.pcapng": BUSY,
    "tenth.pcap": BUSY._replace(seconds=4),
    "spoofed.pcap": Recipe("spoofed-spray", 10, 10_000, 1_000_000, 0, math.inf),
    "day.pcap": Recipe("host-flood", 86_400, 10, 20_000, 50_000, 50_005),
}


def _write(name: str, recipe: Recipe) -> None:
    from hhhd.synth.capture import write_capture
    from hhhd.synth.scenarios import scenario

    traffic = scenario(
        recipe.attack,
        duration=recipe.seconds,
        background_pps=recipe.background_pps,
        pps=recipe.attack_pps,
        start=recipe.start,
        stop=recipe.stop,
    )
    write_capture(CACHE / f"partial-{name}", traffic.batches(), SNAP_LENGTH)
    (CACHE / f"partial-{name}").rename(CACHE / name)


def make_captures() -> None:
    CACHE.mkdir(exist_ok=True)
    missing = [(name, recipe) for name, recipe in RECIPES.items() if not (CACHE / name).exists()]
    # In other processes, since a child's peak memory starts from its parent's.
    with multiprocessing.Pool(2) as pool:
        pool.starmap(_write, missing, chunksize=1)
    if not (CACHE / "busy.pcap.zst").exists():
        _run("zstd", "-qf", "-T0", "busy.pcap", "-o", "partial.zst")
        (CACHE / "partial.zst").rename(CACHE / "busy.pcap.zst")
    os.sync()


def _run(*command: str) -> Cost:
    return run(*command, folder=CACHE)


def _race(*commands: tuple[str, ...], runs: int = RUNS) -> list[Cost]:
    """Each command's median time and highest memory, taking turns so that noise hits all alike."""
    rounds = [[_run(*command) for command in commands] for _ in range(runs)]
    return [
        Cost(statistics.median(c.seconds for c in costs), max(c.megabytes for c in costs))
        for costs in zip(*rounds, strict=True)
    ]


def _replay(name: str, *flags: str) -> tuple[str, ...]:
    return "env", f"PYTHONPATH={PROJECT}", sys.executable, "-m", "hhhd", "replay", name, *flags


def _one_detector(name: str) -> list[tuple[str, ...]]:
    return [_replay(name, "--by", "dst", "--threshold", each) for each in THRESHOLDS.values()]


def _tcpdump(name: str) -> tuple[str, ...]:
    return "tcpdump", "-nr", name, "-w", "/dev/null", "ip proto 99"


def _speed(figure: str, ours: Cost, tcpdump: Cost, target: float = 0) -> Row:
    ratio = tcpdump.seconds / ours.seconds
    measured = f"{ratio:.2f}x tcpdump ({ours.seconds:.2f} s against {tcpdump.seconds:.2f} s)"
    return (
        Row(figure, measured, f"at least {target}x", ratio >= target)
        if target
        else Row(figure, measured)
    )


def _memory(figure: str, cost: Cost) -> Row:
    measured = f"{cost.megabytes:.0f} MB"
    return Row(figure, measured, f"under {MEMORY_LIMIT} MB", cost.megabytes < MEMORY_LIMIT)


def rows() -> Iterator[Row]:
    _run("cat", "busy.pcap")
    tcpdump, cat, one_by_share, one, low, both, both_by_share, recipe, before = _race(
        _tcpdump("busy.pcap"),
        ("cat", "busy.pcap"),
        *_one_detector("busy.pcap"),
        _replay("busy.pcap", "--by", "dst", "--threshold", "2kpps"),
        _replay("busy.pcap", "--threshold", "10kpps"),
        _replay("busy.pcap"),
        _replay("busy.pcap", "--config", str(PROJECT / "config" / "floods.yaml")),
        (
            previous.program(previous.LATEST),
            "replay",
            "busy.pcap",
            "--by",
            "dst",
            "--threshold",
            "10kpps",
        ),
    )
    yield _speed("40 M packets at 1 Mpps, one detector, 5%", one_by_share, tcpdump, 2.5)
    yield _speed("The same at 10 kpps", one, tcpdump, 2.5)
    yield _speed("The same at 2 kpps", low, tcpdump, 1.5)
    measured = f"{one.seconds:.2f} s against {before.seconds:.2f} s"
    figure = f"At 10 kpps, against {previous.LATEST}"
    yield Row(figure, measured, "no slower", one.seconds <= before.seconds)
    yield _speed("The flood recipe's five detectors", recipe, tcpdump)
    ratios = " and ".join(f"{cost.seconds / cat.seconds:.1f}x" for cost in (one_by_share, one))
    yield Row("Their times against `cat`", f"{ratios} ({cat.seconds:.2f} s)")
    yield _speed("Both detectors, 5%", both_by_share, tcpdump, 2)
    yield _speed("Both detectors, 10 kpps", both, tcpdump, 2)

    _run("cat", "busy.pcapng")
    tcpdump, *ours = _race(_tcpdump("busy.pcapng"), *_one_detector("busy.pcapng"))
    for threshold, cost in zip(THRESHOLDS, ours, strict=True):
        yield _speed(f"pcapng, one detector, {threshold}", cost, tcpdump, 2)

    zstd, *ours = _race(("zstd", "-qt", "busy.pcap.zst"), *_one_detector("busy.pcap.zst"))
    for threshold, packed in zip(THRESHOLDS, ours, strict=True):
        ratio = packed.seconds / zstd.seconds
        measured = f"{ratio:.2f}x `zstd -t` ({packed.seconds:.2f} s against {zstd.seconds:.2f} s)"
        yield Row(f"zstd, one detector, {threshold}", measured, "at most 1.3x", ratio <= 1.3)

    day_by_share, day_by_rate, tenth, spoofed = _race(
        _replay("day.pcap"),
        _replay("day.pcap", "--threshold", "10kpps"),
        _replay("tenth.pcap"),
        _replay("spoofed.pcap"),
        runs=1,
    )
    for threshold, cost in (("5%", day_by_share), ("10 kpps", day_by_rate)):
        figure = f"A day at 10 pps with a 5 s flood, {threshold}"
        yield Row(figure, f"{cost.seconds:.1f} s", "under 10 s", cost.seconds < 10)
    yield _memory("Memory, both detectors, 4 M packets", tenth)
    yield _memory("Memory, 40 M packets", both_by_share)
    yield _memory("Memory, 10 M spoofed sources", spoofed)
    yield _memory("Memory, zstd, one detector", packed)


def main() -> None:
    compileall.compile_dir(PROJECT / "hhhd", quiet=1)  # as in an installation
    make_captures()
    print_table("Replay", rows())


if __name__ == "__main__":
    main()
