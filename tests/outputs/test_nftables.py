import json
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from hhhd.export.offlimits import RESERVED, own_addresses
from hhhd.export.settings import CommandSettings, Filter
from hhhd.prefix import Prefix
from tests.support.needs import PROJECT, find_program, needs_programs
from tests.support.network import LINK, Network, needs_network
from tests.support.outputs import Running, cleared, detected, incident, updated
from tests.support.servers import wait_until

pytestmark = [needs_network, needs_programs("nft")]

FOLDER = PROJECT / "deploy/nftables"
HOST, SUBNET = "198.18.0.1/32", "198.18.0.0/24"


class Firewall:
    def __init__(self, host):
        self.host = host

    def nft(self, *arguments):
        return subprocess.check_output(self.host.command(find_program("nft"), *arguments))

    def hook(self, event, *options, wrapper=()):
        text = event if isinstance(event, str) else json.dumps(event.as_json())
        command = self.host.command(*wrapper, sys.executable, "-S", FOLDER / "hhhd-nft", *options)
        return subprocess.run(command, input=text, capture_output=True, text=True)

    def tell(self, event, *options):
        """What is in the event's set afterwards."""
        done = self.hook(event, "--apply", *options)
        assert done.returncode == 0, done.stderr
        return self.elements(f"heavy{event.prefix.version}")

    def elements(self, name="heavy4"):
        """Timeouts by prefix or address."""
        listing = json.loads(self.nft("-j", "list", "set", "inet", "hhhd", name))["nftables"]
        elements = [entry["elem"] for entry in listing[-1]["set"].get("elem", ())]
        return {describe(element["val"]): element["timeout"] for element in elements}


def describe(value):
    return value if isinstance(value, str) else "{addr}/{len}".format(**value["prefix"])


@pytest.fixture
def firewall():
    with Network() as network:
        yield Firewall(network.receiver)


def test_it_is_a_dry_run_until_switched_on(firewall):
    done = firewall.hook(detected(SUBNET))
    assert done.stdout == f"dry run: would keep {SUBNET} in inet hhhd heavy4 for 600 s\n"
    assert firewall.nft("list", "ruleset") == b""


def test_as_a_hook_it_adds_and_removes_prefixes_under_the_example_rules(firewall):
    firewall.nft("-f", FOLDER / "hhhd.nft")
    command = tuple(firewall.host.command(FOLDER / "hhhd-nft", "--apply"))
    with Running(CommandSettings("nft", command, filter=Filter(min_prefix=24))) as outputs:
        outputs.publish(detected(SUBNET), detected("198.18.16.0/20"), detected("2001:db8::/64"))
        outputs.wait_until_delivered("nft")
        assert firewall.elements() == {SUBNET: 600}
        assert firewall.elements("heavy6") == {"2001:db8::/64": 600}
        outputs.publish(cleared(SUBNET), cleared("2001:db8::/64"))
        assert outputs.wait_until_delivered("nft").failures == 0
    assert firewall.elements() == firewall.elements("heavy6") == {}


def test_prefixes_may_nest_adjoin_and_repeat(firewall):
    firewall.tell(detected(HOST))
    assert set(firewall.tell(detected("198.18.0.2/32"))) == {"198.18.0.1", "198.18.0.2"}
    assert set(firewall.tell(detected(SUBNET))) == {SUBNET}
    firewall.tell(detected(HOST, detector="src"))
    firewall.tell(cleared("198.18.0.2/32"))
    assert set(firewall.tell(cleared(SUBNET))) == {"198.18.0.1"}
    for _ in range(2):
        assert set(firewall.tell(cleared(HOST))) == {"198.18.0.1"}
    assert firewall.tell(cleared(HOST, detector="src")) == {}


def test_it_follows_the_cover_of_an_incident(firewall):
    firewall.tell(incident("opened", SUBNET))
    assert set(firewall.tell(incident("updated", HOST, previous=SUBNET))) == {"198.18.0.1"}
    assert firewall.tell(incident("closed", HOST)) == {}


def test_it_leaves_reserved_addresses_and_the_hosts_own_alone(firewall):
    own, peer = "198.18.77.1", "198.18.78.1"
    with firewall.host.entered():
        Path(f"/proc/sys/net/ipv6/conf/{LINK}/disable_ipv6").write_text("0")
    for address in ([own, "peer", peer], ["2001:db8:77::1/64", "nodad"]):
        add = firewall.host.command(find_program("ip"), "address", "add", *address, "dev", LINK)
        subprocess.run(add, check=True)
    with firewall.host.entered():
        addresses = set(map(str, own_addresses()))
    assert addresses >= {f"{own}/32", "2001:db8:77::1/128"}
    assert f"{peer}/32" not in addresses

    for prefix in ("127.0.0.1/32", "ff02::1/128", "198.18.77.0/24", "2001:db8:77::/64"):
        assert firewall.tell(detected(prefix)) == {}
    assert set(firewall.tell(incident("opened", f"{peer}/32"))) == {peer}
    grown = incident("updated", "198.18.64.0/20", previous=f"{peer}/32")
    assert "an address of this host" in firewall.hook(grown, "--apply").stdout
    assert firewall.elements() == {}


def test_it_reserves_the_same_addresses_as_the_daemon():
    listed = runpy.run_path(FOLDER / "hhhd-nft")["RESERVED"]
    assert {Prefix.parse(each): kind for kind in listed for each in listed[kind]} == RESERVED


@pytest.mark.parametrize("mark", ["test", "learning"])
def test_it_acts_on_no_test_and_no_half_learned_threshold(firewall, mark):
    firewall.nft("-f", FOLDER / "hhhd.nft")
    done = firewall.hook(json.dumps(detected(HOST).as_json() | {mark: True}), "--apply")
    assert (done.returncode, firewall.elements()) == (0, {})


def test_an_element_expires_unless_an_update_renews_it(firewall):
    firewall.tell(detected(SUBNET), "--timeout", "5")
    assert firewall.tell(updated(SUBNET)) == {SUBNET: 600}
    firewall.tell(detected("198.18.9.0/24"), "--timeout", "1")
    wait_until(lambda: set(firewall.elements()) == {SUBNET}, "the timeout", pause=0.2)
    assert firewall.tell(cleared(SUBNET)) == {}


@pytest.mark.parametrize("text", ["", "[]", '{"event": "detected", "id": "", "prefix": "x }"}'])
def test_bad_input_changes_nothing(firewall, text):
    done = firewall.hook(text, "--apply")
    assert (done.returncode, firewall.nft("list", "ruleset")) == (65, b"")
    assert "not an event" in done.stderr


@needs_programs("setpriv")
def test_without_the_capability_it_asks_to_be_run_again(firewall):
    unprivileged = ["setpriv", "--bounding-set", "-net_admin"]
    done = firewall.hook(detected(HOST), "--apply", wrapper=unprivileged)
    assert done.returncode == 75
    assert "CAP_NET_ADMIN" in done.stderr
