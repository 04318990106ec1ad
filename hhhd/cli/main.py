"""The `hhhd` command: finds the subcommand, and turns each failure into one line and a status."""

import gc
import importlib
import io
import os
import sys
from typing import NoReturn

import click

from hhhd import __version__
from hhhd.cli.terminal import INTERRUPTED, complain
from hhhd.errors import HhhdError

# The summaries are here so that --help need not import any command.
_COMMANDS = {
    "replay": "Stream captures through the detector, on the packets' own clock.",
    "exact": "Count every address of captures, for the exact answer.",
    "run": "Run the daemon, on interfaces or on flow export.",
    "sensor": "Count traffic for a detector elsewhere, over NATS.",
    "status": "Show what a running daemon sees now.",
    "baseline": "Show and change what a daemon has learned to be normal.",
    "mitigate": "List, approve, add and withdraw the rules of a running daemon.",
    "check-config": "Validate a config file and print the effective settings.",
    "test-alert": "Send a test alert through each output, and say what came back.",
    "synth": "Write a seeded scenario as a capture file.",
    "demo": "Play a scenario through the daemon, with no root and no broker.",
}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            import difflib

            if not ctx.resilient_parsing and (
                near := difflib.get_close_matches(cmd_name, _COMMANDS)
            ):
                ctx.fail(f"No such command {cmd_name!r}. Did you mean {near[0]!r}?")
            return None
        name = cmd_name.replace("-", "_")
        gc.disable()  # What a command imports lasts for good, so collecting it is wasted time.
        try:
            command: click.Command = getattr(importlib.import_module(f"hhhd.cli.{name}"), name)
        finally:
            gc.freeze()
            gc.enable()
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(_COMMANDS.items()))


@click.group(
    cls=_LazyGroup,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, message="hhhd %(version)s")
def hhhd() -> None:
    """Find the IP prefixes that carry too much traffic, and their length."""


def main() -> NoReturn:
    # OpenBLAS would start a spinning thread for each core, and nothing here is large enough for it.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    status = _run()
    gc.freeze()  # The process is ending, and need not look for cycles first.
    sys.exit(status)


def _run() -> int:
    try:
        status: int | None = hhhd.main(prog_name="hhhd", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return error.exit_code
    except click.UsageError as error:
        hint = f" (see {error.ctx.command_path} --help)" if error.ctx else ""
        complain("error", " ".join(error.format_message().split()).removesuffix(".") + hint)
        return error.exit_code
    except click.Abort:
        return INTERRUPTED
    except HhhdError as error:
        complain("error", error)
        return error.exit_status
    except MemoryError:
        complain("error", "out of memory")
        return 1
    except OSError as error:
        complain(
            "error", ": ".join(map(str, filter(None, [error.filename, error.strerror or error])))
        )
        # What standard output still holds may be the cause, and would fail again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        return 1
    return status or 0
