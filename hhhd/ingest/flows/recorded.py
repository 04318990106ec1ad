"""Reads the datagrams of recorded flow export, in an order that the decoder can follow."""

from collections import Counter
from collections.abc import Iterator
from itertools import chain

from hhhd.counting import SECOND
from hhhd.ingest.files.captures import Captures
from hhhd.ingest.flows.exporters import Exporters
from hhhd.ingest.flows.settings import FlowSettings
from hhhd.ingest.flows.templates import dump_templates, load_templates
from hhhd.native.flow._flows import Backlog, is_flow_export
from hhhd.native.flow.decoder import MAX_LEARNT_DELAY

_PREVIEW_BYTES = 8 << 20
_PREVIEW_DATAGRAMS = 256
"""At least this many datagrams are previewed, however long a time they span."""
_LEAST_COST = 256
"""A short datagram counts as this many bytes of the preview."""
_REORDERING = SECOND
"""A larger step back in time than this means that the capture's clock was set."""
_LAST_TIME = 2**62

_LONGEST_DUMP = 10 * SECOND
"""A shorter capture is taken for one dump of a cache, so its records keep their whole duration."""
_REMEDIES = {
    "fragments": "lack their later IP fragments, which a filter on ports leaves out: "
    "add `or ip[6:2] & 0x1fff != 0 or ip6[6] == 44` to tcpdump's",
    "end": "were cut short by the capture: record whole packets, with `tcpdump -s 0`",
}

_Arrival = tuple[int, str, int, bytes, int]


def recorded(
    captures: Captures, settings: FlowSettings, exporters: Exporters, backlog: Backlog
) -> Iterator[_Arrival]:
    """Gives each datagram's arrival, sender, port and payload, and an offset to Unix time.

    The arrivals are on a clock that never goes back. A capture begins in mid-stream, so the
    `exporters` first learn their templates, sampling rates and delays from a preview of it.
    """
    rest = _with_monotonic_arrivals(captures)
    preview, size = [], 0
    for datagram in rest:
        preview.append(datagram)
        size += max(len(datagram[3]), _LEAST_COST)
        is_long = datagram[0] - preview[0][0] > MAX_LEARNT_DELAY
        if size > _PREVIEW_BYTES or (is_long and len(preview) >= _PREVIEW_DATAGRAMS):
            break
    if preview:
        _learn_from(preview, settings, exporters)
        if size > _PREVIEW_BYTES or preview[-1][0] - preview[0][0] > _LONGEST_DUMP:
            backlog.clip(max(settings.delay or 0, MAX_LEARNT_DELAY), preview[0][0])
    return chain(iter(preview), rest)  # The iterator frees the list at its end.


def _learn_from(preview: list[_Arrival], settings: FlowSettings, exporters: Exporters) -> None:
    previewed, before = Exporters(settings, Backlog(0, False)), preview[0][0] - 1
    for arrival, sender, port, payload, _ in preview:
        previewed.receive(sender, port, payload, arrival)
    previewed.review(preview[-1][0])
    load_templates(exporters, dump_templates(previewed), before)
    for sender, early in previewed.known.items():
        exporter = exporters.known.get(sender) or exporters.enrol(sender, before)
        exporter.keeps_flows = early.keeps_flows


def _with_monotonic_arrivals(captures: Captures) -> Iterator[_Arrival]:
    now = epoch = 0
    cut: Counter[str] = Counter()
    for time, sender, port, payload, lacks in captures.datagrams():
        if lacks and is_flow_export(payload):
            cut[lacks] += 1
        arrival = time - epoch
        if now <= arrival < _LAST_TIME:
            now = arrival
        elif abs(now - arrival) > _REORDERING:
            epoch = time - now
        yield now, sender, port, payload, epoch
    for cause, count in cut.items():
        captures.warn(f"{count:,} datagram(s) of flow export {_REMEDIES[cause]}")
