"""hhhd status"""

import http.client
import json
import time
from contextlib import closing, suppress
from typing import Any

import click
from rich.console import Console, RenderableType
from rich.live import Live
from rich.text import Text

from hhhd.cli.options import ENDPOINT
from hhhd.cli.status_view import status_view
from hhhd.config.model import Config
from hhhd.detect.events import SCHEMA
from hhhd.errors import HhhdError
from hhhd.units import format_endpoint, printable

_TIMEOUT_SECONDS = 5
_REFRESH_SECONDS = 1
_UNWRAPPED = 1000


@click.command()
@click.option(
    "--listen",
    "address",
    **ENDPOINT,
    default=format_endpoint(Config().listen),
    show_default=True,
    help="Where the daemon listens.",
)
@click.option("--watch", is_flag=True, help="Keep it on the screen, until Ctrl-C.")
@click.option("--json", "as_json", is_flag=True, help="Print the API's reply in place of text.")
def status(address: tuple[str, int], watch: bool, as_json: bool) -> None:
    """Show what a running daemon sees now: floods, rules, sources and outputs."""
    console = Console(highlight=False)
    if not console.is_terminal:
        console.width = _UNWRAPPED
    with suppress(KeyboardInterrupt):
        if watch and console.is_terminal and not as_json:
            _keep_on_screen(console, address)
        while True:
            state = _fetch(address)
            if as_json:
                click.echo(json.dumps(state))
            else:
                console.print(status_view(state))
            if not watch:
                return
            time.sleep(_REFRESH_SECONDS)


def _keep_on_screen(console: Console, address: tuple[str, int]) -> None:
    """The screen stays up while the daemon restarts."""
    with Live(console=console, screen=True, auto_refresh=False) as screen:
        while True:
            try:
                view: RenderableType = status_view(_fetch(address))
            except HhhdError as error:
                view = Text(printable(error), "red")
            screen.update(view, refresh=True)
            time.sleep(_REFRESH_SECONDS)


def _fetch(address: tuple[str, int]) -> dict[str, Any]:
    where = format_endpoint(address)
    try:
        with closing(http.client.HTTPConnection(*address, timeout=_TIMEOUT_SECONDS)) as daemon:
            daemon.request("GET", "/api/v1/status")
            state = json.load(daemon.getresponse())
    except OSError as error:
        raise HhhdError(
            f"no daemon answers at {where} ({(error.strerror or str(error)).lower()}): "
            "start `hhhd run`, or give its address with --listen"
        ) from None
    except (http.client.HTTPException, ValueError):
        state = None
    if not (isinstance(state, dict) and state.get("schema") == SCHEMA and "detectors" in state):
        raise HhhdError(f"what answers at {where} is not hhhd: give its address with --listen")
    return state
