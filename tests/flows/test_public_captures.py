"""Real routers' export, against what tshark makes of the same datagrams."""

import json
import subprocess
from collections import Counter

import pytest

from hhhd.ingest.files.captures import Captures
from hhhd.ingest.flows.settings import ExporterSettings
from hhhd.prefix import ROOTS
from tests.support.command import json_lines
from tests.support.flow_routers import Decoded, at, capture
from tests.support.needs import CAPTURES, needs_captures, needs_programs

pytestmark = needs_captures

CASES = sorted((CAPTURES / "flows").glob("*/*"))
UNSAMPLED = tuple(ExporterSettings(root, sampling_rate=1) for root in ROOTS)
TOLD_TWICE = {"v9-cisco-asa-2": 65_603, "v9-zero-length-fields": 64}
"""The bytes in cases whose teardowns, or whose egress records, repeat other records."""
NO_ADDRESS = {"0.0.0.0", "::"}


def files_of(case, folder):
    files = sorted(case.iterdir()) if case.is_dir() else [case]
    if files[0].suffix != ".dat":
        return files
    datagrams = [(at(n), file.read_bytes()) for n, file in enumerate(files)]
    return [capture(folder / f"{case.name}.pcap", datagrams)]


def dissect_all(folder):
    """tshark's packets for each case, from one run in which each exporter has its own address."""
    datagrams, owners, senders = [], [], {}
    for case in CASES:
        for file in files_of(case, folder):
            for _, sender, _, payload, _ in Captures([str(file)], warn=print).datagrams():
                number = senders.setdefault((case, sender), len(senders))
                datagrams.append((at(0), payload, f"10.0.0.{number}"))
                owners.append(case.name)
    command = ["tshark", "-2", "-n", "-T", "json", "-J", "sflow cflow", "--no-duplicate-keys"]
    command += ["-r", capture(folder / "all.pcap", datagrams)]
    packets = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    shown = {case.name: [] for case in CASES}
    for owner, packet in zip(owners, packets, strict=True):
        layers = packet["_source"]["layers"]
        shown[owner].append(layers.get("sflow") or layers.get("cflow", {}))
    return shown


def leaves(tree):
    """Every field under a node, in order."""
    for key, value in tree.items():
        for each in value if isinstance(value, list) else [value]:
            yield from leaves(each) if isinstance(each, dict) else [(key, each)]


def records_in(tree):
    for key, value in tree.items():
        for each in value if isinstance(value, list) else [value]:
            if key.startswith(("Flow ", "pdu ", "Expanded flow sample")):
                yield list(leaves(each))
            elif isinstance(each, dict):
                yield from records_in(each)


def flows_in(record):
    """Both directions of a record as tshark names its fields, or why there are none."""

    def all_of(*names):
        return next(([v for k, v in record if k == n] for n in names if n in dict(record)), [])

    def numbers(*names):
        return [*map(int, all_of(*names)), 0, 0][:2]

    sources = ("cflow.srcaddr", "cflow.srcaddrv6", "ip.src", "ipv6.src")
    pairs = [(v, dict(record[::-1])[k.replace("src", "dst")]) for k, v in record if k in sources]
    pairs = [pair for pair in pairs if not NO_ADDRESS.issuperset(pair)]
    if size := all_of("sflow_245.header.frame_length", "cflow.data_link_frame_size"):
        counts = [(1, int(size[0]))]
    elif all_of("cflow.initiator_octets"):
        counts = [(0, numbers(f"cflow.{end}_octets")[0]) for end in ("initiator", "responder")]
    elif numbers("cflow.post_packets")[0] and not numbers("cflow.packets")[0]:
        counts = [(numbers("cflow.post_packets")[0], numbers("cflow.post_octets")[0])]
    else:
        packets = numbers("cflow.packets", "cflow.permanent_packets")
        counts = zip(packets, numbers("cflow.octets", "cflow.permanent_octets"), strict=True)
    # Where only bytes are told, they stand for the fewest packets that could carry them.
    counts = [(packets or -(-size // 1500), size) for packets, size in counts]
    if not any(packets for packets, _ in counts):
        return Counter(no_counts=1), []
    if not pairs:
        return Counter(no_addresses=sum(packets for packets, _ in counts)), []
    ways = zip([pairs[0], pairs[0][::-1]], counts, strict=False)
    return Counter(), [(*pair, *count) for pair, count in ways if count[0]]


def is_options(record):
    names = {name for name, _ in record}
    return not names & {
        *("cflow.srcaddr", "cflow.srcaddrv6", "cflow.octets"),
        *("cflow.data_link_frame_size", "sflow_245.header.frame_length"),
    }


@needs_programs("tshark")
def test_every_case_gives_the_addresses_packets_and_bytes_that_tshark_shows(tmp_path):
    shown, compared = dissect_all(tmp_path), 0
    for case in CASES:
        records = [r for tree in shown[case.name] for r in records_in(tree) if not is_options(r)]
        outcomes = [flows_in(record) for record in records]
        if case.name == "akvorado-eompls":  # tshark takes one control word for a MAC address
            outcomes[3] = Counter(), [("198.51.100.1", "198.51.100.2", 1, 1532)]
        ours = Decoded(*files_of(case, tmp_path), exporters=UNSAMPLED)
        if case.name in TOLD_TWICE:
            assert ours.health.bytes == TOLD_TWICE[case.name]
            continue
        ours.skipped.pop("no_template", None)
        assert ours.flows == sorted(flow for _, flows in outcomes for flow in flows), case.name
        assert ours.skipped == sum((skipped for skipped, _ in outcomes), Counter()), case.name
        compared += len(ours.flows)
    assert compared > 600


RATES = {
    "akvorado-mpls": {10},
    "akvorado-multiple-samplers": {2000, 4000},
    "akvorado-physical-interfaces": {1000},
    "akvorado-samplingrate-in-record": {2048},
    "akvorado-v9-data-before-template": {100},
    "akvorado-v9-options-sampling": {30_000},
    "cisco-asr9k-ipfix-sampling-option.pcap": {256},
    "v5-juniper-mx80": {1000},
    "sflow-akvorado-expanded-sample.pcap": {1000},
    "sflow-akvorado-ipv4-data.pcap": {256},
    "sflow-akvorado-qinq.pcap": {4096},
    **{
        f"sflow-akvorado-{name}.pcap": {1024}
        for name in ("1140", "discard-interface", "local-interface", "multiple-interfaces")
    },
}


def test_every_case_is_scaled_by_the_rates_that_it_declares(tmp_path):
    for case in CASES:
        files = files_of(case, tmp_path)
        scaled, plain = Decoded(*files).flows, Decoded(*files, exporters=UNSAMPLED).flows
        pairs = zip(scaled, plain, strict=True)
        rates = {ours[n] / told[n] for ours, told in pairs for n in (2, 3)}
        assert rates == RATES.get(case.name, {1} if plain else set()), case.name


@pytest.mark.parametrize("command", ["replay", "exact"])
def test_a_tiny_capture_with_no_flags_names_its_heavy_prefixes(command):
    files = files_of(CAPTURES / "flows/pcap/akvorado-v9-options-sampling", None)
    summary = json_lines(command, "--flows", *files)[-1]
    assert (summary["packets"], summary["ipv4"], summary["bytes"]) == (
        120_000,
        120_000,
        175_440_000,
    )
    found = {hitter["prefix"] for hitter in summary["hitters"] if hitter["detector"] == "dst"}
    assert found >= {f"{dst}/32" for _, dst, _, _ in Decoded(*files).flows}
