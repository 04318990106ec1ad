"""Writes the metrics reference: `python -m hhhd.export.metrics.reference > docs/metrics.md`."""

from collections.abc import Iterable
from typing import Any

from hhhd.export.metrics.exposition import OMITTED, TABLES
from hhhd.export.metrics.table import Metric
from hhhd.export.settings import OutputSettings

_INTRODUCTION = """\
# Metrics

<!-- Made by `python -m hhhd.export.metrics.reference > docs/metrics.md`. -->

`hhhd run` serves these metrics at `/metrics`, with the usual `process_*` metrics. Names that end in
`_total` are counters, the detection delay is a histogram, and the rest are gauges.

The series of a prefix or an incident disappear when it clears. Those of a flood stay until the
flood is known to be over, even while a router drops it, so alert on those. A flood that begins
and ends between two scrapes shows only in `hhhd_events_total`. To hear of every flood, use
[events](events.md).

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

Floods, prefixes, exporters and sensors come from the network, so `outputs.max_series` caps the
series of each kind. The default is {OutputSettings().max_series:,}. The heaviest floods and the \
busiest exporters are kept.
Among prefixes, those that are furthest over their thresholds come first, then incidents,
and then names.
"""


def reference() -> str:
    parts = [_INTRODUCTION]
    for table in TABLES:
        labels = ", ".join(f"`{label}`" for label in table.labels)
        parts += [
            f"## {table.title}\n",
            *[f"Each has the label{'s' * (len(table.labels) > 1)} {labels}.\n"] * bool(labels),
            _list(table.metrics),
        ]
    return "\n".join([*parts, _CAP, _list([OMITTED])])


def _list(metrics: Iterable[Metric[Any]]) -> str:
    return "".join(f"- `{m.name}{m.by and f'{{{m.by}}}'}`: {m.help}\n" for m in metrics)


if __name__ == "__main__":
    print(reference(), end="")
