"""A cluster goes from the last release to this one, and back, in the middle of a flood."""

from contextlib import ExitStack

import pytest

from bench import previous
from tests.cluster.servers import Sensor, needs_nats
from tests.outputs.takeover import Cluster
from tests.support.alerts import complaints
from tests.support.command import HHHD
from tests.support.daemon import Daemon
from tests.support.servers import needs_alertmanager

pytestmark = [needs_nats, needs_alertmanager]


def released(kind):
    def make(*arguments, **options):
        daemon = kind(*arguments, **options)
        program = previous.program(previous.LATEST)
        daemon.wrapper = ["sh", "-c", f'shift {len(HHHD)}; exec "$0" "$@"', program]
        return daemon

    return make


OLD, NEW = released(Daemon), Daemon


@pytest.mark.parametrize(
    "kinds", [(OLD, NEW), (NEW, OLD), (NEW, OLD, NEW)], ids=["upgrade", "fallback", "both"]
)
def test_each_release_goes_on_from_the_other(tmp_path, kinds):
    with ExitStack() as stack:
        cluster = Cluster(tmp_path, stack, released(Sensor))
        leader = cluster.detector("first", kinds[0])
        cluster.wait_until_told()
        for number, kind in enumerate(kinds[1:]):
            standby = cluster.detector(f"standby-{number}", kind)
            standby.wait_for_log("standing by, while")
            assert leader.stop() == 0
            cluster.wait_until_renewed_by(leader := standby)
        cluster.end_the_flood()
        assert not complaints(leader)
        if OLD not in kinds[1:]:
            # That release labels each alert with its own name, so it pages anew when it takes over.
            cluster.check_one_page()
