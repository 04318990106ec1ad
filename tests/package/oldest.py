"""Runs the tests that use a library with its lowest allowed version:  make test-oldest"""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[2]
TOOLS = ["hypothesis", "mmdb-writer", "pytest", "pytest-timeout", "pytest-xdist"]
TESTS = {
    "aiohttp": ["tests/outputs/test_hooks.py"],
    "aiomqtt": ["tests/outputs/test_mqtt.py"],
    "click": ["tests/cli/test_replay.py"],
    "dpkt": ["tests/native/test_dissection.py"],
    "exabgp": ["tests/mitigation/test_bgp.py"],
    "h11": ["tests/daemon/test_httpd.py"],
    "lz4": ["tests/native/test_framing.py"],
    "maxminddb": ["tests/names"],
    "msgspec": ["tests/cluster/test_wire.py", "tests/daemon/test_codec.py"],
    "nats-py": ["tests/cluster/test_access.py", "tests/cluster/test_stream.py"],
    "numpy": ["tests/native/test_tally.py", "tests/signature", "tests/detect/test_attackers.py"],
    "prometheus-client": ["tests/outputs/test_metrics.py"],
    "PyYAML": ["tests/config"],
    "rich": ["tests/view/test_status.py"],
    "scapy": ["tests/live/test_same_counts.py::test_scapy_counts_the_same"],
    "setuptools": ["tests/native/test_build.py"],
    "uvloop": ["tests/daemon/test_restart.py"],
    "zstandard": ["tests/cluster/test_long_messages.py", "tests/native/test_framing.py"],
}


def lowest_versions():
    """Map each library that has a lower bound to a requirement for just that version."""
    project = tomllib.loads((PROJECT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"].values()
    declared = [*project["dependencies"], *(each for extra in extras for each in extra)]
    bounds = filter(None, (re.match(r"([\w-]+)(\[\w+\])?>=([\d.]+)", each) for each in declared))
    return {bound[1]: f"{bound[1]}{bound[2] or ''}=={bound[3]}" for bound in bounds}


def main(folder, *pytest_arguments):
    pins, python = lowest_versions(), str(Path(folder, "bin", "python").absolute())
    if untested := pins.keys() - TESTS.keys():
        sys.exit(f"name the tests that use {', '.join(untested)} in {__file__}")
    install = [python, "-m", "pip", "install", "--quiet", "--no-compile"]
    tests = dict.fromkeys(test for library in pins for test in TESTS[library])
    for command in (
        [sys.executable, "-m", "venv", folder],
        [*install, *pins.values(), *TOOLS],
        [*install, "--no-deps", "--no-build-isolation", "--editable", "."],
        [python, "-m", "pytest", "-q", *(pytest_arguments or tests)],
    ):
        if status := subprocess.run(command, cwd=PROJECT).returncode:
            sys.exit(status)


if __name__ == "__main__":
    main(*sys.argv[1:])
