"""Metrics of where the traffic comes from."""

from hhhd.export.metrics.table import Metric, Table
from hhhd.export.snapshot import ExporterRow, LoopHealth, SourceRow

SOURCES = Table[SourceRow](
    "Sources",
    lambda snapshot: snapshot.sources,
    {"source": lambda s: s.name},
    (
        Metric("gauge", "hhhd_capture_up", "1 while the source is being read.", lambda s: s.up),
        Metric(
            "gauge",
            "hhhd_capture_info",
            "Always 1. The label says how the source is counted.",
            lambda s: {s.method: 1},
            by="method",
        ),
        Metric(
            "counter",
            "hhhd_packets_total",
            "Packets that were seen, whether they were counted or skipped.",
            lambda s: s.packets,
        ),
        Metric(
            "counter",
            "hhhd_ip_packets_total",
            "IP packets that were counted.",
            lambda s: {"ipv4": s.ipv4, "ipv6": s.ipv6},
            by="family",
        ),
        Metric(
            "counter",
            "hhhd_bytes_total",
            "The bytes on the wire of the IP packets that were counted.",
            lambda s: s.bytes,
        ),
        Metric(
            "counter",
            "hhhd_skipped_packets_total",
            "Packets that were seen but not counted.",
            lambda s: s.skipped,
            by="reason",
        ),
        Metric(
            "counter",
            "hhhd_capture_dropped_packets_total",
            "Packets that were lost before hhhd could see them.",
            lambda s: s.dropped,
        ),
    ),
)

EXPORTERS = Table[ExporterRow](
    "Flow exporters",
    lambda snapshot: sorted(snapshot.exporters, key=lambda exporter: -exporter.records),
    {"exporter": lambda e: e.address},
    (
        Metric(
            "gauge",
            "hhhd_exporter_up",
            "0 once the exporter has been silent for longer than is usual for it.",
            lambda e: e.up,
        ),
        Metric(
            "counter",
            "hhhd_exporter_datagrams_total",
            "Datagrams that were received.",
            lambda e: e.datagrams,
        ),
        Metric(
            "counter",
            "hhhd_exporter_records_total",
            "Flow records and flow samples, whether they were counted or dropped.",
            lambda e: e.records,
        ),
        Metric(
            "counter",
            "hhhd_exporter_sequence_gaps_total",
            "Jumps in the exporter's sequence numbers, which mean that datagrams were lost.",
            lambda e: e.sequence_gaps,
        ),
        Metric(
            "counter",
            "hhhd_exporter_missing_templates_total",
            "Sets of records that came before their template.",
            lambda e: e.missing_templates,
        ),
        Metric(
            "counter",
            "hhhd_exporter_drops_total",
            "Records that were dropped. A datagram or a set that could not be read counts as one.",
            lambda e: e.dropped,
            by="reason",
        ),
        Metric(
            "gauge",
            "hhhd_exporter_sampling_rate",
            "The N of the 1 in N that was applied to the latest record. The label says where it "
            "came from.",
            lambda e: {e.sampling_origin: e.sampling_rate},
            by="origin",
        ),
        Metric(
            "gauge",
            "hhhd_exporter_delay_seconds",
            "How long after the traffic the exporter's records have lately arrived.",
            lambda e: e.delay_seconds,
        ),
    ),
    cap="exporter",
)

LOOPS = Table[LoopHealth](
    "The detection loop",
    lambda snapshot: snapshot.loops,
    {"input": lambda loop: loop.input},
    (
        Metric(
            "gauge",
            "hhhd_interval_seconds",
            "The length of one sample.",
            lambda loop: loop.interval_seconds,
        ),
        Metric(
            "counter",
            "hhhd_intervals_total",
            "Samples that were taken.",
            lambda loop: loop.intervals,
        ),
        Metric(
            "counter",
            "hhhd_interval_overruns_total",
            "Times that the loop was more than a whole interval late.",
            lambda loop: loop.overruns,
        ),
    ),
)
