"""What samples of headers say about the senders of one service."""

import ipaddress

import numpy as np

from hhhd.counting import SECOND
from hhhd.prefix import WIDTH
from hhhd.signature.headers import Mask, Table, first_alike
from hhhd.signature.table import Weights, share

_SHORTEST_SPAN = 256
"""A client's rate is measured over at least this many rows, so that a burst is not its rate."""
_BUSIEST = 0.99
"""The quantile of the clients' rates that stands for the busiest of them."""


class UsualClients:
    """Those who sent the chosen rows of a prefix's usual traffic, which came at `total_pps`."""

    def __init__(self, usual: Table, chosen: Mask, total_pps: float) -> None:
        order = usual["time"].argsort(kind="stable")
        usual, chosen = usual.take(order), chosen[order]
        self.pps = share(usual, chosen) * total_pps
        self._rows = usual.compress(chosen)
        self._first, self._client = np.unique(first_alike(self._rows, "src"), return_inverse=True)
        self._last = np.zeros_like(self._first)
        np.maximum.at(self._last, self._client, np.arange(len(self._rows)))
        self._rates = self._shares_while_present(usual, chosen) * total_pps

    def __len__(self) -> int:
        return len(self._first)

    @property
    def busiest_pps(self) -> float:
        return float(np.quantile(self._rates, _BUSIEST)) if len(self) else 0.0

    @property
    def median_pps(self) -> float:
        return float(np.median(self._rates)) if len(self) else 0.0

    @property
    def newcomer_share(self) -> float:
        """The share of the packets that come from clients who were seen at only one moment.

        By Good and Turing's estimate, as large a share comes from clients who were never seen.
        """
        times = self._rows["time"]
        is_brief = times[self._last] - times[self._first] < SECOND
        return share(self._rows, is_brief[self._client])

    def addresses(self, least_pps: float = 0.0) -> tuple[str, ...]:
        rows = self._rows.take(self._first[self._rates >= least_pps])
        return tuple(
            str(ipaddress.ip_address(packed.ljust(WIDTH[version] // 8, b"\0")))
            for version, packed in sorted(rows[["version", "src"]].tolist())
        )

    def sent(self, rows: Table) -> Mask:
        """Which of some other rows come from these clients."""
        return np.isin(rows["src"], self._rows["src"])

    def _shares_while_present(self, usual: Table, chosen: Mask) -> Weights:
        """Each client's share of all the traffic between its first packet and its last.

        The sample has gaps, so a count divided by a time would be far too low.
        """
        weights = self._rows["weight"]
        own = np.bincount(self._client, weights, len(self)) - weights[self._first]
        so_far = usual["weight"].cumsum()[chosen]
        least = weights[self._first] * min(_SHORTEST_SPAN, len(usual))
        return np.asarray(own / np.maximum(so_far[self._last] - so_far[self._first], least))


def source_rates(rows: Table, pps: float) -> Weights:
    """For each row, the rate of its source. The rows are a sample of `pps` packets a second.

    Each half of the time is measured on the other half, so a burst does not count and the estimate
    is unbiased. By Markov's inequality, at most a third of the rows then seem to come three times
    as fast as they do, however small the sample is.
    """
    source = first_alike(rows, "src")
    is_late = rows["time"] > np.median(rows["time"])
    rates = np.zeros(len(rows))
    for half in is_late, ~is_late:
        if total := rows["weight"][~half].sum():
            sent = np.bincount(source[~half], rows["weight"][~half], len(rows))
            rates[half] = sent[source[half]] / total * pps
    return rates
