"""`python -m bench [NAME...]` prints every figure of docs/performance.md."""

import importlib
import os
import platform
import sys
from pathlib import Path

BENCHMARKS = (
    "detection",
    "stress",
    "search",
    "ablation",
    "replay",
    "sampling",
    "signatures",
    "flows",
    "daemon",
    "hooks",
    "cluster",
    "live",
    "mitigation",
    "reaction",
    "defences",
)


def main() -> None:
    names = sys.argv[1:] or BENCHMARKS
    if unknown := set(names) - set(BENCHMARKS):
        sys.exit(f"no benchmark named {', '.join(unknown)}; there are {', '.join(BENCHMARKS)}")
    del sys.argv[1:]
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    processor = next(models, platform.machine())
    system = f"Linux {platform.release()}, Python {platform.python_version()}"
    print(f"{os.cpu_count()} cores of {processor}, {system}")
    for name in names:
        importlib.import_module(f"bench.{name}").main()


if __name__ == "__main__":
    main()
