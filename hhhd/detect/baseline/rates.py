"""The rates of the busy prefixes, window by window, read from the search's blocks."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from hhhd.detect.baseline.history import RateHistory
from hhhd.detect.rules import Rules
from hhhd.detect.search.counters import Counters, Lease
from hhhd.detect.search.trie import node_prefix

_NEARLY_ALL = 0.9
"""While one half has this much of a prefix's traffic, only that half is given a row."""
_UNSEEN_TURNS = 4
"""Blocks take turns, so a rate is assumed to go on for this many turns after its block has left."""


@dataclass(slots=True)
class _BlockReading:
    """A block's totals when it was last read."""

    exposure: float
    totals: NDArray[np.uint64] | int = 0
    rows: NDArray[np.intp] | None = None
    """The history's row for each node of the block, or -1 for a node that has none."""


@cache
def _cell_spans(bits: int) -> NDArray[np.intp]:
    """For each node of a block, the first cell under it and the cell past its last."""
    spans = [
        (n - (1 << d) << bits - d, 1 << bits - d)
        for d in range(bits + 1)
        for n in range(1 << d, 2 << d)
    ]
    return np.array([(0, 0), *((first, first + width) for first, width in spans)]).T


class PrefixRates:
    def __init__(self, counters: Counters, rules: Rules, factor: float, rows: int) -> None:
        self._counters = counters
        self._rules = rules
        self._factor = factor
        self._readings: dict[Lease, _BlockReading] = {}
        self._rates = np.zeros(rows)
        self._seen_at = np.zeros(rows)

    @property
    def latest(self) -> NDArray[np.float64]:
        """The rate of each row in the last window."""
        return self._rates

    def placed(self, blocks: list[Lease], exposure: float) -> None:
        self._readings |= {lease: _BlockReading(exposure) for lease in blocks}

    def rows_changed(self, history: RateHistory) -> None:
        for reading in self._readings.values():
            reading.rows = None
        unused = np.ones(len(self._rates), bool)
        unused[list(history.rows.values())] = False
        self._rates[unused] = 0

    def read(
        self, history: RateHistory | None, measure: int, exposure: float, shortest: float
    ) -> NDArray[np.float64]:
        """The rate of each row since the last call. Without a history, that window is skipped.

        A block that has had less exposure than `shortest` keeps its counts for the next window.
        """
        counters, clock = self._counters, self._counters.evidence.clock()
        self._readings = {
            lease: each
            for lease, each in self._readings.items()
            if counters.leases[lease.number] is lease
        }
        for lease, reading in self._readings.items():
            if exposure - reading.exposure < shortest and history:
                continue
            _, bits, slot = lease.block
            totals = counters.totals[measure, slot : slot + (1 << bits)].copy()
            if history:
                cells = (totals - reading.totals) / (exposure - reading.exposure)
                self._read_block(history, lease, reading, cells, clock)
            reading.totals, reading.exposure = totals, exposure
        self._rates[self._seen_at < clock - _UNSEEN_TURNS * counters.tuning.turn] = 0
        return self._rates

    def _read_block(
        self,
        history: RateHistory,
        lease: Lease,
        reading: _BlockReading,
        cells: NDArray[np.float64],
        clock: float,
    ) -> None:
        """Note the rate of each node that has a row, and give rows to nodes that are now busy."""
        top, bits, _ = lease.block
        before = np.concatenate([[0], cells.cumsum()])
        rates = np.subtract(*before[_cell_spans(bits)[::-1]])
        if reading.rows is None:
            reading.rows = np.full(len(rates), -1)
        floors = np.frombuffer(self._rules.table(top, bits), count=len(rates))
        busy = (self._factor * rates > floors) & (reading.rows < 0)
        # A cell that is not a host is left to the block below it, which can see its halves.
        busy[len(cells) :] &= top.host_bits == bits
        for node in busy.nonzero()[0].tolist():
            prefix, halves = node_prefix(top, node), slice(2 * node, 2 * node + 2)
            is_explained = node < len(cells) and any(
                rate > _NEARLY_ALL * rates.item(node) and floor < np.inf
                for rate, floor in zip(rates[halves].tolist(), floors[halves].tolist(), strict=True)
            )
            reading.rows[node] = (
                history.rows.get(prefix, -1) if is_explained else history.row(prefix)
            )
        nodes = (reading.rows >= 0).nonzero()[0]
        self._rates[reading.rows[nodes]] = rates[nodes]
        self._seen_at[reading.rows[nodes]] = clock
