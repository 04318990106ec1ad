"""What `replay` and `exact` share: captures in, and text or JSON out."""

import json
import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import click

from hhhd.cli.options import together
from hhhd.cli.progress import ProgressBar
from hhhd.cli.terminal import INTERRUPTED, complain, use_colour
from hhhd.cli.text_options import text_options
from hhhd.config.model import Config, Input
from hhhd.errors import InputError
from hhhd.ingest.files.capture import STDIN
from hhhd.ingest.files.captures import Captures

if TYPE_CHECKING:
    from hhhd.cli.summary import Summary

_SWITCH_SECONDS = 0.0002
"""The reading thread needs the interpreter after each batch, and by default would wait 5 ms."""

_to_json = json.JSONEncoder(check_circular=False).encode

recording_options = together(
    click.argument("files", nargs=-1, required=True, metavar="FILE..."),
    click.option(
        "--flows",
        is_flag=True,
        help="The capture holds sFlow, NetFlow or IPFIX: count the traffic that they describe.",
    ),
    text_options,
)


class Recording:
    """Keeps results, warnings and the progress bar out of each other's way."""

    def __init__(self, files: Sequence[str], config: Config, flows: bool) -> None:
        sys.setswitchinterval(_SWITCH_SECONDS)
        self.files, self.has_flows = files, flows
        kind: Input = "flows" if flows else "packets"
        self.detectors = config.detectors_on(kind)
        if not self.detectors:
            raise InputError(f"no detector in the config reads {kind}: see their 'input' keys")
        if STDIN in files and (sys.stdin is None or sys.stdin.isatty()):
            raise InputError(
                "nothing is piped to standard input: pipe a capture in, or name a file"
            )
        # With flows, tunnels are opened in the traffic described, not around the datagrams.
        decap = config.decap and not flows
        for_classes = any(detector.scope.match for detector in self.detectors)
        self.captures = Captures(files, decap=decap, warn=self._warn, for_classes=for_classes)
        self.is_piped = STDIN in files and not sys.stdin.seekable()
        self.warnings: list[str] = []
        self._unicode = sys.stdout.encoding.lower().startswith("utf")
        self._colour = use_colour(sys.stdout)
        self.bar = ProgressBar(self.captures.progress, self._unicode)
        self._names = config.names
        self._has_printed = False

    def _warn(self, message: str) -> None:
        self.warnings.append(message)
        self.bar.erase()
        complain("warning", message)

    def print_text(self, lines: Iterable[str]) -> None:
        if text := "".join(f"{line}\n" for line in lines):
            self.bar.erase()
            click.echo(text, nl=False, color=self._colour)
            self._has_printed = True

    def print_json(self, objects: Iterable[dict[str, Any]]) -> None:
        self.bar.erase()
        sys.stdout.write("".join([f"{_to_json(each)}\n" for each in objects]))
        sys.stdout.flush()

    def conclude(self, summary: "Summary", as_json: bool, top: int | None) -> int:
        """Print the summary, and give the exit status."""
        if as_json:
            for note in summary.notes():
                complain("note", note)
            self.print_json([summary.as_json()])
        else:
            from hhhd.cli.table import summary_lines

            self.print_text([""] * self._has_printed)
            self.print_text(summary_lines(summary, top, self._unicode, self._names))
        return INTERRUPTED if summary.interrupted else 0
