"""The state of each exporter, for the status and the metrics."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class ExporterHealth:
    """Running totals for one address that sends flow export."""

    address: str
    protocols: tuple[str, ...]
    """Each is `sflow`, `netflow5`, `netflow9` or `ipfix`."""
    up: bool
    """This is False once the exporter has been silent for longer than is usual for it."""
    silent_seconds: float
    datagrams: int
    records: int
    """Flow records and flow samples, whether counted or dropped."""
    sequence_gaps: int
    missing_templates: int
    """Sets of records that arrived before their template, even if it came later."""
    templates: int
    sampling_rate: float
    """The rate that was applied to the latest record, or 0 before the first."""
    sampling_origin: str
    """Where that rate came from: `override`, `header`, `record`, `options` or `default`."""
    delay_seconds: float
    """The longest recent time from a packet to its record. A new flood may take this to show."""
    drops: dict[str, int]
    """The records dropped for each reason. An unreadable datagram or set counts as one."""
