"""All that was public in the previous release is still there. More may have been added."""

import pytest

from tests.compat.surface import HERE, SURFACES
from tests.support.needs import PROJECT
from tests.support.servers import needs_mosquitto


@needs_mosquitto
@pytest.mark.parametrize("surface", SURFACES)
def test_nothing_is_missing(surface, tmp_path):
    recorded = (HERE / "recorded" / f"{surface.__name__}.txt").read_text().splitlines()
    assert sorted(set(recorded) - surface(PROJECT, tmp_path)) == []
