"""A summary as text for people: for each detector, a table nested by prefix."""

import heapq
import textwrap
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import click

from hhhd.cli.findings import Activity, PrefixTotals
from hhhd.cli.folding import WIDEST_NETWORK, is_thin
from hhhd.cli.lines import clock, threshold_text
from hhhd.cli.summary import Answer, Summary
from hhhd.cli.text_options import DEFAULT_TOP
from hhhd.counting import SECOND
from hhhd.detect.events import rfc3339
from hhhd.names import NO_NAMES, Names
from hhhd.prefix import Prefix
from hhhd.units import printable, round_amount, round_duration, upper_bound

_SCREEN_ROWS = 12
"""A long list of alerts is cut to this many rows, unless another number is asked for."""
_SIDES = {"src": "Sources", "dst": "Destinations"}
_BRANCHES = ("├ ", "└ ", "│ ", "  ")
_ASCII_BRANCHES = ("+ ", "+ ", "| ", "  ")
_LEFT_ALIGNED = ("prefix", "")
_NOTE_WIDTH = 78
_DAY = 86_400 * SECOND

_Row = dict[str, str]
_Findings = Mapping[Prefix, PrefixTotals]


def summary_lines(
    summary: Summary, top: int | None, unicode: bool, names: Names = NO_NAMES
) -> Iterator[str]:
    """Styled lines, with at most `top` prefixes for each detector, or all if that is zero."""
    yield click.style(_totals(summary), bold=True)
    if skipped := (+summary.health.skipped).most_common():
        yield "Skipped: " + ", ".join(f"{n:,} {why.replace('_', ' ')}" for why, n in skipped)
    if not summary.exact and (resolution := summary.answers[0].resolution):
        yield f"Time resolution: typically {round_duration(resolution)}"
    for note in summary.notes():
        yield click.style(textwrap.fill(note, _NOTE_WIDTH), fg="yellow")
    branches = _BRANCHES if unicode else _ASCII_BRANCHES
    tables = [_Table(answer, summary, top) for answer in summary.answers]
    for table in sorted(tables, key=lambda table: not table.shown):
        yield ""
        yield click.style(_title(table.answer, summary), bold=True)
        yield from table.lines(branches, names)
    if footnotes := " ".join(_footnotes(tables, summary)):
        yield ""
        yield click.style(textwrap.fill(footnotes, _NOTE_WIDTH), dim=True)


def _footnotes(tables: Sequence["_Table"], summary: Summary) -> Iterator[str]:
    if versions := sorted({prefix.version for table in tables for prefix in table.thin}):
        limits = " or ".join(f"an IPv{version} /{WIDEST_NETWORK[version]}" for version in versions)
        yield f"The rest is spread thinly, over prefixes wider than {limits}: --all lists them."
    if not summary.exact and any(table.shown for table in tables):
        settings = [table.answer.settings for table in tables]
        is_selective = any(each.match or each.watch or each.ignore for each in settings)
        whole = "its detector's packets" if is_selective else "all packets"
        yield f"A share is the part of {whole} that a prefix carried during its alerts."


def _totals(summary: Summary) -> str:
    health = summary.health
    text = f"{health.packets:,} packet{'s' * (health.packets != 1)}"
    if health.ipv6:
        text += f" ({health.ipv6:,} IPv6)"
    text += f", {round_amount(health.bytes, 'B')}"
    if summary.span and health.packets > 1:
        pps, bps = (n * SECOND / summary.span for n in (health.packets, 8 * health.bytes))
        text += f" in {round_duration(summary.span)}"
        text += f": {round_amount(pps, 'pps')}, {round_amount(bps, 'bps')}"
    return text


def _title(answer: Answer, summary: Summary) -> str:
    settings = answer.settings
    title = f"{_SIDES[settings.by]} above {threshold_text(settings.threshold)}"
    if settings.threshold.unit == "share":
        title += " of packets"
    elif summary.exact:
        title += " on average"
    if match := settings.match:
        title = title.removesuffix(" of packets") + f" of {match}"
    if settings.baseline and not summary.exact:
        title += " and their own normal"
    if settings.rules:
        title += ", or their rule"
    if summary.exact:
        title += ", over the whole input" if summary.estimated else ", counted exactly"
    return title if settings.name == settings.by else f"{printable(settings.name)}: {title}"


