import logging
import os
import time
from typing import Any, Literal, Self

from ._book import Book
from ._connection import Connection, Message
from ._decode import build
from ._errors import Disconnected
from ._events import Balances, BookUpdate, Event, Markets, Order, Other, Positions, Reconnected
from ._repeats import Repeats
from ._types import Amount, Side, refuse_float

_log = logging.getLogger("ordergate")


def _new_id() -> str:
    """The time comes first, so that ids sort in the order of their making. The rest keeps it unique."""
    return f"{time.time_ns():016x}{os.urandom(8).hex()}"


def _request(op: str, **fields: object) -> Message:
    for name, value in fields.items():
        refuse_float(name, value)
    return {"op": op, **{name: value for name, value in fields.items() if value is not None}}


async def connect(
    socket: str | os.PathLike[str],
    strategy: str | None = None,
    *,
    cancel_on_disconnect: bool = True,
    since: int | None = None,
    heartbeat: float | None = None,
    reconnect_for: float = 30,
) -> "Client":
    """Connects as `strategy`; without one the client can only watch. Times are in seconds."""
    return await open_client(new_connection(socket, strategy, cancel_on_disconnect, since, heartbeat, reconnect_for))


def new_connection(
    socket: str | os.PathLike[str],
    strategy: str | None,
    cancel_on_disconnect: bool,
    since: int | None,
    heartbeat: float | None,
    reconnect_for: float,
) -> Connection:
    heartbeat_ms = None if heartbeat is None else round(heartbeat * 1000)
    hello = _request(
        "hello", strategy=strategy, cancel_on_disconnect=cancel_on_disconnect, since=since, heartbeat_ms=heartbeat_ms
    )
    return Connection(os.fspath(socket), hello, reconnect_for)


async def open_client(connection: Connection) -> "Client":
    await connection.open()
    return Client(connection)


