"""Metrics of a cluster and of its sensors."""

from hhhd.export.metrics.table import Metric, Table
from hhhd.export.snapshot import ClusterStatus, SensorStatus

SENSORS = Table[SensorStatus](
    "Sensors",
    lambda snapshot: snapshot.cluster.sensors if snapshot.cluster else (),
    {"sensor": lambda s: s.name, "input": lambda s: s.input},
    (
        Metric("gauge", "hhhd_sensor_up", "1 while its counts are in the sums.", lambda s: s.up),
        Metric(
            "gauge",
            "hhhd_sensor_packets_per_second",
            "Packet rate that enters there.",
            lambda s: s.pps,
        ),
        Metric(
            "gauge",
            "hhhd_sensor_skew_seconds",
            "How far its clock is ahead.",
            lambda s: s.skew_seconds,
        ),
        Metric(
            "gauge",
            "hhhd_sensor_skewed",
            "1 while that is surely over max_skew.",
            lambda s: s.skewed,
        ),
        Metric(
            "gauge",
            "hhhd_sensor_delay_seconds",
            "From the end of an interval to its counts' arrival.",
            lambda s: s.delay_seconds,
        ),
        Metric(
            "gauge",
            "hhhd_sensor_round_trip_seconds",
            "There and back, through NATS.",
            lambda s: s.round_trip_seconds,
        ),
        Metric(
            "counter",
            "hhhd_sensor_intervals_total",
            "Intervals summed with its counts.",
            lambda s: s.intervals,
        ),
        Metric(
            "counter",
            "hhhd_sensor_missed_intervals_total",
            "Intervals summed without them.",
            lambda s: s.missed_intervals,
        ),
        Metric(
            "counter",
            "hhhd_sensor_received_bytes_total",
            "Bytes of its messages.",
            lambda s: s.received_bytes,
        ),
        Metric(
            "counter",
            "hhhd_sensor_rejected_messages_total",
            "Messages skipped.",
            lambda s: s.rejected,
            by="reason",
        ),
    ),
    cap="sensor",
)

CLUSTER = Table[ClusterStatus](
    "The cluster",
    lambda snapshot: [snapshot.cluster] if snapshot.cluster else [],
    {"cluster": lambda c: c.name},
    (
        Metric(
            "gauge", "hhhd_cluster_connected", "1 while NATS is reached.", lambda c: c.connected
        ),
        Metric(
            "gauge",
            "hhhd_cluster_leader",
            "1 on the leader, 0 on a standby.",
            lambda c: None if c.role == "sensor" else c.role == "leader",
        ),
        Metric(
            "counter",
            "hhhd_cluster_terms_total",
            "Times that this daemon began to lead.",
            lambda c: c.terms,
        ),
        Metric(
            "counter",
            "hhhd_cluster_dropped_messages_total",
            "Messages that could not be sent or read in time.",
            lambda c: c.dropped_messages,
        ),
    ),
)
