"""What an operator can say about flow export. Durations are nanoseconds."""

from dataclasses import dataclass
from typing import Literal

from hhhd.counting import SECOND
from hhhd.prefix import Prefix

MAX_SAMPLING_RATE = 2**32 - 1
MAX_DELAY = 3600 * SECOND
MAX_INTERFACES = 4096
MAX_INTERFACE_INDEX = 2**32 - 1
MIN_BUFFER = 1024
MAX_BUFFER = 50_000_000


@dataclass(frozen=True, slots=True)
class ExporterSettings:
    """For the exporters whose datagrams come from `address`. The longest match wins."""

    address: Prefix
    sampling_rate: int | None = None
    """Used whatever the exporter says."""
    default_sampling_rate: int | None = None
    """Used where the exporter says nothing, in place of the one for all exporters."""
    input_interfaces: tuple[int, ...] = ()
    """Count only what came in by one of these ifIndex values; empty allows all."""
    output_interfaces: tuple[int, ...] = ()
    direction: Literal["both", "ingress", "egress"] = "both"
    """Where the traffic was observed. A record that does not say is taken for ingress."""
    addresses: Literal["pre_nat", "post_nat", "inside"] | None = None
    """`inside` is the source before NAT and the destination after. None is `pre_nat`, unchosen."""


@dataclass(frozen=True, slots=True)
class FlowSettings:
    collect: tuple[tuple[str, int], ...] = ()
    """Hosts and UDP ports to listen on."""
    allow: tuple[Prefix, ...] = ()
    """The only addresses that may export; empty allows all."""
    exporters: tuple[ExporterSettings, ...] = ()
    default_sampling_rate: int = 1
    delay: int | None = None
    """How long after a packet its record may arrive. None learns it from the records, and then
    the collector counts late records later rather than wait for them."""
    buffer: int = 1_000_000
    """How many records may wait for their intervals to close."""
