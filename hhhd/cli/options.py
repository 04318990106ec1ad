"""The flags that several commands share. Each but --config and --json is a field of `Flags`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, get_args

import click

from hhhd import units, values
from hhhd.config.model import Config
from hhhd.detect.settings import (
    COUNTERS,
    INTERVAL,
    DetectorSettings,
    SearchKind,
    Threshold,
    parse_epsilon,
    parse_threshold,
)
from hhhd.export.settings import Secret
from hhhd.ingest.live.settings import Method
from hhhd.match import CLASSES

_Command = TypeVar("_Command", bound=Callable[..., Any])
_DEFAULTS = DetectorSettings("", "dst")


def parsed(metavar: str, parse: Callable[[str], Any]) -> dict[str, Any]:
    """Arguments of `click.option` for a value whose parser raises ValueError."""

    def convert(text: Any) -> Any:
        try:
            return parse(str(text))
        except ValueError as error:
            raise click.BadParameter(str(error)) from None

    return {"metavar": metavar, "type": convert}


ENDPOINT = parsed("HOST:PORT", units.parse_endpoint)
PATH = click.Path(path_type=Path, readable=False)


def together(*options: Callable[[Any], Any]) -> Callable[[_Command], _Command]:
    def decorate(command: _Command) -> _Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def question_options(
    parse_rate: Callable[[str], Threshold] = parse_threshold,
) -> Callable[[_Command], _Command]:
    """The flags that say what counts as heavy, and in what form the answer is printed."""
    return together(
        click.option(
            "--config", "path", type=PATH, metavar="FILE", help="YAML; flags override it."
        ),
        click.option(
            "--by",
            type=click.Choice(["src", "dst"]),
            help="Which address is counted.  [default: both]",
        ),
        click.option(
            "--match",
            type=click.Choice(list(CLASSES)),
            metavar="CLASS",
            help=f"Count only one of {', '.join(CLASSES)}.  [default: everything]",
        ),
        click.option(
            "--threshold",
            **parsed("RATE", parse_rate),
            help="Heavy is strictly above this: 10kpps, 200Mbps, or 5% of packets.  [default: 5%]",
        ),
        click.option(
            "--mode",
            type=click.Choice(["hhh", "hh"]),
            help="Prefixes of any length, or hosts only.  [default: hhh]",
        ),
        click.option(
            "--min-prefix",
            **parsed("N", values.length(4)),
            help="The shortest IPv4 prefix that may be reported.  [default: 0]",
        ),
        click.option("--min-prefix6", **parsed("N", values.length(6)), help="The same for IPv6."),
        click.option(
            "--decap/--no-decap",
            default=None,
            help="Count the inner packet of tunnels and mirror transports.",
        ),
        click.option("--json", "as_json", is_flag=True, help="Print JSON Lines in place of text."),
    )


detector_options = together(
    click.option(
        "--baseline/--no-baseline",
        default=None,
        help="Report only what is also far above its own normal. --threshold is then the floor.",
    ),
    click.option(
        "--interval",
        **parsed("DURATION", INTERVAL),
        help="The length of one sample, such as 50ms.  [default: chosen for the input]",
    ),
    click.option(
        "--search",
        type=click.Choice(get_args(SearchKind)),
        help="`paper` needs fewer counters, but is slower.  [default: lookahead]",
    ),
    click.option(
        "--counters",
        **parsed("N", COUNTERS),
        help=f"The hard budget of counters for a detector.  [default: {_DEFAULTS.counters}]",
    ),
    click.option(
        "--epsilon",
        **parsed("E", parse_epsilon),
        help=f"The error budget.  [default: {_DEFAULTS.epsilon}]",
    ),
    click.option(
        "--mqtt",
        **parsed("URL", Secret),
        help="Publish events to the broker at mqtt://HOST[:PORT] or mqtts://.",
    ),
)
input_options = together(
    click.option(
        "--interface",
        metavar="IF",
        multiple=True,
        help="Capture here, on `auto` (each packet once), or on `any`. Repeatable.",
    ),
    click.option(
        "--capture",
        type=click.Choice(get_args(Method)),
        help="How live packets are counted.  [default: auto]",
    ),
    click.option(
        "--collect", **ENDPOINT, multiple=True, help="Receive sFlow, NetFlow and IPFIX. Repeatable."
    ),
    click.option(
        "--play",
        type=PATH,
        metavar="FILE",
        help="Loop a capture in real time, in place of an interface. Needs no root.",
    ),
)
nats_option = click.option(
    "--nats",
    **parsed("URL", Secret),
    multiple=True,
    help="Joins sensors and detectors, at nats://HOST[:PORT] or tls://. Repeatable.",
)
service_options = together(
    click.option(
        "--listen",
        **ENDPOINT,
        help=f"The page, API and metrics.  [default: {units.format_endpoint(Config().listen)}]",
    ),
    click.option(
        "--state-dir",
        type=PATH,
        metavar="DIR",
        help="Keeps alerts and undelivered events across restarts.  [default: $STATE_DIRECTORY]",
    ),
)
