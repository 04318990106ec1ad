import contextlib

import pytest

from hhhd.prefix import Prefix
from hhhd.synth.capture import write_capture
from hhhd.synth.flood import Flood
from hhhd.synth.packets import generate
from tests.cluster.servers import THRESHOLD, VICTIM


@pytest.fixture(scope="session")
def flood(tmp_path_factory):
    """For a sensor to play: a flood without end, at 0.6 times the threshold."""
    path = tmp_path_factory.mktemp("flood") / "flood.pcap"
    write_capture(path, generate([Flood(Prefix.parse(VICTIM), 0.6 * THRESHOLD, senders=10)], 2))
    return path


@pytest.fixture
def running():
    """Enters a context until the test ends."""
    with contextlib.ExitStack() as stack:
        yield stack.enter_context
