"""A file of networks gives the same list however it was saved, or an error that names the line."""

import ipaddress
import re

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from hhhd.config import address_plan
from hhhd.config.addresses import parse_cidr
from hhhd.config.schema import effective_settings
from hhhd.prefix import Prefix

A, B, V6, HOST = "198.18.0.0/24", "198.18.8.0/22", "2001:db8::/32", "198.18.9.7"
WATCH = "detectors: {d: {by: dst, watch: {file: plan%s}}}"


def nets(*texts):
    return tuple(map(Prefix.parse, texts))


@pytest.fixture
def save(tmp_path):
    def save(content, name="plan"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)

    return save


FORMS = {
    "plain": f"{A}\n{B}\n",
    "comments": f"# ours\n\n{A} # was 10.0.0.0/8\n// 10.0.0.0/8\n;10.0.0.0/8\n! x\n  {B}\t\n",
    "UTF-16 with CRLF": f"Prefix\r\n{A}\r\n{B}".encode("utf-16"),
    "byte-order marks of joined files": f"\ufeffPrefix\n{A}\n\ufeffPrefix\n{B}\n",
    "code page": f"{A};Zürich\n{B};Genève, Süd\n".encode("cp1252"),
    "names first": f"web shop {A}\ncustomer-a {B}\n",
    "names under headings": f"Name Prefix\nweb shop {A}\ncustomer-a {B}\n",
    "names last": f"{A} - web shop\n{B} (customer's)\n",
    "a block list": f"; Last-Modified: today\n{A} ; SBL1\n{B} ; SBL2\n",
    "one line": f"{A}, {B}\n",
    "a JSON array": f'["{A}", "{B}"]',
    "an indented JSON array": f'[\n  "{A}",\n  "{B}"\n]\n',
    "a YAML list": f"networks:\n  - {A}\n  - '{B}'\n",
    "a Markdown table": f"| Name | Subnet |\n|---|---|\n| a | {A} |\n| b | {B} |\n",
    "NetBox": (
        "ID,Prefix,Status,Children,Parent,Description\n"
        f'1,{A},Active,24,198.18.0.0/15,"two\nlines, with 10.0.0.0/8"\n2,{B},Active,0,,\n,,,,,\n'
    ),
    "a title and a hint for Excel": (
        f"sep=;\nNetworks in 198.18.0.0/15;;\n;;\nName;Network;Gateway\na;{A};10.0.0.1\nb;{B};\n"
    ),
    "a column of lengths": "Subnet\tVLAN\tMask\n198.18.0.0\t16\t24\n198.18.8.0\t23\t22.0\n",
    "a column of netmasks": "address*,netmask*\n198.18.0.0,255.255.255.0\n198.18.8.0,255.255.252.0",
    "netmasks with no heading": "198.18.0.0,255.255.255.0,a\n198.18.8.0,/22,b\n",
    "netmasks": "198.18.0.0 255.255.255.0\n198.18.8.0/255.255.252.0\n",
    "an access list": "permit 198.18.0.0 0.0.0.255\npermit 198.18.8.0 0.0.3.255\n",
    "ranges": "198.18.0.0 - 255\n198.18.8.0 \u2013 198.18.11.255\n",
    "columns of ranges": "Start IP,End IP\n198.18.0.0,198.18.0.255\n198.18.8.0,198.18.11.255\n",
    "stars and padding": "198.18.0.*\n198.018.008.000 / 22\n",
    "gateways": f"{A} via 198.18.0.1\n{B} via 198.18.8.1\n",
    "a total": f"Prefix,Hosts\n{A},1\n{B},2\nTotal,3\n",
    "twice": f"{A}\n{B}\n{A}\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_a_list_as_people_save_it(read, save, form):
    save(FORMS[form])
    assert read(WATCH % "").detectors[0].watch == nets(A, B)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (f"IPv4 prefix,IPv6 prefix\n{A},{V6.upper()}\n{B},\n", (A, V6, B)),
        (f"MAC,IP address,VLAN\n00:11:22:33:44:55,{HOST},32\n", (HOST,)),
        (f"12:30:00 ::1\n13:00:00 {V6}\n", ("::1", V6)),
        ("198.18.0.1-198.18.0.4\n", ("198.18.0.1", "198.18.0.2/31", "198.18.0.4")),
    ],
)
def test_hosts_ranges_and_ipv6(read, save, content, expected):
    save(content)
    assert read(WATCH % "").detectors[0].watch == nets(*expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"{A}\n{HOST}/24\n", "line 2: 198.18.9.7/24 has host bits set: write 198.18.9.0/24 for"),
        (f"198.18.O.0/24\n{B}\n", "line 1: expected a network"),
        (f"198.18.0/24\n{B}\n", "line 1: expected a network"),
        (f"{A}\n198.18.8.0/33\n", "line 2: expected a network"),
        (f"{A}\n198.18.010.0/24\n", "line 2: expected a network"),
        (f"{A}\n198.18.8.0/2 2\n", "line 2: 198.18.8.0/2 has host bits"),
        (f"198180100200\n{B}\n", "line 1: expected a network"),
        (f"ns1.example.net\n{B}\n", "line 1: expected a network"),
        (f"All of 198.18.0.0/15\n{B}\n", "line 2: .* may be a title"),
        (f"{A}\n\nand so on\n", "line 3: expected a network .* 'and so on': .* put a # before it"),
        ("subnet,mask\n198.18.0.4,\n", "line 2: 198.18.0.4 has no prefix length"),
        ("subnet,mask\n198.18.0.4,n/a\n", "line 2: expected a network"),
        ("subnet,name\n198.18.0.0,a\n", "line 2: 198.18.0.0 has no prefix length"),
        (f"Prefix,Gateway\n{A},\n,{HOST}\n", "line 3: expected a network"),
        (f"a,{A},10.0.0.0/8\n", "line 1: it is unclear whether .* column: NAME"),
        (f"{A},198.18.0.0/15\n", "line 1: it is unclear whether"),
        ("198.18.0.0,24\n", "line 1: .* a host or a network: write 198.18.0.0/24 or"),
        ("198.18.0.0,web shop,24\n", "line 1: .* a host or a network"),
        ("Network,Größe\n198.18.0.0,24\n", "line 2: .* a host or a network"),
        ("198.18.0.1,198.18.0.9\n", "line 1: .* two hosts or the ends of a range"),
        ("198.18.0.9-198.18.0.1\n", "line 1: .* lower end first"),
        (f"permit {A}\ndeny 0.0.0.0/0 le 32\n", "line 2: .* excludes a network"),
        (f"{B}\n!198.18.9.0/24\n", "line 2: .* excludes a network"),
        (f"{B},a\n!198.18.9.0/24,b\n", "line 2: "),
        (f'{A},"open\n{B},x\n', "line 1: the quotes here do not pair up"),
        (b"PK\x03\x04\x14\x00", "is not text, or is damaged: save the list as CSV"),
        ("\r\n", "is empty"),
        ("<h1>502 Bad Gateway</h1>\n", "line 1: expected a network"),
    ],
)
def test_what_is_unclear_is_refused(refusal, save, content, message):
    save(content)
    assert re.search(f"line 1: detectors.d.watch: .*plan,? {message}", refusal(WATCH % ""))


