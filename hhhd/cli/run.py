"""hhhd run"""

import json
import os
import signal
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from hhhd.cli.lines import clock, event_line
from hhhd.cli.options import (
    detector_options,
    input_options,
    nats_option,
    question_options,
    service_options,
)
from hhhd.cli.terminal import use_colour
from hhhd.config.load import load
from hhhd.config.model import Config, Flags
from hhhd.detect.events import Event
from hhhd.names import Names


@click.command()
@input_options
@nats_option
@question_options()
@detector_options
@service_options
def run(path: Path | None, as_json: bool, **flags: Any) -> None:
    """Run the daemon, on interfaces or on flow export.

    Events go to standard output and the log to standard error. SIGHUP reloads the config.
    """
    # Until the daemon takes them over, neither signal may look like a crash.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0))
    from hhhd.daemon import main

    main.run(lambda: with_state_dir(load(path, Flags(**flags))), _json if as_json else text_line)


def text_line(event: Event, names: Names) -> str:
    return f"{clock(event.time)}  {event_line(event, use_colour(sys.stdout))}"


def _json(event: Event, names: Names) -> str:
    return json.dumps(event.as_json())


def with_state_dir(config: Config) -> Config:
    # systemd joins several directories with colons.
    given = os.environ.get("STATE_DIRECTORY", "").partition(":")[0]
    return replace(config, state_dir=Path(given)) if given and not config.state_dir else config
