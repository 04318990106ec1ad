"""Mixes public floods into a server's honest traffic, and runs replay's rules with tcpdump."""

import itertools
import tempfile
from datetime import datetime
from pathlib import Path

from bench.table import Row, print_table
from tests.signature.traffic import START, Traffic, flood_in, taken, timed, write
from tests.support.command import json_lines
from tests.support.needs import CAPTURES

HONEST_PPS, FLOOD_PPS, ONSET, END = 1000, 5000, 12, 20


def judge(name: str, streams: list, upkeep: int, folder: Path) -> Row:
    honest = timed(Traffic().honest(upkeep=upkeep), HONEST_PPS, 0, END)
    flood = [
        packet
        for seed, stream in enumerate(streams, 1)
        for packet in timed(stream, FLOOD_PPS / len(streams), ONSET, END, seed)
    ]
    path = write(folder / "mix.pcap", honest + flood)
    events = [
        e for e in json_lines("replay", path, "--by=dst", "--threshold=2kpps") if "signature" in e
    ]
    delay = datetime.fromisoformat(events[0]["time"]).timestamp() - START - ONSET
    last = events[-1]["signature"]
    coverage, collateral = taken(last, flood, folder), taken(last, honest, folder)
    measured = (
        f"{len(last['rules'])} rules after {delay:.1f} s take {coverage:.1%} (stated "
        f"{last['coverage']:.1%}) and {collateral:.2%} ({last['collateral']:.2%})"
    )
    if "caveat" in last:
        measured += f", `{last['caveat']}`"
    if "crowd" in name:
        return Row(name, measured, "no rule", not any(e["signature"]["rules"] for e in events))
    is_true = max(abs(coverage - last["coverage"]), abs(collateral - last["collateral"])) <= 0.03
    is_good = (coverage >= 0.95 and collateral <= 0.01) or "caveat" in last
    return Row(name, measured, "95% and 1%, or says so; true to 3 points", is_true and is_good)


def main() -> None:
    paths = sorted((CAPTURES / "traffic").glob("flood-*"))
    mixes = [*itertools.combinations(paths, 1), *itertools.combinations(paths, 2)]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for upkeep, title in ((0, "web, QUIC, DNS and a game"), (4, "SSH and outbound HTTPS too")):
            cases = {
                " + ".join(path.stem.removeprefix("flood-") for path in mix): list(
                    map(flood_in, mix)
                )
                for mix in mixes
            }
            cases["flash crowd"] = [Traffic(seed=1).honest(upkeep=upkeep)]
            cases["flash crowd on the web alone"] = [Traffic(seed=1).web()]
            rows = (judge(case, streams, upkeep, folder) for case, streams in cases.items())
            print_table(f"Signatures: flood and honest traffic taken, with {title}", rows)


if __name__ == "__main__":
    main()
