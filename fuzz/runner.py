"""Builds a target with libFuzzer, ASan and UBSan, runs it, and measures what it covered."""

import importlib
import json
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

FOLDER = Path(__file__).resolve().parent
NATIVE = FOLDER.parent / "hhhd" / "native"
PROGRAMS = ("clang", "llvm-profdata", "llvm-cov")

QUICK_BUILD = ("-O0", "-DINLINE=static inline")
"""For short runs, in which optimising the instrumented code takes far longer than running it."""

_SANITIZERS = ("-fsanitize=fuzzer,address,undefined", "-fno-sanitize-recover=all")
_COVERAGE = ("-fsanitize=fuzzer", "-fprofile-instr-generate", "-fcoverage-mapping")
_LIMITS = ("-max_len=4096", "-timeout=20", "-rss_limit_mb=1024", "-malloc_limit_mb=256")


class FuzzError(Exception):
    """A target found a fault, or could not be built."""


class Result(NamedTuple):
    executions: int
    edges: int


def targets() -> list[str]:
    return sorted(
        source.stem for source in FOLDER.glob("*.py") if "\ndef seeds(" in source.read_text()
    )


def is_native(target: str) -> bool:
    """The others are a `run` function in Python, which atheris drives."""
    return (FOLDER / f"{target}.c").exists()


def fuzz(target: str, work: Path, seconds: int) -> Result:
    """Grow the corpus in `work`, where a failing input is also left."""
    return _fuzz(target, work, ("-O1",), f"-max_total_time={seconds}")


def short_pass(target: str, work: Path, runs: int) -> Result:
    """The same from a fixed seed, for so many executions."""
    return _fuzz(target, work, QUICK_BUILD, f"-runs={runs}", "-seed=1", "-print_funcs=0")


def _fuzz(target: str, work: Path, build: tuple[str, ...], *budget: str) -> Result:
    corpus = work / "corpus"
    corpus.mkdir(parents=True, exist_ok=True)
    for number, content in enumerate(importlib.import_module(f"fuzz.{target}").seeds()):
        (corpus / f"seed-{number}").write_bytes(content)
    program: list[str | Path] = [sys.executable, "-m", "fuzz.python_target", target]
    if is_native(target):
        program = [_build(target, work / "fuzzer", *build, *_SANITIZERS)]
    log = _run(*program, corpus, *budget, *_LIMITS, f"-artifact_prefix={work}/").stderr
    executions, edges = re.findall(r"#(\d+)\s+DONE\s+cov: (\d+)", log)[-1]
    return Result(int(executions), int(edges))


def coverage(target: str, work: Path) -> dict[str, tuple[int, int]]:
    """For each of our files that the corpus reaches: its lines that ran, and all its lines."""
    if not is_native(target):
        return {}
    program = _build(target, work / "coverage", *QUICK_BUILD, *_COVERAGE)
    raw, merged = work / "profile.raw", work / "profile"
    _run(program, work / "corpus", "-runs=0", LLVM_PROFILE_FILE=str(raw))
    _run("llvm-profdata", "merge", raw, "-o", merged)
    report = _run("llvm-cov", "export", program, "-summary-only", f"-instr-profile={merged}")
    return {
        str(Path(file["filename"]).relative_to(NATIVE)): (lines["covered"], lines["count"])
        for file in json.loads(report.stdout)["data"][0]["files"]
        if Path(file["filename"]).is_relative_to(NATIVE)
        and (lines := file["summary"]["lines"])["covered"]
    }


def _build(target: str, program: Path, *flags: str) -> Path:
    _run("clang", "-std=gnu11", "-g", *flags, "-I", NATIVE, FOLDER / f"{target}.c", "-o", program)
    return program


def _run(*command: str | Path, **environment: str) -> subprocess.CompletedProcess[str]:
    done = subprocess.run(
        command, capture_output=True, text=True, errors="replace", env=os.environ | environment
    )
    if done.returncode:
        raise FuzzError(f"{command[0]} failed:\n{done.stderr[-6000:]}")
    return done
