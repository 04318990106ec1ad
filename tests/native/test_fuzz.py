"""A short, seeded pass of every fuzz target, under ASan and UBSan."""

import importlib

import pytest

from fuzz.runner import is_native, short_pass, targets
from tests.support.needs import needs_programs

RUNS = 5000


@needs_programs("clang")
@pytest.mark.parametrize("target", [*filter(is_native, targets())])
def test_a_short_pass_finds_no_fault(tmp_path, target):
    executions, edges = short_pass(target, tmp_path, RUNS)
    assert executions >= RUNS
    assert edges > 100


@pytest.mark.parametrize("target", [target for target in targets() if not is_native(target)])
def test_a_python_target_takes_its_seeds_whole_and_cut(target):
    module = importlib.import_module(f"fuzz.{target}")
    seeds = list(module.seeds())
    assert seeds
    for seed in seeds:
        module.run(seed)
        module.run(seed[: len(seed) // 2])
