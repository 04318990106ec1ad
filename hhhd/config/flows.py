"""The `flows` section."""

from hhhd.config.kinds import ENDPOINT, NETWORK, Entry, ListOf, Section, choice, count, duration
from hhhd.ingest.flows import settings as flows

_SAMPLING_RATE = count(1, flows.MAX_SAMPLING_RATE)
_INTERFACE_INDEXES = ListOf(count(0, flows.MAX_INTERFACE_INDEX), flows.MAX_INTERFACES)
_EXPORTER = Section(
    flows.ExporterSettings,
    {
        "address": NETWORK,
        "sampling_rate": _SAMPLING_RATE,
        "default_sampling_rate": _SAMPLING_RATE,
        "input_interfaces": _INTERFACE_INDEXES,
        "output_interfaces": _INTERFACE_INDEXES,
        "direction": choice("both", "ingress", "egress"),
        "addresses": choice("pre_nat", "post_nat", "inside"),
    },
    required=("address",),
)
FLOWS = Section(
    flows.FlowSettings,
    {
        "collect": ListOf(ENDPOINT),
        "allow": ListOf(NETWORK),
        "exporters": ListOf(_EXPORTER),
        "default_sampling_rate": _SAMPLING_RATE,
        "delay": duration(0, flows.MAX_DELAY),
        "buffer": count(flows.MIN_BUFFER, flows.MAX_BUFFER),
    },
)


def check_exporters(settings: flows.FlowSettings, root: Entry) -> None:
    seen = set()
    for position, exporter in enumerate(settings.exporters):
        address = exporter.address
        allowed = (net.covers(address) or address.covers(net) for net in settings.allow)
        if address in seen or (settings.allow and not any(allowed)):
            cause = "is listed twice" if address in seen else "is outside flows.allow"
            raise root.at("flows", "exporters").items()[position].error(f"{address} {cause}")
        seen.add(address)
