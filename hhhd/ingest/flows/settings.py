"""What an operator can say about flow export. Durations are nanoseconds."""

from dataclasses import dataclass
from typing import Annotated, Literal

from hhhd.prefix import Prefix
from hhhd.values import HOUR, Endpoint, Key, NetworksOrAll, count, duration

MAX_SAMPLING_RATE = 2**32 - 1
MAX_DELAY = HOUR

SamplingRate = Annotated[int, count(1, MAX_SAMPLING_RATE)]
InterfaceIndex = Annotated[int, count(0, 2**32 - 1)]
InterfaceIndexes = Annotated[tuple[InterfaceIndex, ...], Key(max_items=4096)]


@dataclass(frozen=True, slots=True)
class ExporterSettings:
    """For the exporters whose datagrams come from `address`. The longest match wins."""

    address: Prefix
    sampling_rate: SamplingRate | None = None
    """This rate is used whatever the exporter says."""
    default_sampling_rate: SamplingRate | None = None
    """This rate is used where the exporter states none, in place of the one for all exporters."""
    input_interfaces: InterfaceIndexes = ()
    """Only traffic that came in by one of these interfaces is counted. An empty list allows all."""
    output_interfaces: InterfaceIndexes = ()
    direction: Literal["both", "ingress", "egress"] = "both"
    """Where the traffic was observed. A record that does not say is taken for ingress."""
    addresses: Literal["pre_nat", "post_nat", "inside"] | None = None
    """`inside` is the source before NAT and the destination after it. None acts as `pre_nat`."""
    out_counters: Literal["egress", "reply"] | None = None
    """What fields 23 and 24 count: the flow as it left the router, or its reply. With None, hhhd
    judges by the records."""


@dataclass(frozen=True, slots=True)
class FlowSettings:
    collect: tuple[Endpoint, ...] = ()
    """The addresses and UDP ports to listen on."""
    allow: NetworksOrAll = ()
    """The only addresses that may export."""
    exporters: tuple[ExporterSettings, ...] = ()
    default_sampling_rate: SamplingRate = 1
    delay: Annotated[int, duration(0, MAX_DELAY)] | None = None
    """How long after a packet its record may arrive. With None the collector learns the delay
    from the records, and counts late records later rather than wait for them."""
    buffer: Annotated[int, count(1024, 50_000_000)] = 1_000_000
    """How many records may wait for their intervals to close."""
