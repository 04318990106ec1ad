"""hhhd exact"""

from pathlib import Path
from typing import Any

import click

from hhhd.cli.interrupt import UntilInterrupted
from hhhd.cli.options import question_options
from hhhd.cli.recording import Recording, recording_options
from hhhd.cli.summary import Answer, Summary
from hhhd.config.load import load
from hhhd.config.model import Flags
from hhhd.detect.settings import parse_threshold_or_zero
from hhhd.ingest.flows.records import FlowRecords
from hhhd.native.census import Census


@click.command()
@question_options(parse_threshold_or_zero)
@recording_options
def exact(
    files: tuple[str, ...],
    path: Path | None,
    flows: bool,
    as_json: bool,
    top: int | None,
    **flags: Any,
) -> int:
    """Count every address in the captures (- is standard input), for the exact answer.

    Rates are averages over the whole input. --threshold 0% lists every address.
    """
    config = load(path, Flags(**flags), unused_outputs=("mqtt", "hooks"))
    recording = Recording(files, config, flows)
    records = FlowRecords(config.flows, recording.captures, config.decap) if flows else None
    stream = records or recording.captures
    census = Census([detector.scope for detector in recording.detectors])
    with recording.bar:
        for batch in (reading := UntilInterrupted(stream.batches(), recording.is_piped)):
            census.add(batch)
            recording.bar.tick()
    if records:
        census.span = records.span
    answers = [Answer(detector) for detector in recording.detectors]
    summary = Summary(stream.health(), answers, census.span, stream.estimated)
    summary.interrupted = reading.interrupted
    summary.add_exact(census)
    return recording.conclude(summary, as_json, top)
