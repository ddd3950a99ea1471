"""An event loop in a thread of its own, for callers that block."""

import asyncio
import threading
from collections.abc import Awaitable, Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, TypeVar

from ._errors import Disconnected

T = TypeVar("T")


class Background:
    """Callers take no lock and wait only on a `SimpleQueue`, so Ctrl-C or a signal handler can cut in anywhere."""

    def __init__(self, clean_up: Callable[[], Awaitable[None]]) -> None:
        self._clean_up = clean_up
        self._loop = asyncio.new_event_loop()
        self._stopping = asyncio.Event()
        self._waiting: set[SimpleQueue[Any]] = set()
        self._thread = threading.Thread(target=self._main, name="ordergate", daemon=True)
        self._thread.start()

    def run(self, work: Callable[[], Awaitable[T]]) -> T:
        """Waits for the result. If the wait is interrupted, the work is cancelled."""
        finished: SimpleQueue[asyncio.Task[T] | None] = SimpleQueue()
        started: list[asyncio.Task[T]] = []

        async def perform() -> T:
            return await work()

        def start() -> None:
            started.append(self._loop.create_task(perform()))
            started[0].add_done_callback(finished.put)

        def cancel() -> None:
            for task in started:
                task.cancel()

        try:
            self._waiting.add(finished)
            task = finished.get() if self._soon(start) else None
        except BaseException:
            self._soon(cancel)
            raise
        finally:
            self._waiting.discard(finished)
        if task is None or task.cancelled():
            raise Disconnected("the client is closed")
        return task.result()

    def stop(self) -> None:
        """Does not wait, so that the garbage collector may call it in any thread."""
        self._soon(self._stopping.set)

    def join(self) -> None:
        self._thread.join()

    def _soon(self, callback: Callable[[], None]) -> bool:
        """Returns false if the loop has ended."""
        with suppress(RuntimeError):
            self._loop.call_soon_threadsafe(callback)
            return True
        return False

    def _main(self) -> None:
        try:
            with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
                runner.run(self._serve())
        finally:
            # Work that came in as the loop was ending has never started.
            for finished in self._waiting.copy():
                finished.put(None)

    async def _serve(self) -> None:
        await self._stopping.wait()
        await self._clean_up()
