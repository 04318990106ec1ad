"""The daemon keeps nginx and nsd up by itself. `slow_service.py` has many more such cases."""

from tests.defence.lab import Floods, Lab
from tests.defence.service import (
    DNS,
    QUERY_SIZES,
    Phase,
    actions,
    assert_kept_up,
    defending_daemon,
    needs_services,
    play,
    start_servers,
)

pytestmark = needs_services


def test_a_server_stays_up_under_two_floods_at_once_over_ipv6(tmp_path):
    floods = Floods(6)
    phase = Phase((floods.syns(), floods.forged(DNS, QUERY_SIZES)))
    with Lab(has_router=False) as lab, defending_daemon(lab, tmp_path) as daemon:
        start_servers(lab, 6, tmp_path)
        assert_kept_up(daemon, play(lab, 6, phase))
        assert actions(daemon) >= {"syn_proxy", "limit_new_sources"}
