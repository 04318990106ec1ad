"""Builds one extension for each _NAME.c under hhhd/native. Everything else is in pyproject.toml.

To rebuild in a checkout:  python setup.py -q build_ext --inplace [--only _NAME]
"""

import os
import sys
import tempfile
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import BaseError, CCompilerError, ExecError

NATIVE = Path("hhhd/native")
# Python's own flags ask for debugging information, which takes a fifth of the time.
FLAGS = ["-std=gnu11", "-O3", "-g0", "-Wall", "-Wextra", "-Wno-unused-parameter"]
PREREQUISITES = [
    ("#include <stdint.h>", "a C compiler", "gcc libc6-dev", "gcc"),
    ("#include <Python.h>", "Python's headers", "python3-dev", "python3-devel"),
]
if sys.platform == "linux":
    PREREQUISITES.append(
        ("#include <linux/if_packet.h>", "the kernel's headers", "linux-libc-dev", "kernel-headers")
    )


class BuildNative(build_ext):
    user_options = [*build_ext.user_options, ("only=", None, "build just this module")]  # noqa: RUF012
    only = None

    def run(self):
        if self.only:
            self.extensions = [e for e in self.extensions if e.name.endswith(f".{self.only}")]
        self.parallel = self.parallel or os.cpu_count()
        super().run()

    def build_extensions(self):
        for line, what, debian, fedora in PREREQUISITES:
            if not self._compiles(line):
                raise BaseError(
                    f"hhhd needs {what} to build. On Debian or Ubuntu: apt install {debian}. "
                    f"On Fedora or RHEL: dnf install {fedora}."
                )
        super().build_extensions()

    def copy_file(self, source, target, **options):
        """Replace a module in one step, so that no process imports half of it."""
        result = super().copy_file(source, f"{target}.new", **options)
        os.replace(f"{target}.new", target)
        return result

    def _compiles(self, line):
        with tempfile.TemporaryDirectory() as folder:
            probe = Path(folder, "probe.c")
            probe.write_text(f"{line}\n")
            try:
                self.compiler.compile([str(probe)], output_dir=folder)
            except (CCompilerError, ExecError, OSError):
                return False
        return True


setup(
    ext_modules=[
        Extension(
            ".".join(source.with_suffix("").parts),
            sources=[str(source)],
            depends=sorted(map(str, NATIVE.rglob("*.h"))),
            include_dirs=[str(NATIVE)],
            define_macros=[("Py_LIMITED_API", "0x030B0000")],
            extra_compile_args=FLAGS,
            py_limited_api=True,
        )
        for source in sorted(NATIVE.rglob("_*.c"))
    ],
    cmdclass={"build_ext": BuildNative},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
