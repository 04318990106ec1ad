"""Warnings about an exporter or about the sampling, each with what the operator should set."""

from collections.abc import Iterator

from hhhd.counting import SECOND
from hhhd.ingest.flows.settings import ExporterSettings
from hhhd.native.flow.decoder import MAX_LEARNT_DELAY, DecoderTotals

Advice = tuple[str, str]
"""A topic, which stays the same while the figures change, and the text of the warning."""

_NOTABLE_SHARE = 0.02
"""A smaller share of an exporter's traffic than this is lost in the sampling noise."""
_SAMPLES_FOR_PROOF = 50
_SLOW_PROOF_SECONDS = 60


def on_exporter(
    address: str, totals: DecoderTotals, settings: ExporterSettings, delay: int | None
) -> Iterator[Advice]:
    """`delay` is the value of `flows.delay`."""
    for topic, text in _findings(totals, settings, delay):
        yield f"{address} {topic}", f"the exporter {address} {text}"


def _findings(
    totals: DecoderTotals, settings: ExporterSettings, delay: int | None
) -> Iterator[Advice]:
    if "may_count_twice" in totals.quirks:
        text = (
            "watches both directions, and does not say where its outgoing packets came in, so "
            "they may count twice: set `direction: ingress` for it in flows.exporters"
        )
        yield "direction", text
    if "translates" in totals.quirks and settings.addresses is None:
        text = (
            "translates addresses, and those from before NAT are counted: to see the hosts "
            "behind it, set `addresses: inside` or `post_nat` for it in flows.exporters"
        )
        yield "nat", text
    fills = {"fills_in_counters", "fills_out_counters"}.intersection(totals.quirks)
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
            f"reported {late:,} packets later than {limit}, and they were not counted: "
            "that is expected of an old flow's first record; otherwise shorten its active timeout"
        )
        yield "late", text


def on_sampling(weight: float, samples_a_second: float) -> Iterator[Advice]:
    """Traffic at the lowest threshold gives `samples_a_second`, each worth `weight` packets."""
    if weight > 1 and samples_a_second * _SLOW_PROOF_SECONDS < _SAMPLES_FOR_PROOF:
        text = (
            f"the threshold is too low for sampling of 1 in {weight:,.0f}: traffic at it gives a "
            f"sample every {1 / samples_a_second:,.1f} s, so alerts are slow and their rates "
            "rough. Raise the threshold, or sample more packets"
        )
        yield "sampling", text
