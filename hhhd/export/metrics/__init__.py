"""The daemon's state in Prometheus's text format."""

from hhhd.export.snapshot import Snapshot

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


def render(snapshot: Snapshot, max_series: int) -> bytes:
    # The client library takes 4 MiB, so a daemon that nobody scrapes does not import it.
    from hhhd.export.metrics.exposition import scrape

    return scrape(snapshot, max_series)
