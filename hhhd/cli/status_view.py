"""The reply of /api/v1/status, as tables for people."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from hhhd.cli.lines import threshold_text
from hhhd.counting import SECOND
from hhhd.detect.settings import Threshold
from hhhd.units import printable, round_amount, round_duration, upper_bound

_DESCRIBED_FLOODS = 5
_SENTENCES = ("visibility", "verdict", "refusal", "entrances")
_COLOURS = {"installed": "green", "pending": "yellow", "down": "red", "refused": "red"}

Json = Mapping[str, Any]
Row = Sequence[str | int | Text]


def status_view(state: Json) -> RenderableType:
    """Floods come first. The prefixes come last, since a screen may be too short for them all."""
    hitters = [hitter for detector in state["detectors"] for hitter in detector["hitters"]]
    hitters.sort(key=lambda hitter: -hitter["residual_pps"])
    mitigation, floods = state.get("mitigation", {}), state.get("flood_records", ())
    rules = mitigation.get("rules", ())
    tables = [
        _table(
            "Flood|Detector|Traffic|>Packets|>Bits|>Peak|>Usually under|>Prefixes|>For|State",
            (_flood(flood, state) for flood in floods),
        ),
        _paragraphs(map(_account, floods[:_DESCRIBED_FLOODS])),
        _table(
            "Rule|State|>For|>Expires in|Action", (_rule(rule, state["time"]) for rule in rules)
        ),
        _paragraphs(map(_standings, rules)),
        _table("Source|Method|State|>Packets|>Dropped|Skipped", map(_source, state["sources"])),
        _table(
            "Exporter|Protocol|State|>Datagrams|>Records|>Gaps|>No template|Sampling|Dropped",
            map(_exporter, state["exporters"]),
        ),
        _table(
            "Sensor|Input|State|>Packets|>Delay|>Clock|>Missed|Rejected",
            map(_sensor, state.get("cluster", {}).get("sensors", ())),
        ),
        _table("Output|Kind|State|>Queued|>Delivered|Dropped", map(_output, state["outputs"])),
        _table("Rules go to|Kind|State|>Rules", map(_target, mitigation.get("targets", ()))),
        _table(
            "Detector|By|Class|>Threshold|Baseline|>Packets|>Bits|>Active|>Counters",
            map(_detector, state["detectors"]),
        ),
        _table(
            "Prefix|Detector|>Packets|>Bits|>Residual|>Threshold|>Usually under|>For",
            (_hitter(hitter, state) for hitter in hitters),
        ),
    ]
    parts: list[RenderableType] = [_headline(state)]
    parts += (Text(printable(warning), "yellow") for warning in _warnings(state))
    for table in tables:
        parts += ["", table] if table.row_count else []
    is_quiet = state["detectors"] and not (hitters or floods)
    return Group(*parts, *(["", "No prefix is heavy now."] if is_quiet else []))


def _headline(state: Json) -> Text:
    return Text.assemble(
        (printable(f"hhhd {state['version']} on {state['instance']}: "), "bold"),
        ("ready", "green") if state["ready"] else ("not ready", "red"),
        f", running for {_since(state['started_at'], state['time'])}",
        printable(_role(state["cluster"])) if "cluster" in state else "",
        f"; mitigation: {state['mitigation']['mode']}" if "mitigation" in state else "",
    )


def _role(cluster: Json) -> str:
    if cluster["role"] == "standby":
        return f"; standing by, {cluster['leader'] or 'nobody'} leads"
    return f"; {cluster['role']} in the cluster {cluster['name']}"


def _warnings(state: Json) -> Iterator[str]:
    if not state["reload"]["ok"]:
        yield f"The last reload failed: {state['reload']['detail']}"
    if not state["store"]["ok"]:
        yield f"State is not being saved: {state['store']['detail']}"
    if state["unwritten_lines"]:
        yield f"{state['unwritten_lines']:,} lines of output were lost because nothing read them."
    if detail := state.get("cluster", {}).get("detail"):
        yield f"NATS: {detail}"
    for pause in state.get("mitigation", {}).get("paused", ()):
        left = _since(state["time"], pause["until"])
        yield f"New rules in {pause['prefix']} wait for approval, for another {left}."
    for name, packets in state.get("unjudged", {}).items():
        yield f"{name} has left out {packets:,} packets that lacked a field which its class needs."
    for detector in state["detectors"]:
        if detector["withheld"]:
            yield f"{detector['name']} is at max_active: {detector['withheld']:,} more are heavy."


def _table(headings: str, rows: Iterable[Row]) -> Table:
    """A heading that starts with > is that of a column of numbers. An empty column is left out."""
    table = Table(box=None, pad_edge=False, header_style="bold")
    cells = [list(map(_cell, row)) for row in rows]
    columns = {n: h for n, h in enumerate(headings.split("|")) if any(row[n] for row in cells)}
    for heading in columns.values():
        name = heading.lstrip(">")
        table.add_column(name, justify="left" if name == heading else "right", overflow="fold")
    for row in cells:
        table.add_row(*(row[n] for n in columns))
    return table


def _cell(value: str | int | Text) -> Text:
    if isinstance(value, Text):
        return value
    return Text(f"{value:,}" if isinstance(value, int) else printable(value))


def _source(source: Json) -> Row:
    counts = (source["packets"], source["dropped"], _by_reason(source["skipped"]))
    return (source["name"], source["method"], _state(source["up"], source["detail"]), *counts)


def _exporter(exporter: Json) -> Row:
    silence = f"silent for {round_duration(exporter['silent_seconds'] * SECOND)}"
    rate = exporter["sampling_rate"]
    return (
        exporter["address"],
        exporter["protocol"],
        _state(exporter["up"], silence),
        *(exporter[key] for key in ("datagrams", "records", "sequence_gaps", "missing_templates")),
        f"1:{rate:,.10g} ({exporter['sampling_origin']})" if rate else "-",
        _by_reason(exporter["dropped"]),
    )


def _output(output: Json) -> Row:
    counts = (output["queued"], output["delivered"], _by_reason(output["dropped"]))
    return (output["name"], output["kind"], _state(output["up"], output["detail"]), *counts)


def _sensor(sensor: Json) -> Row:
    skew = sensor["skew_seconds"]
    return (
        sensor["name"],
        sensor["input"],
        _state(sensor["up"], sensor["detail"]),
        round_amount(sensor["pps"], "pps"),
        round_duration(sensor["delay_seconds"] * SECOND),
        Text("+-"[skew < 0] + round_duration(abs(skew) * SECOND), "red" * sensor["skewed"]),
        sensor["missed_intervals"],
        _by_reason(sensor["rejected"]),
    )


def _target(target: Json) -> Row:
    state = _state(target["up"], target["detail"])
    if target["up"] and target["detail"]:
        state = Text(printable(f"up, but {target['detail']}"), "yellow")
    return target["name"], target["kind"], state, target["rules"]


def _paragraphs(paragraphs: Iterable[tuple[str | Text, Sequence[str | Text]]]) -> Table:
    """Lines of text, each group beside the name of what it is about."""
    table = Table.grid(padding=(0, 2))
    table.add_column(no_wrap=True)
    table.add_column(overflow="fold")
    for subject, lines in paragraphs:
        if lines:
            table.add_row(_cell(subject), Text("\n").join(map(_cell, lines)))
    return table


def _rule(rule: Json, now: str) -> Row:
    is_idle = rule["state"] == "active" and not (rule["installed"] or rule["dry_run"])
    state = Text(rule["text"]["state"], "red" if is_idle else "")
    times = _since(rule["since"], now), _since(now, rule["expires"])
    return rule["id"], state, *times, rule["summary"]


def _standings(rule: Json) -> tuple[str, list[Text]]:
    described = zip(rule["standings"], rule["text"]["standings"], strict=True)
    return rule["id"], [
        Text(printable(rule["text"]["why"])),
        *(Text(printable(text), _COLOURS[each["state"]]) for each, text in described),
    ]


def _detector(detector: Json) -> Row:
    left = detector.get("learning_seconds_left")
    baseline = (
        f"learning for {round_duration(math.ceil(left) * SECOND)} more" if left else "learned"
    )
    return (
        detector["name"],
        detector["by"],
        detector.get("match", ""),
        _threshold(detector),
        "" if left is None else baseline,
        *_rates(detector),
        len(detector["hitters"]),
        f"{detector['counters_in_use']:,}/{detector['counters']:,}",
    )


def _flood(flood: Json, state: Json) -> Row:
    """A flood that is not observed has no present rate."""
    is_observed = flood["visibility"] == "observed"
    return (
        _prefix(flood, state, "to " if flood["by"] == "dst" else "from "),
        ", ".join(flood["detectors"]),
        flood["text"].get("traffic", "").rstrip("."),
        *(_rates(flood) if is_observed else ("", "")),
        round_amount(flood["peak_pps"], "pps"),
        _normal(flood),
        flood["members"] or "",
        _since(flood["began_at"], state["time"]),
        Text(flood["text"]["visibility_label"].lower(), "" if is_observed else "yellow"),
    )


def _account(flood: Json) -> tuple[str, list[str]]:
    text = flood["text"]
    lines = [text[key] for key in _SENTENCES if key in text]
    # The rules of traffic that is not evidently a flood would only tempt someone to paste them.
    signature = flood.get("signature", {})
    if signature.get("rules") and ("label" in flood or flood["verdict"]["kind"] == "hostile"):
        lines += [f"Signature: {rule['filter']}" for rule in signature["rules"]] + [text["shares"]]
    return flood["prefix"], lines


def _hitter(hitter: Json, state: Json) -> Row:
    unit = "bps" if hitter["threshold"]["unit"] == "bps" else "pps"
    return (
        _prefix(hitter, state),
        hitter["detector"],
        *_rates(hitter),
        round_amount(hitter[f"residual_{unit}"], unit),
        _threshold(hitter),
        _normal(hitter),
        _since(hitter["detected_at"], state["time"]),
    )


def _prefix(subject: Json, state: Json, direction: str = "") -> Text:
    name = state.get("names", {}).get(subject["prefix"], "")
    return Text.assemble(
        direction, (printable(subject["prefix"]), "bold"), name and printable(f" ({name})")
    )


def _normal(subject: Json) -> str:
    return upper_bound(**subject["normal"]) if "normal" in subject else ""


def _state(up: bool, why_not: str) -> Text:
    return Text("up", "green") if up else Text(printable(f"down: {why_not}"), "red")


def _rates(subject: Json) -> list[str]:
    about = "~" if subject.get("estimated") else ""
    return [about + round_amount(subject[unit], unit) for unit in ("pps", "bps")]


def _threshold(subject: Json) -> str:
    return threshold_text(Threshold(**subject["threshold"]))


def _by_reason(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {reason}" for reason, count in counts.items() if count) or "0"


def _since(then: str, now: str) -> str:
    seconds = (datetime.fromisoformat(now) - datetime.fromisoformat(then)).total_seconds()
    return round_duration(max(round(seconds), 1) * SECOND)
