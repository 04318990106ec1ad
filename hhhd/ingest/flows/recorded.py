"""The datagrams of a capture, made fit to be decoded in order."""

from collections.abc import Iterable, Iterator
from itertools import chain

from hhhd.counting import SECOND
from hhhd.ingest.files.datagrams import Datagram
from hhhd.ingest.flows.exporters import Exporters
from hhhd.ingest.flows.settings import FlowSettings
from hhhd.ingest.flows.templates import dump_templates, load_templates
from hhhd.native.flow._flows import Backlog
from hhhd.native.flow.decoder import MAX_LEARNT_DELAY

_PREVIEW_BYTES = 8 << 20
_PREVIEW_DATAGRAMS = 256
"""So many are looked at however long they take."""
_LEAST_COST = 256
_REORDERING = SECOND
"""A larger step back is one of the capture's clock."""
_LAST_TIME = 2**62

_Arrival = tuple[int, str, bytes, int]


def recorded(
    datagrams: Iterable[Datagram], settings: FlowSettings, exporters: Exporters
) -> Iterator[_Arrival]:
    """Each one's arrival on a clock that never goes back, its sender, its payload, and what to
    add to the arrival to get Unix time.

    A capture begins in mid-stream, so `exporters` first learn from its beginning: the templates,
    the sampling rates, and whose records will need waiting for.
    """
    rest = _steadied(datagrams)
    preview, size = [], 0
    for datagram in rest:
        preview.append(datagram)
        size += max(len(datagram[2]), _LEAST_COST)
        is_long = datagram[0] - preview[0][0] > MAX_LEARNT_DELAY
        if size > _PREVIEW_BYTES or (is_long and len(preview) >= _PREVIEW_DATAGRAMS):
            break
    if preview:
        _learn_from(preview, settings, exporters)
    return chain(iter(preview), rest)  # the iterator lets go of the list at its end


def _learn_from(preview: list[_Arrival], settings: FlowSettings, exporters: Exporters) -> None:
    scouts, before = Exporters(settings, Backlog(0, False)), preview[0][0] - 1
    for arrival, sender, payload, _ in preview:
        scouts.receive(sender, payload, arrival)
    scouts.review(preview[-1][0])
    load_templates(exporters, dump_templates(scouts), before)
    for sender, scout in scouts.known.items():
        exporter = exporters.known.get(sender) or exporters.enrol(sender, before)
        exporter.keeps_flows = scout.keeps_flows


def _steadied(datagrams: Iterable[Datagram]) -> Iterator[_Arrival]:
    now = epoch = 0
    for time, sender, payload, _ in datagrams:
        arrival = time - epoch
        if now <= arrival < _LAST_TIME:
            now = arrival
        elif abs(now - arrival) > _REORDERING:
            epoch = time - now
        yield now, sender, payload, epoch
