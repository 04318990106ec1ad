"""The previous release, built from git's history, as a peer for benchmarks."""

import compileall
import fcntl
import functools
import shutil
import subprocess
import sys
from pathlib import Path

COMMIT = "92b1a3a"

_PROJECT = Path(__file__).resolve().parents[1]


@functools.cache
def checkout() -> Path:
    """Its source, built in place. `python -m bench...` run in this folder uses that release."""
    folder = _PROJECT / "build" / COMMIT
    folder.parent.mkdir(exist_ok=True)
    with (folder.parent / f"{COMMIT}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "run-hhhd").exists():
            _build(folder)
    return folder


def program() -> str:
    """The path of its `hhhd` command, which uses the same Python and libraries as ours."""
    return str(checkout() / "run-hhhd")


def _build(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    source = subprocess.run(["git", "archive", COMMIT], cwd=_PROJECT, capture_output=True)
    if source.returncode:
        raise SystemExit(f"this needs commit {COMMIT}; in a shallow clone, git fetch --unshallow")
    subprocess.run(["tar", "x"], input=source.stdout, cwd=folder, check=True)
    build = [sys.executable, "setup.py", "-q", "build_ext", "--inplace"]
    subprocess.run(build, cwd=folder, check=True)
    compileall.compile_dir(folder / "hhhd", quiet=1)
    launcher = folder / "run-hhhd"
    launcher.write_text(f"#!{sys.executable}\nfrom hhhd.cli.main import main\nmain()\n")
    launcher.chmod(0o755)
