"""Writes the metrics reference: `python -m hhhd.export.metrics.reference > docs/metrics.md`."""

from collections.abc import Iterable
from typing import Any

from hhhd.export.metrics.exposition import OMITTED, TABLES
from hhhd.export.metrics.table import Metric
from hhhd.export.settings import OutputSettings

_INTRODUCTION = """\
# Metrics

<!-- Made by `python -m hhhd.export.metrics.reference > docs/metrics.md`. -->

`hhhd run` serves these at `/metrics`, with the usual `process_*` metrics. Names that end in
`_total` are counters, detection delay is a histogram, and the rest are gauges. A prefix's series go
when it clears. A flood between two scrapes shows only in `hhhd_events_total`, so act on
[events](events.md) and graph these.

| File in `deploy/` | Use |
|---|---|
| `prometheus/prometheus.yml` | A scrape config that loads the rules |
| `prometheus/hhhd.rules.yml` | Alert rules, tested by `hhhd.rules.test.yml` |
| `grafana/hhhd.json` | A dashboard to import |

`promtool check metrics` would have `hhhd_hitter_bits_per_second` in bytes. It is in bits to match
thresholds and events.
"""

_CAP = f"""\
## The cap on series

Prefixes, exporters and sensors come from the network, so `max_series` \
({OutputSettings().max_series:,} by default) caps
the series of each. Active prefixes come first, by how far they are over their thresholds, then
incidents, then names. Exporters go by their number of records.
"""


def reference() -> str:
    parts = [_INTRODUCTION]
    for table in TABLES:
        labels = ", ".join(f"`{label}`" for label in table.labels)
        parts += [
            f"## {table.title}\n",
            *[f"Labels: {labels}\n"] * bool(labels),
            _list(table.metrics),
        ]
    return "\n".join([*parts, _CAP, _list([OMITTED])])


def _list(metrics: Iterable[Metric[Any]]) -> str:
    return "".join(f"- `{m.name}{m.by and f'{{{m.by}}}'}`: {m.help}\n" for m in metrics)


if __name__ == "__main__":
    print(reference(), end="")
