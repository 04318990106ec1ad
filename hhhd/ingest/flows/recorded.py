"""The datagrams of a capture, made fit to be decoded in order."""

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
"""So many are looked at however long they take."""
_LEAST_COST = 256
_REORDERING = SECOND
"""A larger step back is one of the capture's clock."""
_LAST_TIME = 2**62

_LONGEST_DUMP = 10 * SECOND
"""A capture that is over sooner is a sample of records, and describes no time of its own."""
_CURES = {
    "fragments": "lack their later IP fragments, which a filter on ports leaves out: "
    "add `or ip[6:2] & 0x1fff != 0 or ip6[6] == 44` to tcpdump's",
    "end": "were cut short by the capture: record whole packets, with `tcpdump -s 0`",
}

_Arrival = tuple[int, str, int, bytes, int]


def recorded(
    captures: Captures, settings: FlowSettings, exporters: Exporters, backlog: Backlog
) -> Iterator[_Arrival]:
    """Each one's arrival on a clock that never goes back, its sender, port and payload, and what
    to add to the arrival to get Unix time.

    A capture begins in mid-stream, so `exporters` first learn from its beginning: the templates,
    the sampling rates, and whose records will need waiting for.
    """
    rest = _steadied(captures)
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
    return chain(iter(preview), rest)  # the iterator lets go of the list at its end


def _learn_from(preview: list[_Arrival], settings: FlowSettings, exporters: Exporters) -> None:
    previewed, before = Exporters(settings, Backlog(0, False)), preview[0][0] - 1
    for arrival, sender, port, payload, _ in preview:
        previewed.receive(sender, port, payload, arrival)
    previewed.review(preview[-1][0])
    load_templates(exporters, dump_templates(previewed), before)
    for sender, early in previewed.known.items():
        exporter = exporters.known.get(sender) or exporters.enrol(sender, before)
        exporter.keeps_flows = early.keeps_flows


def _steadied(captures: Captures) -> Iterator[_Arrival]:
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
        captures.warn(f"{count:,} datagram(s) of flow export {_CURES[cause]}")
