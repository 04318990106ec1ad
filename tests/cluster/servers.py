"""Debian's nats-server on loopback, sensors to go with `Daemon`, and a link that can fail."""

import asyncio
import contextlib
import json
import math
import threading
import time

import nats

from tests.support.daemon import Daemon
from tests.support.needs import needs_programs
from tests.support.servers import _Process, fetch, free_port, wait_until

VICTIM = "198.18.0.80/32"
THRESHOLD = 2000
CONFIG = {
    "detectors": {
        "dst": {"by": "dst", "threshold": f"{THRESHOLD}pps", "hold": "1s", "min_prefix": 16}
    }
}
"""With a short hold, so that an alert which could wrongly clear soon does."""

needs_nats = needs_programs("nats-server")


class Nats(_Process):
    """`config` is more of the server's own config."""

    def __init__(self, folder, config="", *, host=None, address="127.0.0.1", jetstream=True):
        super().__init__(folder, host and host.name)
        self.port, self._monitor = free_port(), f"127.0.0.1:{free_port()}"
        self.url = f"nats://{address}:{self.port}"
        self.name = f"node-{self.port}"
        self.store = self.folder / "store"
        self.config = f"""
            server_name: {self.name}
            listen: "{address}:{self.port}"
            http: "{self._monitor}"
            {f'jetstream {{store_dir: "{self.store}"}}' if jetstream else ""}
            {config}
        """

    def start(self):
        (self.folder / "nats.conf").write_text(self.config)
        self._spawn("nats-server", "-c", self.folder / "nats.conf")
        self.wait_for_log("Server is ready")

    def monitor(self, path):
        return json.loads(fetch(self._monitor, path, namespace=self.namespace)[1])

    def stream(self):
        """Once this node has it, and knows who leads it."""

        def led():
            accounts = self.monitor("/jsz?streams=1&config=1").get("account_details", ())
            streams = (each for account in accounts for each in account.get("stream_detail", ()))
            return next((each for each in streams if each.get("cluster", {}).get("leader")), None)

        return wait_until(led, "the stream", pause=0.2)

    def publish(self, messages, **login):
        async def send():
            async with await nats.connect(self.url, **login) as client:
                for subject, data in messages:
                    await client.publish(subject, data)
                await client.drain()

        asyncio.run(send())


@contextlib.contextmanager
def three_nodes(folder, *, advertise=True):
    """Without `advertise`, a client learns of no node but those that it is given."""
    ports = [free_port() for _ in range(3)]
    routes = ", ".join(f'"nats://127.0.0.1:{port}"' for port in ports)
    shared = f"name: c, no_advertise: {not advertise}, routes: [{routes}]"
    configs = (f'cluster {{{shared}, listen: "127.0.0.1:{port}"}}' for port in ports)
    with contextlib.ExitStack() as stack:
        yield [stack.enter_context(Nats(folder, config)) for config in configs]


class Sensor(Daemon):
    command = ("sensor",)


def nats_flags(*servers):
    return [word for server in servers for word in ("--nats", server.url)]


def role(detector):
    return detector.status()["cluster"]["role"]


def sensors(detector):
    return {row["name"]: row for row in detector.status()["cluster"]["sensors"]}


def wait_for_sensors(detector, *names):
    """Until just these are counting."""
    detector.wait_until(
        lambda: {name for name, row in sensors(detector).items() if row["up"]} == set(names),
        f"the sensors {names}",
    )


class Relay:
    """Passes TCP on to a port of loopback, `delay` seconds late each way. When `cut`, it is mute.

    `sent` is the bytes from its clients. With `host`, it lives there and listens on `address`.
    """

    def __init__(
        self, port, *, delay=0.0, bps=math.inf, host=None, address="127.0.0.1", to="127.0.0.1"
    ):
        self.cut, self.delay, self.bps, self.sent = False, delay, bps, 0
        self._target, self._host, self._address = (to, port), host, address
        self._thread = threading.Thread(target=self._run, daemon=True)
        self.url = ""

    def __enter__(self):
        self._thread.start()
        wait_until(lambda: self.url, "the relay")
        return self

    def __exit__(self, *_):
        self._loop.call_soon_threadsafe(self._over.set)
        self._thread.join()

    def _run(self):
        with self._host.entered() if self._host else contextlib.nullcontext():
            asyncio.run(self._serve())

    async def _serve(self):
        self._loop, self._over = asyncio.get_running_loop(), asyncio.Event()
        async with await asyncio.start_server(self._join, self._address, 0) as server:
            self.url = f"nats://{self._address}:{server.sockets[0].getsockname()[1]}"
            await self._over.wait()

    async def _join(self, reader, writer):
        with contextlib.suppress(OSError, asyncio.CancelledError), contextlib.closing(writer):
            far_reader, far_writer = await asyncio.open_connection(*self._target)
            await asyncio.gather(
                self._pass(reader, far_writer, 1), self._pass(far_reader, writer, 0)
            )

    async def _pass(self, reader, writer, is_counted):
        on_the_way = asyncio.Queue()

        async def deliver():
            with contextlib.closing(writer):
                while True:
                    due, data = await on_the_way.get()
                    await asyncio.sleep(due - time.monotonic())
                    while self.cut:
                        await asyncio.sleep(0.02)
                    if not data:
                        return
                    await asyncio.sleep(8 * len(data) / self.bps)
                    writer.write(data)

        delivery, data = asyncio.create_task(deliver()), None
        while data != b"":
            data = await reader.read(1 << 16)
            self.sent += len(data) * is_counted
            on_the_way.put_nowait((time.monotonic() + self.delay, data))
        await delivery
