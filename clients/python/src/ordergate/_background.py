"""An event loop in a thread of its own, for callers that block."""

import asyncio
import threading
from collections.abc import Awaitable, Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, TypeVar

from ._errors import Disconnected

T = TypeVar("T")


def _closed() -> Disconnected:
    return Disconnected("the client is closed")


class Background:
    """Callers take no lock and wait only on a `SimpleQueue`, so Ctrl-C or a signal handler can cut in anywhere."""

    def __init__(self, clean_up: Callable[[], Awaitable[None]]) -> None:
        self._clean_up = clean_up
        self._loop = asyncio.new_event_loop()
        self._stopping = asyncio.Event()
        self._waiting: set[SimpleQueue[Any]] = set()
        # Only the loop's thread holds tasks. Freeing one runs a weak reference's callback, which would swallow Ctrl-C.
        self._tasks: dict[SimpleQueue[Any], asyncio.Task[None]] = {}
        self._thread = threading.Thread(target=self._main, name="ordergate", daemon=True)
        self._thread.start()

    def run(self, work: Callable[[], Awaitable[T]]) -> T:
        """Waits for the result. If the wait is interrupted, the work is cancelled."""
        finished: SimpleQueue[tuple[T] | Exception] = SimpleQueue()
        try:
            self._waiting.add(finished)
            outcome = finished.get() if self._soon(self._start, work, finished) else _closed()
        except BaseException:
            self._soon(self._cancel, finished)
            raise
        finally:
            self._waiting.discard(finished)
        if isinstance(outcome, Exception):
            raise outcome
        return outcome[0]

    def stop(self) -> None:
        """Does not wait, so that the garbage collector may call it in any thread."""
        self._soon(self._stopping.set)

    def join(self) -> None:
        self._thread.join()

    def _soon(self, callback: Callable[..., None], *args: object) -> bool:
        """Returns false if the loop has ended."""
        with suppress(RuntimeError):
            self._loop.call_soon_threadsafe(callback, *args)
            return True
        return False

    def _start(self, work: Callable[[], Awaitable[object]], finished: SimpleQueue[Any]) -> None:
        async def perform() -> None:
            try:
                finished.put((await work(),))
            except Exception as error:
                finished.put(error)

        # A task that began while the loop was ending might never finish.
        if not self._stopping.is_set():
            task = self._tasks[finished] = self._loop.create_task(perform())
            task.add_done_callback(lambda _: self._tasks.pop(finished))

    def _cancel(self, finished: SimpleQueue[Any]) -> None:
        if task := self._tasks.get(finished):
            task.cancel()

    def _main(self) -> None:
        try:
            with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
                runner.run(self._serve())
        finally:
            # This work was cancelled as the loop ended, or came too late to start.
            for finished in self._waiting.copy():
                finished.put(_closed())

    async def _serve(self) -> None:
        await self._stopping.wait()
        await self._clean_up()
