from collections import Counter
from dataclasses import replace

from prometheus_client.parser import text_string_to_metric_families

from hhhd.detect.settings import DetectorSettings
from hhhd.detect.status import DetectorStatus
from hhhd.export.health import OutputHealth
from hhhd.export.metrics import render
from hhhd.export.metrics.exposition import TABLES
from hhhd.export.metrics.reference import reference
from hhhd.export.snapshot import Delays, ExporterRow, LoopHealth, Snapshot, SourceRow
from tests.support.needs import PROJECT
from tests.support.outputs import NOON, hitter, hosts, incident
from tests.support.servers import lint_metrics, needs_prometheus
from tests.support.snapshots import DISCARD, VICTIM, flood_of, full_snapshot, hidden_snapshot

AWKWARD = 'eth"0\\\n'


def snapshot(*hitters, **changes):
    numbers = {"pps": 9e4, "bps": 8e7, "counters_in_use": 600, "moves": 40, "shortages": 0}
    status = DetectorStatus(DetectorSettings("dst", "dst"), hitters, (), **numbers, withheld=0)
    full = Snapshot(
        "edge",
        NOON,
        NOON,
        detectors=(status,),
        floods=tuple(flood_of(incident("opened", "198.18.0.0/20", name).incident) for name in "ab"),
        sources=(SourceRow(AWKWARD, "ring", packets=10, ipv4=7, dropped=2, skipped={"not_ip": 3}),),
        exporters=(ExporterRow("192.0.2.1", "sflow", sampling_rate=1000, dropped={"late": 1}),),
        outputs=(OutputHealth("mqtt", "mqtt", queued=4, dropped=Counter(overflow=5)),),
        loops=(LoopHealth("packets", 0.025),),
        events={("dst", "detected"): 3},
        delays={"dst": Delays((0, 2, 0, 0, 0, 0, 0, 0, 0, 1), 100.4)},
    )
    return replace(full, **changes)


def series(state, max_series=4096):
    """Values by name and label values, in the order of the labels' names."""
    families = text_string_to_metric_families(render(state, max_series).decode())
    samples = [sample for family in families for sample in family.samples]
    values = {(s.name, *(v for _, v in sorted(s.labels.items()))): s.value for s in samples}
    assert len(values) == len(samples), "Prometheus refuses a series that comes twice"
    return values


def test_values():
    expected = {
        ("hhhd_hitter_packets_per_second", "dst", "hhh", "198.18.8.0/22"): 20_000,
        ("hhhd_hitter_bits_per_second", "dst", "hh", "2001:db8::1/128"): 9_600_000,
        ("hhhd_incident_bytes_per_second", "dst", "198.18.0.0/20"): 2_400_000,
        ("hhhd_open_incidents", "dst"): 2,
        ("hhhd_events_total", "dst", "detected"): 3,
        ("hhhd_events_total", "dst", "cleared"): 0,
        ("hhhd_detection_delay_seconds_bucket", "dst", "0.1"): 0,
        ("hhhd_detection_delay_seconds_bucket", "dst", "60.0"): 2,
        ("hhhd_detection_delay_seconds_bucket", "dst", "+Inf"): 3,
        ("hhhd_detection_delay_seconds_sum", "dst"): 100.4,
        ("hhhd_packets_total", AWKWARD): 10,
        ("hhhd_capture_dropped_packets_total", AWKWARD): 2,
        ("hhhd_capture_up", AWKWARD): 1,
        ("hhhd_skipped_packets_total", "not_ip", AWKWARD): 3,
        ("hhhd_exporter_sampling_rate", "192.0.2.1", "default"): 1000,
        ("hhhd_outbox_events", "mqtt"): 4,
        ("hhhd_output_dropped_events_total", "mqtt", "overflow"): 5,
        ("hhhd_output_dropped_events_total", "mqtt", "refused"): 0,
    }
    found = series(snapshot(hitter("198.18.8.0/22"), hitter("2001:db8::1/128")))
    assert {key: found.get(key) for key in expected} == expected


