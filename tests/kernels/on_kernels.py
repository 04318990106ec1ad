"""Capture and every kind of nftables rule, on each of Debian's kernels:  make test-kernels"""

import sys

import pytest

from tests.kernels.machine import Kernel

MINUTES = 40
CAPTURE = [
    "tests/kernels/in_guest.py",
    "tests/live/test_classes.py::test_a_packet_that_ends_before_the_field_is_counted_as_unjudged",
    "tests/live/test_classes.py::test_a_sample_is_of_the_class_unless_it_asks_for_any",
    "tests/live/test_ebpf.py::test_the_kernel_fences_nothing_in_the_program_without_cap_perfmon",
    "tests/live/test_focus.py",
]
RULES = [
    f"tests/defence/test_kernel.py::test_{name}"
    for name in (
        "the_kernel_takes_every_kind_of_rule",
        "a_proxy_stops_forged_syns_and_connections_outlast_its_start_and_end",
        "a_client_is_served_though_no_network_card_has_verified_its_checksums",
        "segments_of_no_connection_are_dropped_and_an_idle_connection_goes_on",
        "bots_are_banned_and_clients_are_not",
        "known_clients_pass_a_flood_of_forged_sources",
        "a_changed_limit_reaches_the_kernel",
        "an_outgoing_flood_is_dropped_but_not_to_a_spared_address",
        "a_bridges_guest_is_protected_as_links_come_and_go",
    )
]


@pytest.mark.timeout(60 * MINUTES + 300)
@pytest.mark.parametrize("package", ["linux-image-amd64", "linux-image-6.12-amd64"])
def test_capture_and_rules(tmp_path, package):
    kernel = Kernel(package)
    options = "-v", "--timeout=600", "--tb=short", "--durations=5", "-p", "no:cacheprovider"
    # With CI set, a skipped test fails. Emulation is slow, so every wait may take longer.
    command = ["CI=true", "TEST_DEADLINE=300", sys.executable, "-m", "pytest", *options]
    status, output = kernel.run([*command, *CAPTURE, *RULES], tmp_path, 60 * MINUTES)
    print(f"Linux {kernel.release}\n{output}")
    assert status == 0
