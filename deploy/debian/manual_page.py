"""Prints hhhd(1), made of the commands' own help."""

import inspect
from collections.abc import Iterator

import click

from hhhd import __version__
from hhhd.cli.main import hhhd

_HEAD = f"""\
.TH HHHD 1 "" "hhhd {__version__}"
.SH NAME
hhhd \\- find the IP prefixes that carry too much traffic
.SH SYNOPSIS
.B hhhd
.IR COMMAND " [" OPTIONS ]
.SH DESCRIPTION
hhhd watches interfaces, captures or the flow export of routers, and reports each heavy prefix at
its own length: a host, a /22 or an IPv6 /48. Results go to standard output, and logs to standard
error.
.SH COMMANDS"""
_TAIL = """\
.SH EXIT STATUS
0 when done, 1 for a failure at run time, 2 for bad usage, configuration or input.
.SH FILES
.TP
.I /etc/hhhd/hhhd.yaml
The service's config. Apply a change with
.BR "systemctl reload hhhd" .
.TP
.I /var/lib/hhhd
Open alerts, undelivered events, history and what has been learned.
.TP
.I /usr/share/doc/hhhd/README.md
The manual's first page."""


def _escaped(text: str) -> str:
    return "\\&" + " ".join(text.split()).replace("\\", "\\e").replace("-", "\\-")


def _sections(context: click.Context) -> Iterator[str]:
    """For a command, and then for each command under it."""
    command = context.command
    if context.parent:
        usage = " ".join([context.command_path, *command.collect_usage_pieces(context)])
        yield f".SS {_escaped(usage)}"
        for paragraph in inspect.cleandoc(command.help or "").split("\n\n"):
            verbatim = paragraph.startswith("\b")
            lines = paragraph.splitlines()[1:] if verbatim else [paragraph]
            yield ".PP\n" + "\n.br\n".join(map(_escaped, lines))
        for parameter in command.params:
            if isinstance(parameter, click.Option) and (help := parameter.get_help_record(context)):
                yield f".TP\n.B {_escaped(help[0])}\n{_escaped(help[1])}"
    if isinstance(command, click.Group):
        for name in command.list_commands(context):
            if (child := command.get_command(context, name)) and not child.hidden:
                yield from _sections(click.Context(child, context, name))


if __name__ == "__main__":
    print(_HEAD, *_sections(click.Context(hhhd, info_name="hhhd")), _TAIL, sep="\n")
