"""`python -m fuzz.python_target NAME [libFuzzer's arguments]` fuzzes the `run` of fuzz/NAME.py."""

import importlib
import logging
import sys

import atheris

if __name__ == "__main__":
    logging.disable()
    with atheris.instrument_imports(
        include=["hhhd.cluster", "hhhd.match", "hhhd.export.hooks", "hhhd.names", "maxminddb"]
    ):
        target = importlib.import_module(f"fuzz.{sys.argv.pop(1)}")
    atheris.Setup(sys.argv, target.run)
    atheris.Fuzz()
