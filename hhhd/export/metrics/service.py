"""Metrics of the outputs and of the daemon itself."""

from hhhd.counting import SECOND
from hhhd.export.health import DROP_REASONS, GUARDS, OutputHealth
from hhhd.export.metrics.table import Metric, Table
from hhhd.export.snapshot import Snapshot

OUTPUTS = Table[OutputHealth](
    "Outputs",
    lambda snapshot: snapshot.outputs,
    {"output": lambda o: o.name},
    (
        Metric(
            "gauge",
            "hhhd_output_up",
            "1 while the broker is connected, or while the latest attempt on a hook has not "
            "failed.",
            lambda o: o.up,
        ),
        Metric(
            "gauge",
            "hhhd_outbox_events",
            "Events that have not been delivered yet.",
            lambda o: o.queued,
        ),
        Metric(
            "gauge",
            "hhhd_outbox_capacity_events",
            "How many undelivered events are kept before some are dropped.",
            lambda o: o.capacity,
        ),
        Metric(
            "counter",
            "hhhd_output_delivered_events_total",
            "Events that the output took.",
            lambda o: o.delivered,
        ),
        Metric(
            "counter",
            "hhhd_output_failures_total",
            "Attempts to connect or to deliver that failed.",
            lambda o: o.failures,
        ),
        Metric(
            "counter",
            "hhhd_output_dropped_events_total",
            "Events that a full outbox dropped or held back (overflow), or that the output would "
            "not take (refused).",
            lambda o: {reason: o.dropped[reason] for reason in DROP_REASONS},
            by="reason",
        ),
        Metric(
            "counter",
            "hhhd_output_spared_detections_total",
            "Detections that a guard of the hook's filter kept from it.",
            lambda o: {guard: o.spared[guard] for guard in GUARDS},
            by="guard",
        ),
    ),
)

DAEMON = Table[Snapshot](
    "The daemon",
    lambda snapshot: [snapshot],
    {},
    (
        Metric(
            "gauge",
            "hhhd_build_info",
            "Always 1. The label gives the version.",
            lambda s: {s.version: 1},
            by="version",
        ),
        Metric(
            "gauge",
            "hhhd_ready",
            "1 while detection runs and at least one source is up.",
            lambda s: s.ready,
        ),
        Metric(
            "gauge",
            "hhhd_config_last_reload_successful",
            "0 if the latest reload was refused and older settings are in force.",
            lambda s: s.reload.ok,
        ),
        Metric(
            "gauge",
            "hhhd_config_last_reload_success_timestamp_seconds",
            "When the settings in force were read, in Unix time.",
            lambda s: s.reload.loaded_at / SECOND,
        ),
        Metric(
            "counter",
            "hhhd_config_reload_failures_total",
            "Reloads that were refused.",
            lambda s: s.reload.failures,
        ),
        Metric(
            "gauge",
            "hhhd_state_up",
            "0 while the state file cannot be written.",
            lambda s: s.store.ok,
        ),
        Metric(
            "counter",
            "hhhd_state_write_failures_total",
            "Writes to the state file that failed.",
            lambda s: s.store.failures,
        ),
        Metric(
            "counter",
            "hhhd_unwritten_lines_total",
            "Lines that were lost because nothing was reading standard output or standard error.",
            lambda s: s.unwritten_lines,
        ),
    ),
)