class Client:
    """Made by `connect`. Iterate over it for events. Calls may run concurrently, from any task."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._books: dict[tuple[str, str], Book] = {}
        self._repeats = Repeats()
        self.last_seq: int = connection.hello.get("since", 0)
        """Of the last order, fill or position event that you have read: the `since` for a later run."""

    @property
    def warning(self) -> str | None:
        """What the gateway warned of at the latest connect or reconnect, such as that its journal lacks events."""
        return self._connection.warning

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Event:
        try:
            while (event := self._take_event()) is None:
                await self._connection.wait_for_news()
        except Disconnected:
            if self._connection.closed:
                raise StopAsyncIteration from None
            raise
        return event

    def _take_event(self) -> Event | None:
        """The blocking client calls this from its caller's thread."""
        while (event := self._connection.take_event()) is not None:
            self._note(event)
            if not self._repeats.is_repeat(event):
                break
        return event

    def _note(self, event: Event) -> None:
        if isinstance(event, BookUpdate) and (book := self._books.get((event.account, event.market))):
            book.apply(event)
        elif isinstance(event, Reconnected):
            for book in self._books.copy().values():
                book.stale = True
        elif isinstance(event, Other):
            self.last_seq = event.fields.get("seq", self.last_seq)
        self.last_seq = getattr(event, "seq", self.last_seq)

    async def close(self) -> None:
        """Ends the connection. An `async for` gets the events that had arrived, and then ends."""
        await self._connection.close()

    async def call(self, /, op: str, **fields: object) -> dict[str, Any]:
        """Any request of the protocol, and its reply."""
        return await self._connection.call(_request(op, **fields))

    async def place(
        self,
        account: str,
        market: str,
        side: Side,
        *,
        qty: Amount | None = None,
        quote_qty: Amount | None = None,
        price: Amount | None = None,
        type: Literal["limit", "market"] = "limit",
        client_order_id: str | None = None,
        post_only: bool | None = None,
        reduce_only: bool | None = None,
        time_in_force: Literal["gtc", "ioc", "fok", "rpi"] | None = None,
        max_slippage: Amount | None = None,
        trigger_price: Amount | None = None,
        trigger_direction: Literal["rise", "fall"] | None = None,
        trigger_by: Literal["last", "mark", "index"] | None = None,
        close_on_trigger: bool | None = None,
        protective: bool | None = None,
        take_profit: Amount | None = None,
        stop_loss: Amount | None = None,
        trailing_distance: Amount | None = None,
        activation_price: Amount | None = None,
        self_trade_prevention: Literal["cancel_maker", "cancel_taker", "cancel_both"] | None = None,
        borrow: bool | None = None,
        position_index: int | None = None,
        ttl_ms: int | None = None,
    ) -> str:
        """Returns the client order id once the order is recorded and queued. Events tell the rest.

        Give `qty`, or for a market buy `quote_qty`. A warning from the gateway goes to the logger `ordergate`.
        """
        order_id = _new_id() if client_order_id is None else client_order_id
        reply = await self.call(
            "place",
            account=account,
            market=market,
            client_order_id=order_id,
            side=side,
            type=type,
            qty=qty,
            quote_qty=quote_qty,
            price=price,
            post_only=post_only,
            reduce_only=reduce_only,
            time_in_force=time_in_force,
            max_slippage=max_slippage,
            trigger_price=trigger_price,
            trigger_direction=trigger_direction,
            trigger_by=trigger_by,
            close_on_trigger=close_on_trigger,
            protective=protective,
            take_profit=take_profit,
            stop_loss=stop_loss,
            trailing_distance=trailing_distance,
            activation_price=activation_price,
            self_trade_prevention=self_trade_prevention,
            borrow=borrow,
            position_index=position_index,
            ttl_ms=ttl_ms,
        )
        if warning := reply.get("warning"):
            _log.warning("order %s: %s", order_id, warning)
        return order_id

    async def amend(
        self,
        account: str,
        client_order_id: str,
        *,
        price: Amount | None = None,
        qty: Amount | None = None,
        trigger_price: Amount | None = None,
        ttl_ms: int | None = None,
    ) -> None:
        """`qty` is the new total, fills included."""
        await self.call(
            "amend",
            account=account,
            client_order_id=client_order_id,
            price=price,
            qty=qty,
            trigger_price=trigger_price,
            ttl_ms=ttl_ms,
        )

    async def cancel(self, account: str, client_order_id: str) -> None:
        await self.call("cancel", account=account, client_order_id=client_order_id)

    async def cancel_all(self, account: str, market: str | None = None) -> int:
        """Cancels the strategy's own orders, and returns how many that is."""
        return int((await self.call("cancel_all", account=account, market=market))["count"])

    async def orders(self) -> list[Order]:
        """The strategy's orders that are not final."""
        return [build(Order, order) for order in (await self.call("orders"))["orders"]]

    async def markets(self, account: str, market: str | None = None) -> Markets:
        """The account's markets and their rules, or only those of `market`."""
        return build(Markets, {"account": account, **await self.call("markets", account=account, market=market)})

    async def positions(self, account: str, market: str | None = None) -> Positions:
        """The account's positions, each with this strategy's part."""
        return build(Positions, {"account": account, **await self.call("positions", account=account, market=market)})

    async def balances(self, account: str) -> Balances:
        """What the account holds and owes."""
        return build(Balances, {"account": account, **await self.call("balances", account=account)})

    async def subscribe(self, account: str, market: str | None, channel: str) -> None:
        await self.call("subscribe", account=account, market=market, channel=channel)

    async def unsubscribe(self, account: str, market: str | None, channel: str) -> None:
        await self.call("unsubscribe", account=account, market=market, channel=channel)
        if channel == "book" and (book := self._books.pop((account, market or ""), None)):
            book.stale = True

    async def book(self, account: str, market: str) -> Book:
        """Subscribes to a book, which follows the events as you read them."""
        book = self._books.setdefault((account, market), Book())
        await self.subscribe(account, market, "book")
        return book

    async def request(
        self, account: str, method: str, path: str, *, query: dict[str, Any] | None = None, body: Any = None
    ) -> tuple[int, Any]:
        """Another REST call of the venue. Returns its HTTP status and body."""
        reply = await self.call("request", account=account, method=method.upper(), path=path, query=query, body=body)
        return reply["status"], reply["body"]
