"""hhhd mitigate"""

import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click

from hhhd import control
from hhhd.cli.options import PATH, together
from hhhd.errors import InputError
from hhhd.flood import Standing
from hhhd.match.terms import HIGHEST
from hhhd.units import printable
from hhhd.wording.rules import describe_standing

_TERM_EXAMPLES = {
    "protocol": "udp",
    "src_port": "53,123",
    "dst_port": "1024-65535",
    "tcp_flags": "'syn !ack'",
    "icmp_type": "echo-request",
    "fragment": "true, false, first or later",
    "length": "400-500, with the IP header",
}

_common = together(
    click.option(
        "--socket",
        "path",
        type=PATH,
        metavar="FILE",
        help="The daemon's `mitigation.socket`.  [default: that of the one daemon running]",
    ),
    click.option("--json", "as_json", is_flag=True, help="Print the reply in place of text."),
)
_terms = together(
    *(
        click.option(f"--{key.replace('_', '-')}", metavar="VALUES", help=f"Such as {example}.")
        for key, example in _TERM_EXAMPLES.items()
    )
)


def _duration(meaning: str) -> Callable[[Any], Any]:
    text = f"{meaning}  [default: the `lifetime`]"
    return click.option("--for", "duration", metavar="DURATION", help=text)


@click.group(invoke_without_command=True)
@_common
@click.pass_context
def mitigate(context: click.Context, /, **options: Any) -> None:
    """List, approve, add and withdraw the rules of a running daemon.

    WHICH is the id of a rule or of an incident, or a prefix that holds the rules' destination.
    """
    if context.invoked_subcommand is None:
        context.invoke(list_rules, **options)


@mitigate.command("list")
@_common
def list_rules(**options: Any) -> None:
    """Show sessions, rules, and exactly what is sent."""
    _ask({"command": "list"}, _listing, **options)


@mitigate.command()
@click.argument("which", nargs=-1, required=True)
@_common
def approve(which: tuple[str, ...], **options: Any) -> None:
    """Announce rules that wait for approval."""
    _ask({"command": "approve", "which": which}, _outcome, **options)


@mitigate.command()
@click.argument("dst", metavar="PREFIX")
@click.option("--src", metavar="PREFIX", help="Only traffic from here.")
@_terms
@click.option("--rate-limit", metavar="RATE", help="Let this much through: 1Mbps or 100pps.")
@click.option("--blackhole", is_flag=True, help="Announce a blackhole route in place of FlowSpec.")
@click.option("--divert", is_flag=True, help="Announce PREFIX with the scrubber's next hop.")
@click.option("--outgoing", is_flag=True, help="Take traffic from PREFIX, not to it.")
@_duration("How long it stands.")
@_common
def add(
    dst: str,
    src: str | None,
    rate_limit: str | None,
    blackhole: bool,
    divert: bool,
    outgoing: bool,
    duration: str | None,
    **options: Any,
) -> None:
    """Discard traffic to PREFIX. Every guard but evidence and collateral applies."""
    if blackhole + divert + outgoing > 1 or (src and (blackhole or divert or outgoing)):
        raise InputError("give one of --blackhole, --divert and --outgoing, and no --src with it")
    given = {key: options.pop(key) for key in HIGHEST}
    rule: dict[str, Any] = {key: text.split(",") for key, text in given.items() if text is not None}
    rule |= {"src" if outgoing else "dst": dst} | ({} if src is None else {"src": src})
    action = {"rate_limit": rate_limit, "blackhole": blackhole, "divert": divert}
    request = {"command": "add", "rule": rule, "outgoing": outgoing, "for": duration}
    _ask(request | action, _outcome, **options)


@mitigate.command()
@click.argument("which", nargs=-1)
@click.option("--all", "everything", is_flag=True, help="Withdraw everything.")
@_duration("How long new rules there wait for approval.")
@_common
def withdraw(
    which: tuple[str, ...], everything: bool, duration: str | None, **options: Any
) -> None:
    """Withdraw rules, or --all, and keep them from coming back."""
    if everything == bool(which):
        raise InputError("say which rules to withdraw, or give --all alone")
    request = {"which": which, "all": everything, "for": duration}
    _ask({"command": "withdraw", **request}, _outcome, **options)


@mitigate.command()
@_common
def resume(**options: Any) -> None:
    """End the pause that follows a withdrawal."""
    _ask({"command": "resume"}, _outcome, **options)


def _ask(
    request: control.Message,
    show: Callable[[control.Message], Iterator[str]],
    path: Path | None,
    as_json: bool,
) -> None:
    """The common options may also come before the subcommand."""
    parent = click.get_current_context().parent
    earlier = parent.params if parent else {}
    reply = control.ask(path or earlier.get("path") or control.find_socket("mitigation"), request)
    for line in [json.dumps(reply)] if as_json or earlier.get("as_json") else show(reply):
        click.echo(printable(line))


def _outcome(reply: control.Message) -> Iterator[str]:
    yield from (f"{event['id']}  {event['text']}" for event in reply["done"])
    if not reply["done"]:
        yield "Nothing had to change."
    for target in reply["targets"]:
        if target["detail"]:
            yield _target(target)
    yield from _pauses(reply)


def _listing(reply: control.Message) -> Iterator[str]:
    yield f"Mode {reply['mode']}" + ": nothing is sent." * (reply["mode"] == "dry_run")
    yield from map(_target, reply["targets"])
    yield from _pauses(reply)
    for rule in reply["rules"]:
        state = "waits for approval" if rule["state"] == "proposed" else "active"
        yield ""
        yield f"{rule['id']}  {state}{' in the dry run' * rule['dry_run']}: {rule['summary']}"
        if rule["incident"]:
            remarks = "; ".join(filter(None, [rule["why"], rule["cost"]]))
            yield f"  incident {rule['incident']}: {remarks}"
        if rule["state"] == "active":
            since, held, expires = (_time(rule[key]) for key in ("since", "held_until", "expires"))
            yield f"  since {since}, held until {held}, expires {expires}"
        yield from (f"  {describe_standing(Standing(**each))}" for each in rule["standings"])
        for name, lines in rule["commands"].items():
            yield from (f"  {name}: {line}" for line in lines)
    if not reply["rules"]:
        yield "No rules."


def _target(target: control.Message) -> str:
    detail = target["detail"] and f": {target['detail']}"
    return f"{target['name']} is {'up' if target['up'] else 'down'}{detail}"


def _pauses(reply: control.Message) -> Iterator[str]:
    for pause in reply["paused"]:
        yield (
            f"New rules for {pause['prefix']} wait for approval until {_time(pause['until'])}, "
            "or `hhhd mitigate resume`."
        )


def _time(rfc3339: str) -> str:
    return rfc3339.partition(".")[0] + "Z"
