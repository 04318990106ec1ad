"""hhhd replay"""

import gc
from pathlib import Path
from typing import Any

import click

from hhhd.cli.options import PATH, detector_options, question_options
from hhhd.cli.recording import Recording, recording_options
from hhhd.config.load import load
from hhhd.config.model import Flags
from hhhd.errors import InputError


@click.command()
@question_options()
@detector_options
@click.option(
    "--report",
    "report_path",
    type=PATH,
    metavar="FILE.html",
    help="Also write a self-contained report.",
)
@click.option(
    "--dry-run",
    is_flag=True,
    help="Also show what the config's `mitigation` would have done. Nothing is sent or changed.",
)
@recording_options
def replay(
    files: tuple[str, ...],
    path: Path | None,
    flows: bool,
    as_json: bool,
    top: int | None,
    report_path: Path | None,
    dry_run: bool,
    **flags: Any,
) -> int:
    """Stream captures (- is standard input) through the detector, on the packets' own clock.

    Prints events as they happen, then every prefix that was detected.
    """
    gc.set_threshold(50_000)  # A replay makes few cycles, and need not look for them often.
    # Old traffic must never set off the daemon's actions, so only the flag turns on MQTT.
    unused = ("hooks",) if flags["mqtt"] else ("hooks", "mqtt")
    config = load(path, Flags(**flags), unused, rehearsal=dry_run)
    if dry_run and config.mitigation is None:
        raise InputError("--dry-run needs a --config with a `mitigation` section to rehearse")
    recording = Recording(files, config, flows)
    if not flows:
        recording.captures.read_ahead()
    # The input is decompressed while this is imported.
    from hhhd.cli.playback import Playback, ReplayOptions

    gc.freeze()
    return Playback(recording, config, ReplayOptions(as_json, top, report_path, dry_run)).run()
