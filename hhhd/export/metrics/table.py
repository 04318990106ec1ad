"""The shape of the catalogue: tables, whose rows are things and whose columns are metrics."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Generic, Literal, TypeVar

from hhhd.export.snapshot import Delays, Snapshot

Row = TypeVar("Row")


@dataclass(frozen=True)
class Metric(Generic[Row]):
    type: Literal["counter", "gauge", "histogram"]
    name: str
    help: str
    value: Callable[[Row], float | Mapping[str, float] | Delays | None]
    """A value of None leaves the series out."""
    by: str = ""
    """The name of one more label, whose values are the keys of the mapping that `value` gives."""


@dataclass(frozen=True)
class Table(Generic[Row]):
    title: str
    rows: Callable[[Snapshot], Iterable[Row]]
    """When the cap is reached, the first rows are kept."""
    labels: Mapping[str, Callable[[Row], str]]
    metrics: tuple[Metric[Row], ...]
    cap: str = ""
    """The cap that the series count against, if their labels come from the network."""
