"""Bodies for browsers, at a cost that does not grow with their number."""

import asyncio
import gzip
from collections.abc import Callable
from typing import Any, NamedTuple

from hhhd.export.web.document import compact_json

FRESH_SECONDS = 0.25


class Body(NamedTuple):
    content_type: str
    plain: bytes
    gzipped: bytes

    @classmethod
    def of(cls, content_type: str, text: str) -> "Body":
        plain = text.encode()
        return cls(content_type, plain, gzip.compress(plain, compresslevel=1))

    @classmethod
    def of_json(cls, value: Any) -> "Body":
        return cls.of("application/json", compact_json(value))


class SharedReply:
    """Builds a body on demand, on another thread, and once for all who ask together."""

    def __init__(self, prepare: Callable[[], Callable[[], Any]]) -> None:
        """`prepare` runs on the loop, and gives a function that any thread may call."""
        self._prepare = prepare
        self._task: asyncio.Task[Body] | None = None

    async def get(self) -> Body:
        if self._task is None:
            build = self._prepare()
            self._task = asyncio.create_task(asyncio.to_thread(lambda: Body.of_json(build())))
            self._task.add_done_callback(self._expire_soon)
        return await asyncio.shield(self._task)

    def _expire_soon(self, task: asyncio.Task[Body]) -> None:
        task.get_loop().call_later(FRESH_SECONDS, setattr, self, "_task", None)
