"""Builds the eBPF object that ships in the package:  python -m tests.support.bpf_object"""

import subprocess
import sysconfig

from tests.support.needs import PROJECT

COMPILER = "clang-14"
"""The same source gives the same bytes only with the same release."""
OBJECT = PROJECT / "hhhd" / "native" / "live" / "tap.bpf.o"
FLAGS = [
    *("-target", "bpfel", "-mcpu=v3", "-O2", "-ffreestanding", "-fno-addrsig", "-Wall", "-Werror"),
    *("-idirafter", f"/usr/include/{sysconfig.get_config_var('MULTIARCH')}"),
    # Without CAP_PERFMON the verifier takes no loop, and no number where a pointer has been.
    *("-mllvm", "-unroll-count=32", "-mllvm", "-unroll-threshold=100000"),
    *("-mllvm", "-no-stack-slot-sharing"),
]


def compile_object():
    command = [COMPILER, *FLAGS, "-I..", "-c", "tap.bpf.c", "-o", "-"]
    return subprocess.run(command, cwd=OBJECT.parent, check=True, stdout=subprocess.PIPE).stdout


if __name__ == "__main__":
    OBJECT.write_bytes(compile_object())
