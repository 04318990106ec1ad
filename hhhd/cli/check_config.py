"""hhhd check-config"""

from pathlib import Path

import click

from hhhd.cli.options import PATH
from hhhd.cli.terminal import complain
from hhhd.cluster.settings import require_libraries
from hhhd.config.load import load
from hhhd.config.model import Config, Flags
from hhhd.config.schema import effective_settings
from hhhd.errors import HhhdError, InputError
from hhhd.export.checks import check_outputs


@click.command()
@click.argument("file", type=PATH)
@click.option("-q", "--quiet", is_flag=True, help="Print nothing but errors.")
@click.option("--all", "in_full", is_flag=True, help="Print long lists of networks in full.")
def check_config(file: Path, quiet: bool, in_full: bool) -> None:
    """Validate FILE and print the effective settings, with every default and no secret.

    Exits with 0 if the file is good, and with 2 if not.
    """
    config = load(file, Flags())
    check_outputs(config.outputs)
    if config.cluster.servers:
        _check_cluster(config)
    if config.capture.interfaces:
        _check_terms(config)
    if config.capture.filter:
        _check_filter(config.capture.filter)
    if not quiet:
        click.echo(effective_settings(config, in_full), nl=False)


def _check_cluster(config: Config) -> None:
    require_libraries()
    from hhhd.cluster.login import Login

    Login(config.cluster)


def _check_terms(config: Config) -> None:
    from hhhd.ingest.live.banks import terms_of

    terms_of([detector.scope for detector in config.detectors_on("packets")])


def _check_filter(text: str) -> None:
    from hhhd.ingest.live.filters import check_filter

    try:
        check_filter(text)
    except InputError:
        raise
    except HhhdError as error:
        # The file may be meant for another machine, which has libpcap.
        complain("warning", f"the filter was not checked: {error}")
