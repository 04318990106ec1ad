import random

import pytest
from mmdb_writer import MMDBWriter
from netaddr import IPSet

from hhhd.names import NO_NAMES, Names
from hhhd.prefix import Prefix

net = Prefix.parse
NETWORKS = {
    "customer-a": ["198.18.8.0/22", "2001:db8:17::/48"],
    "its mail": ["198.18.8.25/32"],
    "b": ["198.18.12.0/24"],
    "c": ["198.18.13.0/24"],
    "d": ["198.18.14.0/24"],
}
SYSTEMS = {
    "198.18.0.0/16": {"autonomous_system_number": 64500, "autonomous_system_organization": "Ex"},
    "203.0.113.0/25": {"asn": "AS64501", "name": "Two\x1b[2J", "domain": "a.example"},
    "203.0.113.128/25": {"asn": "AS64501", "name": "Two\x1b[2J", "domain": "b.example"},
    "192.0.2.0/25": {"autonomous_system_number": 64502},
    "192.0.2.128/25": {"country": "NZ"},
}


def names(database=None):
    return Names([(name, tuple(map(net, nets))) for name, nets in NETWORKS.items()], database)


def write_database(path):
    writer = MMDBWriter()
    for network, record in SYSTEMS.items():
        writer.insert_network(IPSet([network]), record)
    writer.to_db_file(str(path))
    return path


@pytest.fixture
def database(tmp_path):
    return write_database(tmp_path / "asn.mmdb")


@pytest.mark.parametrize(
    ("prefix", "name"),
    [
        ("198.18.9.0/24", "customer-a"),
        ("198.18.8.25/32", "its mail"),
        ("2001:db8:17::80/128", "customer-a"),
        ("198.18.12.0/23", "b, c"),
        ("198.18.8.0/21", "customer-a, b and 2 more"),
        ("198.18.0.0/17", "AS64500 Ex"),
        ("203.0.113.0/24", r"AS64501 Two\x1b[2J"),
        ("192.0.2.1/32", "AS64502"),
        ("192.0.2.0/24", ""),
        ("198.18.0.0/15", ""),
        ("0.0.0.0/0", ""),
        ("2001:db8::/32", ""),
    ],
)
def test_the_operators_name_comes_first_and_no_name_claims_too_much(database, prefix, name):
    assert names(database).of(net(prefix)) == name


def test_a_label_is_the_prefix_with_any_name():
    assert names().label(net("198.18.9.0/24")) == "198.18.9.0/24 (customer-a)"
    assert NO_NAMES.label(net("198.18.9.0/24")) == "198.18.9.0/24"


def test_mistakes_are_named(tmp_path):
    with pytest.raises(ValueError, match="named both 'a' and 'b'"):
        Names([("a", (net("10.0.0.0/8"),)), ("b", (net("10.0.0.0/8"),))])
    with pytest.raises(ValueError, match="No such file"):
        Names(database=tmp_path / "a.mmdb")
    (tmp_path / "a.mmdb").write_text("asn,name\n")
    with pytest.raises(ValueError, match="not an MMDB file"):
        Names(database=tmp_path / "a.mmdb")


def test_a_database_may_be_overwritten_while_in_use(database):
    known = names(database)
    database.write_bytes(b"")
    assert known.of(net("198.18.200.1/32")) == "AS64500 Ex"


def test_a_damaged_database_is_refused_or_gives_printable_names(database):
    whole, dice = database.read_bytes(), random.Random(0)
    for _ in range(500):
        damaged = bytearray(whole)
        for _ in range(3):
            damaged[dice.randrange(len(whole))] = dice.randrange(256)
        database.write_bytes(damaged)
        try:
            known = Names(database=database)
        except ValueError:
            continue
        assert all(known.of(net(network)).isprintable() for network in SYSTEMS)