@pytest.mark.parametrize("separator", [" ", ", "])
def test_a_long_list_on_one_line(read, save, separator):
    save(separator.join(f"10.{n >> 8}.{n & 255}.0/24" for n in range(10_000)))
    assert len(read(WATCH % "").detectors[0].watch) == 10_000


def test_a_column_can_be_chosen(read, refusal, save):
    save(f"Kunde;Netz;Transfer\na;{A};{B}\n")
    assert "choose a column" in refusal(WATCH % "")
    assert read(WATCH % ", column: netz").detectors[0].watch == nets(A)
    assert read(WATCH % ", column: 3").detectors[0].watch == nets(B)
    assert "no column 'Nets' holds networks" in refusal(WATCH % ", column: Nets")


def test_a_file_with_no_networks_never_widens_a_setting(read, refusal, save):
    save("Prefix,Status\n")
    assert "would mean every address" in refusal(WATCH % "")
    assert "would mean every address" in refusal("flows: {allow: [{file: plan}]}")
    assert read("detectors: {d: {by: dst, ignore: {file: plan}}}").detectors[0].ignore == ()


def test_every_list_of_networks_takes_files(read, save):
    save(f"{A}\n{B}\n")
    config = read("""
        flows: {allow: &plan {file: plan}}
        detectors:
          d: {by: dst, watch: [*plan, 10.0.0.0/8], rules: {networks: *plan, threshold: 1%}}
          e: {by: src, ignore: *plan}
        names: {networks: {ours: *plan}}
        outputs: {hooks: {h: {command: x, filter: {networks: *plan, never_touch: *plan}}}}
        mitigation: {networks: *plan, never_touch: *plan, trusted: [{file: plan}]}
    """)
    (d, e), hook, mitigation = config.detectors, config.outputs.hooks[0].filter, config.mitigation
    lists = [config.flows.allow, e.ignore, dict(config.names.networks)["ours"], hook.networks]
    lists += [hook.never_touch, mitigation.networks, mitigation.never_touch, mitigation.trusted]
    assert {*lists, tuple(rule.network for rule in d.rules)} == {nets(A, B)}
    assert d.watch == nets(A, B, "10.0.0.0/8")


