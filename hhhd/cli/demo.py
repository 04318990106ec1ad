"""hhhd demo"""

import signal
import sys
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import click

from hhhd.cli.options import ENDPOINT
from hhhd.cli.run import text_line
from hhhd.config.model import Config
from hhhd.counting import SECOND
from hhhd.detect.events import Event, PrefixEvent
from hhhd.detect.settings import BaselineSettings, DetectorSettings, Threshold
from hhhd.match import CLASSES
from hhhd.mitigation.settings import MitigationSettings
from hhhd.names import Names
from hhhd.prefix import Prefix

_LAP_SECONDS = 70
_NETWORKS = (Prefix.parse("198.18.0.0/16"), Prefix.parse("2001:db8:17::/48"))
_SHOP = Prefix.parse("198.18.0.80/32")
_CUSTOMER = Prefix.parse("198.18.16.0/20")
_GAME = Prefix.parse("2001:db8:17::80/128")
_NAMES = Names([("web shop", (_SHOP,)), ("customer-a", (_CUSTOMER,)), ("game server", (_GAME,))])

_STORY = """\
  0:04  A SYN flood hides under the web shop's honest traffic. Only the syn class sees it.
  0:22  Forged sources imitate the game server's players. Only its baseline knows it is a flood.
        No filter can tell them apart, so a defence lets the known players pass and limits the rest.
  0:36  DNS reflection is spread over a customer's /20. Two detectors see it as one flood.
This is a dry run, which shows each rule that would be sent and changes nothing.
"""
_CLUSTER_STORY = "Each flood enters by three borders, and is under the threshold at each.\n"


class _DryRunWithDefences(MitigationSettings):
    """It has no nftables, since even a dry run would take over the table of a real daemon."""

    @property
    def stateful(self) -> bool:
        return True


@click.command()
@click.option(
    "--listen",
    **ENDPOINT,
    default="127.0.0.1:0",
    help="Where to serve the page.  [default: a free port on 127.0.0.1]",
)
@click.option(
    "--cluster", is_flag=True, help="Sum three sensors, through a NATS server on this machine."
)
def demo(listen: tuple[str, int], cluster: bool) -> None:
    """Play a scenario through the daemon, with no root and no broker.

    Floods come and go, again and again, until Ctrl-C. No packet leaves this machine.
    """
    from hhhd.daemon import main

    # Until the daemon takes the signal over, it must still remove the capture.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="hhhd-demo-")))
        if cluster:
            from hhhd.cli.sensor_demo import small_cluster

            config, story = stack.enter_context(small_cluster(folder, listen)), _CLUSTER_STORY
        else:
            config, story = _one_machine(folder, listen), _STORY
        invitation = "Open {}/ to watch. Ctrl-C stops the demo.\n" + story
        main.run(lambda: config, _line, on_ready=lambda url: click.echo(invitation.format(url)))


def _line(event: Event, names: Names) -> str:
    """The incidents tell the story, without each of their prefixes."""
    return "" if isinstance(event, PrefixEvent) else text_line(event, names)


def _one_machine(folder: Path, listen: tuple[str, int]) -> Config:
    _write_scenario(capture := folder / "demo.pcap.zst")
    return Config(
        instance="demo",
        listen=listen,
        play=capture,
        detectors=_detectors(),
        mitigation=_DryRunWithDefences(_NETWORKS, hold=10 * SECOND, socket=folder / "control"),
        names=_NAMES,
    )


def _detectors() -> tuple[DetectorSettings, ...]:
    """They learn and clear in seconds, where a real one takes its time."""
    volume = DetectorSettings(
        "volume",
        "dst",
        Threshold(2000, "pps"),
        baseline=BaselineSettings(learn=15 * SECOND),
        min_prefix=20,
        min_prefix6=48,
        hold=5 * SECOND,
    )
    by_class = replace(volume, threshold=Threshold(1000, "pps"), baseline=None)
    return volume, *(replace(by_class, name=c, match=CLASSES[c]) for c in ("syn", "reflection"))


def _write_scenario(path: Path) -> None:
    from hhhd.synth.background import Background
    from hhhd.synth.capture import write_capture
    from hhhd.synth.flood import Flood
    from hhhd.synth.packets import generate

    traffic = (
        Background(3000, dst=_NETWORKS[0]),
        Flood(_SHOP, 9000, senders=3000, vector="https"),
        Flood(_CUSTOMER, 600, senders=800, vector="https"),
        Flood(_GAME, 1100, senders=60, vector="game"),
        Flood(_SHOP, 2500, start=4, stop=20),
        Flood(_GAME, 6000, start=22, stop=44, vector="game"),
        Flood(_CUSTOMER, 24_000, start=36, stop=56, senders=500, vector="dns"),
    )
    write_capture(path, generate(traffic, _LAP_SECONDS, seed=0))
