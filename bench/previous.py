"""Earlier releases, built from git's history, as peers for benchmarks."""

import compileall
import fcntl
import functools
import shutil
import subprocess
import sys
from pathlib import Path

COMMIT = "92b1a3a"
"""The first release."""
LATEST = "4da4c99"

_PROJECT = Path(__file__).resolve().parents[1]


@functools.cache
def checkout(commit: str = COMMIT) -> Path:
    """Its source, built in place. `python -m bench...` run in this folder uses that release."""
    folder = _PROJECT / "build" / commit
    folder.parent.mkdir(exist_ok=True)
    with (folder.parent / f"{commit}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "run-hhhd").exists():
            _build(commit, folder)
    return folder


def program(commit: str = COMMIT) -> str:
    """The path of its `hhhd` command, which uses the same Python and libraries as ours."""
    return str(checkout(commit) / "run-hhhd")


def _build(commit: str, folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    source = subprocess.run(["git", "archive", commit], cwd=_PROJECT, capture_output=True)
    if source.returncode:
        raise SystemExit(f"this needs commit {commit}; in a shallow clone, git fetch --unshallow")
    subprocess.run(["tar", "x"], input=source.stdout, cwd=folder, check=True)
    build = [sys.executable, "setup.py", "-q", "build_ext", "--inplace"]
    subprocess.run(build, cwd=folder, check=True)
    compileall.compile_dir(folder / "hhhd", quiet=1)
    launcher = folder / "run-hhhd"
    launcher.write_text(f"#!{sys.executable}\nfrom hhhd.cli.main import main\nmain()\n")
    launcher.chmod(0o755)
