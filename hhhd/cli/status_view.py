"""The reply of /api/v1/status, as tables for people."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from itertools import islice
from typing import Any

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from hhhd.cli.lines import paste_forms, profile_remarks, shares_taken, threshold_text
from hhhd.counting import SECOND
from hhhd.detect.settings import Threshold
from hhhd.units import printable, round_amount, round_duration, round_share, upper_bound

_LISTED_SENSORS = 3
_LISTED_SIGNATURES = 5

Json = Mapping[str, Any]
Row = Sequence[str | int | Text]


def status_view(state: Json) -> RenderableType:
    """Floods come first. The prefixes come last, since a screen may be too short for them all."""
    hitters = [hitter for detector in state["detectors"] for hitter in detector["hitters"]]
    hitters.sort(key=lambda hitter: -hitter["residual_pps"])
    mitigation, floods = state.get("mitigation", {}), _floods(state)
    tables = [
        _table(
            "Incident|Detector|>Packets|>Bits|>Usually under|>Prefixes|>For|Traffic|Enters at",
            (_flood(flood, state) for flood in floods),
        ),
        _table("Signature, for tcpdump|Takes", _signatures(floods)),
        _table(
            "Rule|State|>For|>Expires in|Action",
            (_rule(rule, state["time"]) for rule in mitigation.get("rules", ())),
        ),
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
    is_quiet = state["detectors"] and not hitters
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
        yield f"{state['unwritten_lines']:,} lines of output were lost for want of a reader."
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


def _rule(rule: Json, now: str) -> Row:
    state = "dry run" if rule["dry_run"] and rule["state"] == "active" else rule["state"]
    times = _since(rule["since"], now), _since(now, rule["expires"])
    return rule["id"], state, *times, rule["summary"]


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


def _floods(state: Json) -> list[list[Json]]:
    by_id = {incident["id"]: incident for incident in state["incidents"]}
    return [[by_id[id] for id in ids] for ids in state.get("floods", ([id] for id in by_id))]


def _flood(flood: Sequence[Json], state: Json) -> Row:
    """By the incident that has the most of its traffic."""
    incident = flood[0]
    remarks = profile_remarks(incident.get("profile", {}))
    sensors = islice(incident.get("sensors", {}).items(), _LISTED_SENSORS)
    return (
        _prefix(incident, state),
        ", ".join(sorted(each["detector"] for each in flood)),
        *_rates(incident),
        _normal(incident),
        incident["members"],
        _since(min(each["opened_at"] for each in flood), state["time"]),
        ", ".join(remarks if incident["members"] else [*remarks, "subsided"]),
        ", ".join(f"{name} {round_share(entry['share'])}" for name, entry in sensors),
    )


def _signatures(floods: Sequence[Sequence[Json]]) -> Iterator[Row]:
    """Not those that only describe a busy host, which nobody should paste."""
    for incident, *_ in floods[:_LISTED_SIGNATURES]:
        signature = incident.get("signature", {})
        is_flood = signature.get("collateral") is not None or "label" in incident.get("profile", {})
        if is_flood and signature.get("rules"):
            yield paste_forms(signature)["tcpdump"][0], shares_taken(signature)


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


def _prefix(subject: Json, state: Json) -> Text:
    name = state.get("names", {}).get(subject["prefix"], "")
    return Text.assemble((printable(subject["prefix"]), "bold"), name and printable(f" ({name})"))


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
