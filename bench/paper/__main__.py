"""`python -m bench.paper [NAME...]` runs the experiments and rewrites their part of the page."""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor

from bench.paper import bursts, errors, normal, page, rivals, scaling, tails

EXPERIMENTS = {
    "scaling": scaling.run,
    "errors": errors.run,
    "tails": tails.run,
    "rivals": rivals.run,
    "bursts": bursts.run,
    "normal": normal.run,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.paper")
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(EXPERIMENTS))
    names = parser.parse_args().names or list(EXPERIMENTS)
    if unknown := set(names) - EXPERIMENTS.keys():
        parser.error(f"no experiment {unknown.pop()!r}; choose from {', '.join(EXPERIMENTS)}")
    with ProcessPoolExecutor() as pool:
        for name in names:
            started = time.monotonic()
            results = EXPERIMENTS[name](pool)
            page.fill(name, results)
            print(f"\n### {name} ({time.monotonic() - started:.0f} s)\n\n{results}", flush=True)


if __name__ == "__main__":
    main()
