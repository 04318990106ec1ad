from contextlib import ExitStack

from tests.cluster.servers import needs_nats
from tests.outputs.takeover import Cluster
from tests.support.servers import needs_alertmanager


@needs_nats
@needs_alertmanager
def test_a_takeover_neither_pages_twice_nor_resolves_the_flood(tmp_path):
    with ExitStack() as stack:
        cluster = Cluster(tmp_path, stack)
        first = cluster.detector("first")
        first.wait_for_log("info: leading")
        second = cluster.detector("second")
        cluster.wait_until_told()
        second.wait_for_log("standing by, while")
        first.wait_until(lambda: not any(o["queued"] for o in first.status()["outputs"]), "quiet")
        first.kill()
        cluster.wait_until_renewed_by(second)
        [alert] = cluster.manager.alerts()
        assert alert["labels"]["instance"] == "first"
        assert len(cluster.pager.taken) == 1
        cluster.end_the_flood()
        cluster.check_one_page()
