"""What an operator should know about an exporter, or about the sampling, and what to set."""

from collections.abc import Iterator

from hhhd.counting import SECOND
from hhhd.ingest.flows.settings import ExporterSettings
from hhhd.native.flow.decoder import MAX_LEARNT_DELAY, Totals

Advice = tuple[str, str]
"""A topic that stays the same while the figures change, and the text."""

_NOTABLE_SHARE = 0.02
"""Of an exporter's traffic. Less is lost in the sampling noise."""
_SAMPLES_FOR_PROOF = 50
_SLOW_PROOF_SECONDS = 60


def on_exporter(
    address: str, totals: Totals, settings: ExporterSettings, delay: int | None
) -> Iterator[Advice]:
    """`delay` is the configured one."""
    for topic, text in _findings(totals, settings, delay):
        yield f"{address} {topic}", f"the exporter {address} {text}"


def _findings(totals: Totals, settings: ExporterSettings, delay: int | None) -> Iterator[Advice]:
    if "may_tell_twice" in totals.habits:
        text = (
            "watches both directions, and does not say where its outgoing packets came in, so "
            "they may count twice: set `direction: ingress` for it in flows.exporters"
        )
        yield "direction", text
    if "translates" in totals.habits and settings.addresses is None:
        text = (
            "translates addresses, and those from before NAT are counted: to see the hosts "
            "behind it, set `addresses: inside` or `post_nat` for it in flows.exporters"
        )
        yield "nat", text
    fills = {"fills_in_counters", "fills_out_counters"}.intersection(totals.habits)
    if fills == {"fills_out_counters"} and settings.out_counters is None:
        text = (
            "counts only in fields 23 and 24, which are read as the flow from its source to its "
            "destination, though some exporters mean its reply: set `out_counters: egress` or "
            "`reply` for it in flows.exporters"
        )
        yield "out_counters", text
    if lost := totals.dropped["lost_samples"]:
        text = (
            f"dropped or lost {lost:,} samples, and the rest were scaled up to make up for "
            "them: have it sample fewer packets"
        )
        yield "lost", text
    late = totals.dropped_packets["late"]
    if late > _NOTABLE_SHARE * (totals.ipv4 + totals.ipv6):
        limit = f"{MAX_LEARNT_DELAY // SECOND} s" if delay is None else "flows.delay allows"
        text = (
            f"told of {late:,} packets later than {limit}, and they were not counted: "
            "that is expected of an old flow's first record; else shorten its active timeout"
        )
        yield "late", text


def on_sampling(weight: float, samples_a_second: float) -> Iterator[Advice]:
    """`samples_a_second` is what traffic at the lowest threshold gives."""
    if weight > 1 and samples_a_second * _SLOW_PROOF_SECONDS < _SAMPLES_FOR_PROOF:
        text = (
            f"the threshold is too low for sampling of 1 in {weight:,.0f}: traffic at it gives a "
            f"sample every {1 / samples_a_second:,.1f} s, so alerts are slow and their rates "
            "rough. Raise the threshold, or sample more packets"
        )
        yield "sampling", text
