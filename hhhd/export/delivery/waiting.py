"""Ways to wait, and to stop waiting, that hold up nothing else."""

import asyncio
import contextlib
import random
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from queue import SimpleQueue
from typing import Any, TypeVar

FIRST_PAUSE_SECONDS = 0.2
LONGEST_PAUSE_SECONDS = 10.0

_T = TypeVar("_T")


class DetachedThreads(ThreadPoolExecutor):
    """Gives each call a thread of its own, which neither another call nor the exit waits for."""

    def submit(self, fn: Callable[..., _T], /, *args: Any, **kwargs: Any) -> Future[_T]:
        future, call = _prepare(partial(fn, *args, **kwargs))
        threading.Thread(target=call, daemon=True).start()
        return future


class DetachedThread:
    """Makes calls in turn on one thread, which the exit does not wait for."""

    def __init__(self) -> None:
        self._calls: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._thread = threading.Thread(target=self._serve, daemon=True)

    def call(self, function: Callable[..., _T], *arguments: Any) -> asyncio.Future[_T]:
        if self._thread.ident is None:
            self._thread.start()
        future, call = _prepare(partial(function, *arguments))
        self._calls.put(call)
        return asyncio.wrap_future(future)

    def _serve(self) -> None:
        while True:
            self._calls.get()()


def _prepare(function: Callable[[], _T]) -> tuple[Future[_T], Callable[[], None]]:
    """A future, and the call that settles it."""
    future: Future[_T] = Future()
    future.set_running_or_notify_cancel()

    def call() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    return future, call


def in_own_thread(function: Callable[..., _T], *arguments: Any) -> asyncio.Future[_T]:
    """Unlike `asyncio.to_thread`, it lets the process exit while the call is stuck."""
    return asyncio.wrap_future(DetachedThreads().submit(function, *arguments))


class Backoff:
    """Pauses that double, with jitter so that many daemons do not return in step."""

    def __init__(self) -> None:
        self._pause = FIRST_PAUSE_SECONDS
        self._reset = asyncio.Event()

    def reset(self) -> None:
        """Go back to the first pause, and cut short one that is running."""
        self._pause = FIRST_PAUSE_SECONDS
        self._reset.set()

    async def pause(self, at_least: float = 0) -> None:
        seconds = at_least + self._pause * random.uniform(0.5, 1)
        self._pause = min(2 * self._pause, LONGEST_PAUSE_SECONDS)
        self._reset.clear()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._reset.wait()


async def end_tasks(tasks: Iterable[asyncio.Task[Any]], grace: float = 0.05) -> None:
    """Cancel tasks and wait for them, giving them `grace` seconds to tidy up."""
    tasks = list(tasks)
    # One request is not enough: `asyncio.wait_for`, which aiomqtt uses, swallows a cancellation
    # that comes together with its result on Python 3.11.
    while running := [task for task in tasks if task.cancel()]:
        await asyncio.wait(running, timeout=grace)
        grace = 0.05
    for task in tasks:
        if not task.cancelled():
            task.exception()  # This marks the exception as seen.
