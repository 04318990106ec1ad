"""Tables and figures, and their places in docs/evidence.md."""

import io
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

PAGE = Path(__file__).parents[2] / "docs" / "evidence.md"
_Z = 1.96


def fill(name: str, results: str) -> None:
    """Replace what stands between an experiment's two markers."""
    section = re.compile(rf"(<!-- {name} -->\n).*?(<!-- /{name} -->)", re.DOTALL)
    text, found = section.subn(lambda m: f"{m[1]}\n{results}\n\n{m[2]}", PAGE.read_text("utf-8"))
    if not found:
        raise SystemExit(f"{PAGE} has no markers for {name}")
    PAGE.write_text(text, "utf-8")


def table(head: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    first, *rest = (f"| {' | '.join(map(str, line))} |" for line in (head, *rows))
    return "\n".join([first, "|---" * len(head) + "|", *rest])


def panels(count: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    figure.subplots(1, count)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="0.92")
        axes.set_axisbelow(True)
    return figure, figure.axes


def picture(figure: Figure, name: str, description: str) -> str:
    """Save a figure with a small palette, and give the Markdown that shows it."""
    raw = io.BytesIO()
    figure.savefig(raw, format="png", dpi=100)
    path = PAGE.with_suffix("") / f"{name}.png"
    path.parent.mkdir(exist_ok=True)
    image = Image.open(raw).convert("RGB").quantize(64, Image.Quantize.MAXCOVERAGE)
    image.save(path, optimize=True)
    return f"![{description}]({path.relative_to(PAGE.parent)})"


def wilson(errors: int, runs: int) -> tuple[float, float]:
    """The 95% confidence interval of an error rate."""
    centre = errors + _Z**2 / 2
    spread = _Z * math.sqrt(errors * (runs - errors) / runs + _Z**2 / 4)
    return max(centre - spread, 0) / (runs + _Z**2), (centre + spread) / (runs + _Z**2)


def error_rate(errors: int, runs: int) -> str:
    low, high = wilson(errors, runs)
    return f"{errors / runs:.2%} ({100 * low:.2f}–{100 * high:.2f})"