def test_values_of_the_optional_capabilities():
    expected = {
        ("hhhd_incident_normal_packets_per_second", "syn", VICTIM): 4910,
        ("hhhd_incident_normal_bytes_per_second", "syn", VICTIM): None,
        ("hhhd_incident_normal_bytes_per_second", "volume", VICTIM): 250_000,
        ("hhhd_incident_signature_collateral_ratio", "syn", VICTIM): 0.002,
        ("hhhd_prefix_info", "customer-a", VICTIM): 1,
        ("hhhd_detector_info", "syn", "syn"): 1,
        ("hhhd_baseline_learning_seconds", "syn"): 0,
        ("hhhd_baseline_learning_seconds", "volume"): 600,
        ("hhhd_mitigation_rules", "discard", "active"): 1,
        ("hhhd_mitigation_rules", "discard", "proposed"): 0,
        ("hhhd_mitigation_target_up", "bgp", "192.0.2.2:179"): 1,
        ("hhhd_mitigation_rules", "syn_proxy", "active"): 0,
        ("hhhd_mitigation_uninstalled_rules",): 0,
        ("hhhd_mitigation_target_standings", "bgp", "installed", "192.0.2.2:179"): 1,
        (
            "hhhd_mitigation_rule_dropped_packets_total",
            "discard",
            VICTIM,
            DISCARD.mitigation.id,
        ): 1200,
        ("hhhd_flood_verdict_info", "syn", VICTIM, "hostile"): 1,
        ("hhhd_flood_installed_rules", "syn", VICTIM): 1,
        ("hhhd_sensor_skew_seconds", "packets", "south"): -0.3,
        ("hhhd_cluster_leader", "border"): 1,
    }
    found = series(full_snapshot())
    assert {key: found.get(key) for key in expected} == expected
    documented = {m.name for table in TABLES for m in table.metrics if m.type != "histogram"}
    assert documented | {"process_resident_memory_bytes"} <= {name for name, *_ in found}


def test_a_hidden_flood_keeps_its_series():
    found = series(hidden_snapshot())
    assert found["hhhd_flood_peak_packets_per_second", "syn", VICTIM] == 48_000
    assert found["hhhd_flood_visibility_info", "syn", VICTIM, "hidden"] == 1
    assert found["hhhd_open_incidents", "syn"] == 0


def test_a_rule_that_every_target_lacks_is_counted():
    nowhere = replace(DISCARD, standings=DISCARD.standings[1:2])
    rehearsed = replace(nowhere, mitigation=replace(DISCARD.mitigation, dry_run=True))
    rules = nowhere, rehearsed, replace(nowhere, state="proposed")
    assert (
        series(replace(full_snapshot(), rules=rules))[("hhhd_mitigation_uninstalled_rules",)] == 1
    )


def test_a_name_that_is_not_utf_8_spoils_no_scrape():
    found = series(snapshot(sources=(SourceRow("z\udcfcrich.pcap", "file"),)))
    assert found["hhhd_capture_up", r"z\udcfcrich.pcap"] == 1


def test_the_cap_keeps_the_heaviest_prefixes_and_counts_the_rest():
    hitters = [hitter(host, pps=1e4 + n) for n, host in enumerate(hosts(500))]
    found = series(snapshot(*hitters), max_series=31)
    shown = [key[-1] for key in found if key[0].startswith(("hhhd_hitter", "hhhd_incident"))]
    assert Counter(shown) == dict.fromkeys(hosts(500)[-10:], 3)
    assert found["hhhd_omitted_series", "prefix"] == 3 * 490 + 3
    assert found["hhhd_active_prefixes", "dst"] == 500


def test_a_crowd_of_exporters_displaces_no_prefix_and_no_busy_exporter():
    crowd = [ExporterRow(f"2001:db8::{n:x}", "ipfix") for n in range(1000)]
    exporters = (*crowd, ExporterRow("192.0.2.1", "sflow", records=9))
    found = series(snapshot(hitter("198.18.0.1/32"), exporters=exporters), max_series=70)
    assert sum(name.startswith("hhhd_exporter") for name, *_ in found) == 70
    assert found["hhhd_exporter_records_total", "192.0.2.1"] == 9
    assert found["hhhd_omitted_series", "prefix"] == 0


@needs_prometheus
def test_promtool_objects_to_nothing_but_the_one_rate_in_bits():
    assert lint_metrics(render(snapshot(), 4096).decode()) == []
    assert lint_metrics(render(full_snapshot(), 4096).decode()) == [
        'hhhd_hitter_bits_per_second use base unit "bytes" instead of "bits"'
    ]


def test_the_reference_is_current():
    cure = "run: python -m hhhd.export.metrics.reference > docs/metrics.md"
    assert (PROJECT / "docs/metrics.md").read_text() == reference(), cure
