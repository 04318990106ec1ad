"""hhhd test-alert"""

import asyncio
from collections.abc import Awaitable
from pathlib import Path

import click

from hhhd.cli.options import PATH
from hhhd.config.entry import suggestion
from hhhd.config.load import load
from hhhd.config.model import Config, Flags
from hhhd.errors import InputError
from hhhd.export.checks import check_outputs
from hhhd.export.delivery.failures import DeliveryError
from hhhd.export.settings import MQTT_NAME
from hhhd.export.site import Site
from hhhd.export.trial import try_broker, try_hook
from hhhd.units import format_endpoint, printable


@click.command()
@click.argument("names", metavar="[OUTPUT]...", nargs=-1)
@click.option(
    "--config", "path", type=PATH, metavar="FILE", default="/etc/hhhd/hhhd.yaml", show_default=True
)
def test_alert(names: tuple[str, ...], path: Path) -> None:
    """Send a test alert through each output, or those named, and say what came back.

    The alert is about 203.0.113.254, has "test": true, and passes every filter. No daemon need run.
    Exits with 1 if an output did not take it.
    """
    results = asyncio.run(_try_outputs(load(path, Flags()), names))
    width = max(map(len, results))
    for name, (is_taken, answer) in results.items():
        verdict = click.style("ok    ", "green") if is_taken else click.style("failed", "red")
        click.echo(f"{name:<{width}}  {verdict}  {printable(answer)}")
    if not all(is_taken for is_taken, _ in results.values()):
        raise click.exceptions.Exit(1)


async def _try_outputs(config: Config, names: tuple[str, ...]) -> dict[str, tuple[bool, str]]:
    outputs = config.outputs
    contexts = check_outputs(outputs)
    if not contexts:
        raise InputError("the config has no outputs: add one under outputs.hooks or outputs.mqtt")
    for name in set(names) - contexts.keys():
        raise InputError(f"there is no output {name!r}; {suggestion(name, contexts)}")
    wanted = names or contexts
    page = outputs.page or f"http://{format_endpoint(config.listen)}"
    site = Site({}, config.names, config.instance, page)
    trials = {
        hook.name: try_hook(hook, contexts[hook.name], site)
        for hook in outputs.hooks
        if hook.name in wanted
    }
    if outputs.mqtt and MQTT_NAME in wanted:
        trials[MQTT_NAME] = try_broker(outputs.mqtt, contexts[MQTT_NAME])
    return dict(zip(trials, await asyncio.gather(*map(_outcome, trials.values())), strict=True))


async def _outcome(trial: Awaitable[str]) -> tuple[bool, str]:
    try:
        return True, await trial
    except DeliveryError as error:
        return False, str(error)
