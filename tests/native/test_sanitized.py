"""The bindings, which the fuzzers do not reach, under ASan and UBSan."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

from fuzz.runner import QUICK_BUILD
from tests.support.needs import PROJECT, needs_programs

MODULES = (
    "files/_capture",
    "counters/_census",
    "counters/_tally",
    "packet/_headers",
    "search/_evidence",
    "_rows",
)
SANITIZERS = ("-fsanitize=address,undefined", "-fno-sanitize-recover=all")
FLAGS = ("-shared", "-fPIC", "-g1", *QUICK_BUILD, *SANITIZERS)
FOLDERS = ("tests/native", "tests/detect", "tests/signature/test_headers.py")
CHOSEN = (
    "cells_equal or sample_is or impossible_block or elsewhere or table_grows or refused_by_name"
    " or passed_over or odd_pieces or datagrams or header_moves or permutation or are_merged"
    " or their_memory or libpcap or still_held"
    " or native_bets or impossible_leases or gets_one_cleared"
    " or native_requests or paper_search_finds_hosts_inside or one_prefix or test_rows_are"
)


@needs_programs("gcc")
def test_the_bindings_are_clean(tmp_path):
    unwanted = shutil.ignore_patterns(
        "__pycache__", *(f"{Path(name).name}.*so" for name in MODULES)
    )
    for folder in ("hhhd", "fuzz", "tests"):
        shutil.copytree(PROJECT / folder, tmp_path / folder, ignore=unwanted)
    shutil.copy(PROJECT / "pyproject.toml", tmp_path)
    for name in MODULES:
        command = [
            "gcc",
            *FLAGS,
            "-I.",
            "-I",
            sysconfig.get_path("include"),
            f"{name}.c",
            f"-o{name}.so",
        ]
        subprocess.run(command, cwd=tmp_path / "hhhd" / "native", check=True)
    runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-qs", *FOLDERS, "-k", CHOSEN],
        cwd=tmp_path,
        env=os.environ | {"LD_PRELOAD": runtime, "ASAN_OPTIONS": "detect_leaks=0"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-5000:]
