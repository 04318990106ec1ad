"""Which links get an ingress chain. Each packet must meet a limit once, and after capture."""

from hhhd.ingest.live.links import Link
from hhhd.mitigation.nftables.devices import choose_devices

LINKS = [
    Link("eth0", 1, master=3),
    Link("eth1", 2, master=3),
    Link("bond0", 3, kind="bond"),
    Link("vlan5", 4, kind="vlan", parent=3, master=5),
    Link("br0", 5, kind="bridge"),
    Link("guest", 6, kind="tun", master=5),
    Link("inner", 7, kind="vlan", parent=4),
    Link("wg0", 8, kind="wireguard"),
]


def hooked(*interfaces):
    return [name for _, name in choose_devices(LINKS, interfaces).hooked]


def test_the_lowest_links_are_hooked_and_those_above_them_are_not_judged_again():
    assert hooked("auto") == hooked("eth0") == hooked() == ["eth0", "eth1", "guest"]
    assert choose_devices(LINKS, ["auto"]).screened == (1, 2, 3, 4, 5, 6)


def test_nothing_is_dropped_below_a_captured_link():
    assert hooked("vlan5", "wg0") == ["vlan5", "guest", "wg0"]
    assert hooked("br0") == ["br0"]


def test_capture_on_a_bridge_is_warned_of():
    assert "capture on its ports" in choose_devices(LINKS, ["br0"]).warning
    assert not choose_devices(LINKS, ["bond0"]).warning


def test_a_name_that_nft_cannot_quote_is_left_to_the_later_hook():
    assert choose_devices([Link('a"b', 1)], ['a"b']) == ((), (), "")
