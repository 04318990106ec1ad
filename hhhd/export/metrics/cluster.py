"""Metrics of a cluster and of its sensors."""

from hhhd.export.metrics.table import Metric, Table
from hhhd.export.snapshot import ClusterStatus, SensorStatus

SENSORS = Table[SensorStatus](
    "Sensors",
    lambda snapshot: snapshot.cluster.sensors if snapshot.cluster else (),
    {"sensor": lambda s: s.name, "input": lambda s: s.input},
    (
        Metric(
            "gauge",
            "hhhd_sensor_up",
            "1 while the sensor's counts are included in the sums.",
            lambda s: s.up,
        ),
        Metric(
            "gauge",
            "hhhd_sensor_packets_per_second",
            "The packet rate that enters at the sensor.",
            lambda s: s.pps,
        ),
        Metric(
            "gauge",
            "hhhd_sensor_skew_seconds",
            "How far the sensor's clock is ahead of the detector's.",
            lambda s: s.skew_seconds,
        ),
        Metric(
            "gauge",
            "hhhd_sensor_skewed",
            "1 while the sensor's clock is surely off by more than max_skew.",
            lambda s: s.skewed,
        ),
        Metric(
            "gauge",
            "hhhd_sensor_delay_seconds",
            "The time from the end of an interval to the arrival of its counts.",
            lambda s: s.delay_seconds,
        ),
        Metric(
            "gauge",
            "hhhd_sensor_round_trip_seconds",
            "The time that a message takes to the sensor and back, through NATS.",
            lambda s: s.round_trip_seconds,
        ),
        Metric(
            "counter",
            "hhhd_sensor_intervals_total",
            "Intervals that were summed with the sensor's counts.",
            lambda s: s.intervals,
        ),
        Metric(
            "counter",
            "hhhd_sensor_missed_intervals_total",
            "Intervals that were summed without the sensor's counts.",
            lambda s: s.missed_intervals,
        ),
        Metric(
            "counter",
            "hhhd_sensor_received_bytes_total",
            "The bytes of the sensor's messages.",
            lambda s: s.received_bytes,
        ),
        Metric(
            "counter",
            "hhhd_sensor_rejected_messages_total",
            "Messages from the sensor that were skipped.",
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
            "gauge",
            "hhhd_cluster_connected",
            "1 while the daemon is connected to NATS.",
            lambda c: c.connected,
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
