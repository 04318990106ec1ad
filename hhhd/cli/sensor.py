"""hhhd sensor"""

import os
import signal
import socket
from pathlib import Path
from typing import Any

import click

from hhhd.cli.options import ENDPOINT, PATH, input_options, nats_option, parsed
from hhhd.cli.run import with_state_dir
from hhhd.cluster.settings import parse_name, require_libraries
from hhhd.config.load import load
from hhhd.config.model import Config, Flags
from hhhd.errors import InputError


@click.command()
@nats_option
@click.option(
    "--name",
    **parsed("NAME", parse_name),
    help="The sensor's name in the cluster.  [default: `instance`, or the host's name]",
)
@input_options
@click.option(
    "--decap/--no-decap",
    default=None,
    help="Count the inner packet of tunnels and mirror transports.",
)
@click.option("--config", "path", type=PATH, metavar="FILE", help="YAML; flags override it.")
@click.option("--listen", **ENDPOINT, help="Serves metrics and health checks.  [default: none]")
@click.option(
    "--state-dir",
    type=PATH,
    metavar="DIR",
    help="Keeps flow templates across restarts.  [default: $STATE_DIRECTORY]",
)
def sensor(path: Path | None, name: str | None, **flags: Any) -> None:
    """Count traffic for a detector elsewhere, over NATS.

    The detector, `hhhd run --nats URL`, tells it what to count. The log goes to standard error.
    """
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0))
    config = with_state_dir(load(path, Flags(**flags)))
    if not config.cluster.servers:
        raise InputError("no NATS server: give --nats, or set cluster.servers in the config")
    try:
        name = name or parse_name(config.instance or socket.gethostname().partition(".")[0])
    except ValueError as error:
        raise InputError(f"give the sensor a --name: {error}") from None
    require_libraries()
    from hhhd.daemon import cluster_sensor

    # The usual port is left to a detector on the same machine.
    is_asked = flags["listen"] or config.listen != Config().listen
    cluster_sensor.run(config, name, config.listen if is_asked else None)
