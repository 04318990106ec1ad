"""What the flow decoder gives, as Python values. The names are in the order of exporter.h."""

from array import array
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhhd.counting import SECOND
from hhhd.native.flow._flows import MAX_LEARNT_DELAY_SECONDS, PROMPT_DELAY_SECONDS, Backlog, Decoder
from hhhd.native.records import HEADER_BYTES, RECORD, SKIP_REASONS, Batch

MAX_LEARNT_DELAY = MAX_LEARNT_DELAY_SECONDS * SECOND
PROMPT_DELAY = PROMPT_DELAY_SECONDS * SECOND
_BATCH = 4096
_FORMATS = ("sflow", "netflow5", "netflow9", "ipfix")
_ORIGINS = ("default", "header", "record", "options", "override")
_QUIRKS = ("translates", "may_count_twice", "fills_in_counters", "fills_out_counters")
DROP_REASONS = (
    *SKIP_REASONS,
    "no_addresses",
    "no_counts",
    "implausible",
    "filtered",
    "repeated",
    "lost_samples",
    "late",
    "buffer_full",
    "no_template",
    "not_flow_export",
    "bad_datagram",
    "bad_record",
    "bad_template",
    "too_many_domains",
    "too_many_templates",
    "too_many_samplers",
    "too_many_interfaces",
)


class Releaser:
    """Empties a backlog. It reuses its arrays, since new ones cost a page fault for every 4 kB."""

    def __init__(self, backlog: Backlog) -> None:
        self._backlog = backlog
        self._records = np.empty(_BATCH, RECORD)
        self._ports = np.empty(_BATCH, np.uint64)
        self._headers = np.empty((_BATCH, HEADER_BYTES), np.uint8)

    def release(
        self, until: int, wants_headers: Callable[[], bool] = lambda: False
    ) -> Iterator[tuple[Batch, NDArray[np.uint64]]]:
        """Gives the traffic before `until`, in batches that are not sorted by time.

        With each batch come the ports by which its rows entered, as `Backlog.release` gives them.
        """
        count = _BATCH
        while count == _BATCH and len(self._backlog):
            with_headers = wants_headers()
            headers = self._headers.data if with_headers else None
            if count := self._backlog.release(until, self._records.data, self._ports.data, headers):
                batch = Batch(self._records[:count], self._headers[: count * with_headers])
                yield batch, self._ports[:count].copy()


def span_of(backlog: Backlog) -> int:
    """The time from the start of the first record so far to the end of the last."""
    oldest, latest = backlog.extent()
    return max(latest - oldest, 0)


class DecoderTotals(NamedTuple):
    datagrams: int
    records: int
    sequence_gaps: int
    missing_templates: int
    ipv4: int
    ipv6: int
    bytes: int
    dropped: Counter[str]
    """The number of records, sets or datagrams that were dropped for each reason."""
    dropped_packets: Counter[str]
    """The traffic that those stood for, or one packet each where that is unknown."""
    formats: tuple[str, ...]
    quirks: tuple[str, ...]
    templates: int
    rate: float
    origin: str


def totals_of(decoder: Decoder) -> DecoderTotals:
    packed, formats, quirks, templates, rate, origin = decoder.totals()
    datagrams, records, gaps, missing, ipv4, ipv6, size, *drops = array("Q", packed)
    return DecoderTotals(
        *(datagrams, records, gaps, missing, ipv4, ipv6, size),
        _by_reason(drops[: len(drops) // 2]),
        _by_reason(drops[len(drops) // 2 :]),
        _by_bit(_FORMATS, formats),
        _by_bit(_QUIRKS, quirks),
        templates,
        rate,
        _ORIGINS[origin],
    )


def _by_bit(names: tuple[str, ...], bits: int) -> tuple[str, ...]:
    return tuple(name for bit, name in enumerate(names) if bits >> bit & 1)


def _by_reason(counts: list[int]) -> Counter[str]:
    """The first count is skipped, because it is for FOUND_IP and not for a drop."""
    return +Counter(dict(zip(DROP_REASONS, counts[1:], strict=True)))