def test_each_load_reads_the_file_again(read, refusal, save):
    assert "cannot read" in refusal(WATCH % "")
    for network in (A, B):
        save(network)
        assert read(WATCH % "").detectors[0].watch == nets(network)


@pytest.mark.parametrize("is_inline", [False, True])
def test_a_hundred_thousand_networks_under_four_detectors(read, save, is_inline):
    plan = [f"{10 + (n >> 16)}.{n >> 8 & 255}.{n & 255}.0/25" for n in range(100_000)]
    save("\n".join(plan))
    config = read(f"""
        detectors:
          packets: &ours {{by: dst, watch: {plan if is_inline else "{file: plan}"}}}
          bits: {{<<: *ours, threshold: 1Gbps}}
          syn: {{<<: *ours, match: syn}}
          reflection: {{<<: *ours, match: reflection}}
    """)
    first, *others = (detector.watch for detector in config.detectors)
    assert (len(first), str(first[-1])) == (len(plan), plan[-1])
    assert all(other is first for other in others)
    shown = effective_settings(config)
    assert "<99,996 more, which --all prints>" in shown
    assert len(shown.splitlines()) < 200


def test_a_list_printed_in_full_reads_back(read, refusal, save):
    save("\n".join(f"10.{n >> 8}.{n & 255}.0/24" for n in range(300)))
    config = read("detectors: {a: &a {by: dst, watch: {file: plan}}, b: *a}")
    shown = effective_settings(config, in_full=True)
    assert len(yaml.safe_load(shown)["detectors"]["b"]["watch"]) == 300
    assert read(shown) == config
    assert "expected a network" in refusal(effective_settings(config))


def test_a_list_past_the_limit_is_refused(refusal, save, monkeypatch):
    monkeypatch.setattr(address_plan, "MAX_ITEMS", 3)
    for content in (f"{A} x\n" * 300, "198.18.0.1-198.18.0.254"):
        save(content)
        assert "at most 3 networks" in refusal(WATCH % "")


@given(st.ip_addresses(), st.integers(0, 130), st.sampled_from(["{}/{}", "{}", "0{}/{}", "{}/+{}"]))
def test_the_fast_parser_accepts_nothing_that_ipaddress_reads_otherwise(address, length, form):
    if length <= address.max_prefixlen and length % 2:
        address = ipaddress.ip_network((address, length), strict=False).network_address
        assert parse_cidr(f"{address}/{length}")
    if prefix := parse_cidr(text := form.format(address, length)):
        assert prefix == Prefix.parse(text)