class _Table:
    def __init__(self, answer: Answer, summary: Summary, top: int | None) -> None:
        self.answer, self._summary = answer, summary
        findings = {p: f for p, f in answer.findings.items() if f.exact == summary.exact}
        self.thin = {p: f for p, f in findings.items() if top != 0 and is_thin(p, answer.settings)}
        self._specific = {p: f for p, f in findings.items() if p not in self.thin}
        if top != 0 and not summary.exact:
            self._specific = answer.large_incidents.fold(self._specific, answer.settings)
        if top is None:
            top = DEFAULT_TOP if summary.exact else _SCREEN_ROWS
        self.shown = self._heaviest(top or len(findings))

    def _heaviest(self, rows: int) -> _Findings:
        """A short flood in a long input has few packets, so a third are chosen by their peak."""
        findings = self._specific
        peaks = {p: self._peak(f.activity)[0] for p, f in findings.items() if f.activity}
        sharpest = set(
            heapq.nlargest(rows // 3 * (not self._summary.exact), peaks, peaks.__getitem__)
        )
        kept = heapq.nlargest(
            rows, findings, lambda p: (p in sharpest, findings[p].residual_packets)
        )
        return {prefix: findings[prefix] for prefix in kept}

    def lines(self, branches: Sequence[str], names: Names) -> Iterator[str]:
        if self.shown:
            has_nesting = any(f.residual_packets != f.packets for f in self.shown.values())
            yield from _aligned(
                [
                    {"prefix": stem + names.label(p), **self._cells(self.shown[p], has_nesting)}
                    for stem, p in _nested(self.shown, branches)
                ]
            )
        if hidden := [f for p, f in self._specific.items() if p not in self.shown]:
            share = self._share(sum(finding.residual_packets for finding in hidden))
            yield f"  and {len(hidden):,} lighter, with {share} in all; --all lists them"
        if self.thin and not self.shown:
            labels = Counter(f.activity.label for f in self.thin.values() if f.activity)
            label = max(labels, key=labels.__getitem__, default="")
            yield f"  no network stands out{label and f' in this {label}'}"
        elif not self.shown:
            yield "  none" if self.answer.packets else "  no packets were counted"

    def _cells(self, finding: PrefixTotals, has_nesting: bool) -> _Row:
        summary, activity = self._summary, finding.activity
        cells = {"share": self._share(finding.packets)}
        if has_nesting:
            cells["own"] = self._share(finding.residual_packets)
        if summary.exact or not activity:
            cells |= {"packets": f"{finding.packets:,}", "bytes": round_amount(finding.bytes, "B")}
            if summary.span:
                cells["mean"] = round_amount(finding.packets * SECOND / summary.span, "pps")
            return cells | {"": activity.label if activity else ""}
        normal = activity.normal
        remarks = [
            activity.label,
            f"{activity.detections:,} times" * (activity.detections > 1),
            "" if activity.active else "cleared",
        ]
        return cells | {
            "peak": round_amount(*self._peak(activity)),
            "usually under": upper_bound(normal.value, normal.unit) if normal else "",
            "first seen": _moment(activity.first_seen, summary.span),
            "heavy for": round_duration(activity.heavy_for),
            "": ", ".join(filter(None, remarks)),
        }

    def _peak(self, activity: Activity) -> tuple[float, str]:
        is_in_bits = self.answer.settings.threshold.unit == "bps"
        return (activity.peak_bps, "bps") if is_in_bits else (activity.peak_pps, "pps")

    def _share(self, packets: int) -> str:
        """A share is always of the whole input, so that shares add up."""
        share = packets / max(self.answer.packets, packets, 1)
        return "<0.1%" if 0 < share < 0.0005 else f"{share:.1%}"


def _nested(
    findings: Mapping[Prefix, PrefixTotals], branches: Sequence[str]
) -> Iterator[tuple[str, Prefix]]:
    """Each prefix under the one around it, the heaviest first, with the lines that lead to it."""
    inside: dict[Prefix | None, list[Prefix]] = {}
    path: list[Prefix] = []
    for prefix in sorted(findings):
        while path and not path[-1].covers(prefix):
            path.pop()
        inside.setdefault(path[-1] if path else None, []).append(prefix)
        path.append(prefix)

    def descend(parent: Prefix | None, stem: str) -> Iterator[tuple[str, Prefix]]:
        children = sorted(inside.get(parent, ()), key=lambda p: -findings[p].packets)
        for child in children:
            is_last = child is children[-1]
            branch, trunk = (branches[is_last], branches[2 + is_last]) if parent else ("", "")
            yield stem + branch, child
            yield from descend(child, stem + trunk)

    return descend(None, "")


def _moment(time: int, span: int) -> str:
    if span > _DAY:
        return rfc3339(time)[:19].replace("T", " ")
    return clock(time)[: 12 if span < 10 * SECOND else 10 if span < 600 * SECOND else 8]


def _aligned(rows: list[_Row]) -> Iterator[str]:
    """A column that is empty is left out."""
    heading = {column: column for column in rows[0] if any(row[column] for row in rows)}
    widths = {column: max(len(row[column]) for row in [heading, *rows]) for column in heading}

    def line(row: _Row) -> str:
        cells = (
            row[column].ljust(width) if column in _LEFT_ALIGNED else row[column].rjust(width)
            for column, width in widths.items()
        )
        return f"  {'  '.join(cells)}".rstrip()

    yield click.style(line(heading), dim=True)
    yield from map(line, rows)
