"""How many events a second one hook takes, with a state directory, beside the previous release."""

import asyncio
import subprocess
import sys
from pathlib import Path

from aiohttp import web

from bench import previous
from bench.table import Row, print_table

TARGET = 1000

# This runs in each release's own tree. It offers 3,000 events a second, in steps of 25 ms.
_MEASURE = """
import pathlib, tempfile, time
from hhhd.export.settings import CommandSettings, Secret, WebhookSettings
from tests.support.outputs import Running, detected, updated

hook = {hook}
with tempfile.TemporaryDirectory() as state, Running(hook, state=pathlib.Path(state)) as outputs:
    outputs.publish(detected("198.18.0.1/32"))
    outputs.wait_until_delivered("h")
    began = time.monotonic()
    for step in range(120):
        outputs.publish(*[updated("198.18.0.1/32")] * 75)
        time.sleep(max(began + (step + 1) / 40 - time.monotonic(), 0))
    print((outputs.health()["h"].delivered - 1) / (time.monotonic() - began))
"""


async def _take(request: web.BaseRequest) -> web.Response:
    await request.json()
    return web.Response()


async def _rate(tree: Path, hook: str) -> float:
    command = [sys.executable, "-c", _MEASURE.format(hook=hook)]
    return float(await asyncio.to_thread(subprocess.check_output, command, cwd=tree))


async def _rows() -> list[Row]:
    server = await asyncio.get_running_loop().create_server(web.Server(_take), "127.0.0.1", 0)
    url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
    rows = []
    for name, hook in (
        ("A webhook", f"WebhookSettings('h', Secret({url!r}))"),
        ("A command", "CommandSettings('h', ('wc',))"),
        ("A command with `batch: 100`", "CommandSettings('h', ('wc',), batch=100)"),
    ):
        now = await _rate(Path(__file__).parents[1], hook)
        before = await _rate(previous.checkout(previous.LATEST), hook)
        measured = f"{now:,.0f}, which is {now / before:.2f}x {previous.LATEST}'s {before:,.0f}"
        rows.append(Row(f"{name}: events a second", measured, f"{TARGET:,}", now >= TARGET))
    server.close()
    return rows


def main() -> None:
    print_table("Hooks", asyncio.run(_rows()))


if __name__ == "__main__":
    main()
