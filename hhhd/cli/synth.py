"""hhhd synth"""

import sys
from pathlib import Path

import click

from hhhd import units, values
from hhhd.cli.options import PATH, parsed
from hhhd.counting import SECOND
from hhhd.errors import InputError
from hhhd.synth.capture import write_capture, write_stream
from hhhd.synth.frames import HEADER_BYTES
from hhhd.synth.scenarios import ATTACKS, scenario

MAX_PPS = 100e6
MIN_PPS = 0.001
MAX_SNAPLEN = 262_144


def _pps(text: str) -> float:
    value, unit = units.parse_rate(text)
    if unit != "pps" or not (value == 0 or MIN_PPS <= value <= MAX_PPS):
        raise ValueError(f"expected packets a second, up to {units.format_rate(MAX_PPS, 'pps')}")
    return value


def _seconds(text: str) -> float:
    return values.duration()(f"{text}s" if text[-1:].isdigit() else text) / SECOND


_RATE = parsed("RATE", _pps)
_SECONDS = parsed("DURATION", _seconds)
_SCENARIOS = "\n".join(
    f"  {name:<16}{attack.description}, {units.format_rate(attack.flood.pps, 'pps')}"
    for name, attack in ATTACKS.items()
)


@click.command(epilog=f"\b\nScenarios:\n{_SCENARIOS}")
@click.argument("names", nargs=-1, type=click.Choice(list(ATTACKS)), metavar="[SCENARIO]...")
@click.option(
    "-o",
    "--output",
    type=PATH,
    metavar="FILE",
    default="-",
    help="The name chooses pcap or pcapng, and .gz, .zst, .xz, .lz4 or .bz2.  [default: -]",
)
@click.option("--seed", **parsed("N", values.count(0, 2**53)), default=0, show_default=True)
@click.option("--duration", **_SECONDS, default="30s", show_default=True)
@click.option("--background", **_RATE, default="200kpps", show_default=True, help="Its mean rate.")
@click.option("--rate", **_RATE, help="The rate of each attack, in place of its own.")
@click.option("--start", **_SECONDS, help="When the attacks begin.  [default: 1/6 of the way in]")
@click.option("--stop", **_SECONDS, help="When they end.  [default: after 1/3 of the duration]")
@click.option("--lab", is_flag=True, help="Keep the background inside 198.18.0.0/16.")
@click.option(
    "--snaplen",
    **parsed("N", values.count(1, MAX_SNAPLEN)),
    default=HEADER_BYTES,
    show_default=True,
    help="How many bytes of each frame are kept.",
)
def synth(
    names: tuple[str, ...],
    output: Path,
    seed: int,
    duration: float,
    background: float,
    rate: float | None,
    start: float | None,
    stop: float | None,
    lab: bool,
    snaplen: int,
) -> None:
    """Write the named attacks, over bursty background traffic, as a capture file.

    The same flags give the same packets. With no scenario there is only background.
    """
    traffic = scenario(
        *names,
        seed=seed,
        duration=duration,
        background_pps=background,
        pps=rate,
        start=start,
        stop=stop,
        lab=lab,
    )
    if any(flood.start >= min(flood.stop, duration) for flood in traffic.floods):
        raise InputError("the attacks would never begin: put --start before --stop and the end")
    if str(output) != "-":
        try:
            output.touch()
        except OSError as error:
            raise InputError(f"cannot write {output}: {error.strerror}") from None
        packets = write_capture(output, traffic.batches(), snaplen)
    elif sys.stdout.isatty():
        raise InputError("a capture is not for a terminal: give --output FILE, or pipe it")
    else:
        packets = write_stream(sys.stdout.buffer, traffic.batches(), snaplen)
        sys.stdout.flush()
    planted = ", ".join(f"{side} {prefix}" for side, prefix in dict.fromkeys(traffic.planted))
    click.echo(f"Wrote {packets:,} packets. Planted: {planted or 'nothing'}", err=True)
