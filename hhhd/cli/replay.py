"""hhhd replay"""

import gc
from pathlib import Path
from typing import Any

import click

from hhhd.cli.options import PATH, detector_options, question_options
from hhhd.cli.recording import Recording, recording_options
from hhhd.config.load import load
from hhhd.config.model import Flags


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
@recording_options
def replay(
    files: tuple[str, ...],
    path: Path | None,
    flows: bool,
    as_json: bool,
    top: int | None,
    report_path: Path | None,
    **flags: Any,
) -> int:
    """Stream captures (- is standard input) through the detector, on the packets' own clock.

    Prints events as they happen, then every prefix that was detected.
    """
    gc.set_threshold(50_000)  # A replay makes few cycles, and need not look for them often.
    # Old traffic must never set off the daemon's actions, so only the flag turns on MQTT.
    config = load(path, Flags(**flags), ("hooks",) if flags["mqtt"] else ("hooks", "mqtt"))
    recording = Recording(files, config, flows)
    if not flows:
        recording.captures.read_ahead()
    from hhhd.cli.playback import play_back  # The input is decompressed in the meantime.

    gc.freeze()
    return play_back(recording, config, as_json, top, report_path)
