"""Runs a generator on a thread of its own, so that its work overlaps its consumer's."""

import threading
from collections.abc import Generator
from contextlib import closing
from queue import SimpleQueue
from typing import TypeVar

T = TypeVar("T")


def ahead(items: Generator[T, None, None], depth: int) -> Generator[T, None, None]:
    """Start making the items now, up to `depth` ahead. An exception is passed on in its turn."""
    made: SimpleQueue[tuple[T] | BaseException] = SimpleQueue()
    permits: SimpleQueue[bool] = SimpleQueue()

    def make() -> None:
        try:
            with closing(items):
                while permits.get():
                    made.put((next(items),))
        except BaseException as ending:
            made.put(ending)

    def take() -> Generator[T, None, None]:
        try:
            while isinstance(item := made.get(), tuple):
                permits.put(True)
                yield item[0]
            if not isinstance(item, StopIteration):
                raise item
        finally:
            permits.put(False)

    for _ in range(depth):
        permits.put(True)
    try:
        # The thread is never joined, since it may be waiting on a pipe that never delivers.
        threading.Thread(target=make, name="read-ahead", daemon=True).start()
    except RuntimeError:  # The system has no thread to spare.
        return items
    return take()
