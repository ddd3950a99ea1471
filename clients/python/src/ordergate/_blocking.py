"""The asyncio client, behind methods that wait."""

import asyncio
import functools
import os
import time
import weakref
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Concatenate, ParamSpec, Self, TypeVar

from ._background import Background
from ._client import Client, new_connection, open_client
from ._errors import Disconnected
from ._events import Event

P = ParamSpec("P")
T = TypeVar("T")


def connect_blocking(
    socket: str | os.PathLike[str],
    strategy: str | None = None,
    *,
    cancel_on_disconnect: bool = True,
    since: int | None = None,
    heartbeat: float | None = None,
    reconnect_for: float = 30,
) -> "BlockingClient":
    """Like `connect`, for code without `await`.

    A background thread sends the heartbeat, so it shows that the process runs, not that your code makes progress.
    """
    connection = new_connection(socket, strategy, cancel_on_disconnect, since, heartbeat, reconnect_for)
    background = Background(connection.close)
    try:
        return BlockingClient(background.run(lambda: open_client(connection)), background)
    except BaseException:
        background.stop()
        background.join()
        raise


def _blocking(method: Callable[Concatenate[Client, P], Awaitable[T]]) -> Callable[Concatenate["BlockingClient", P], T]:
    @functools.wraps(method, assigned=("__name__", "__doc__"))
    def wait(self: "BlockingClient", /, *args: P.args, **kwargs: P.kwargs) -> T:
        client = self._client
        return self._background.run(lambda: method(client, *args, **kwargs))

    wait.__qualname__ = f"BlockingClient.{method.__name__}"
    return wait


class BlockingClient:
    """Made by `connect_blocking`. It has the requests of `Client`. Iterate over it for events, or call `next_event`.

    Any thread may call it. A request that Ctrl-C interrupts may still be carried out.
    """

    def __init__(self, client: Client, background: Background) -> None:
        self._client = client
        self._background = background
        # A client that nobody can reach must not keep its orders and its strategy's name. At exit it is left open,
        # for the program's own `atexit` handlers; the connection ends with the process.
        weakref.finalize(self, background.stop).atexit = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Event:
        try:
            while (event := self.next_event()) is None:
                pass
        except Disconnected:
            if self._client._connection.closed:
                raise StopIteration from None
            raise
        return event

    @property
    def last_seq(self) -> int:
        """Of the last order, fill or position event that you have read: the `since` for a later run."""
        return self._client.last_seq

    @property
    def warning(self) -> str | None:
        """What the gateway warned of at the latest connect or reconnect, such as that its journal lacks events."""
        return self._client.warning

    def next_event(self, timeout: float | None = None) -> Event | None:
        """The next event, or `None` if none comes within `timeout` seconds. With 0 it does not wait."""
        deadline = None if timeout is None else time.monotonic() + timeout
        # The background thread only waits, and this one takes the event. So an interrupted wait loses none, and a
        # book changes only in the thread that reads.
        while (event := self._client._take_event()) is None:
            left = None if deadline is None else deadline - time.monotonic()
            if left is not None and left <= 0:
                return None
            # If the client is closed meanwhile, the next round says so, after any events that are left.
            with suppress(Disconnected):
                self._background.run(functools.partial(_wait_for_news, self._client, left))
        return event

    def close(self) -> None:
        """Ends the connection, and any iteration over the client."""
        self._background.stop()
        self._background.join()

    call = _blocking(Client.call)
    place = _blocking(Client.place)
    amend = _blocking(Client.amend)
    cancel = _blocking(Client.cancel)
    cancel_all = _blocking(Client.cancel_all)
    orders = _blocking(Client.orders)
    markets = _blocking(Client.markets)
    positions = _blocking(Client.positions)
    balances = _blocking(Client.balances)
    subscribe = _blocking(Client.subscribe)
    unsubscribe = _blocking(Client.unsubscribe)
    book = _blocking(Client.book)
    request = _blocking(Client.request)


async def _wait_for_news(client: Client, timeout: float | None) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(timeout):
            await client._connection.wait_for_news()
