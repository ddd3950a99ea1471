"""The socket: requests and replies, and carrying on after the connection ends."""

import asyncio
import json
import logging
import time
from collections import deque
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from ._decode import decode
from ._errors import Disconnected, Error, Refused, Unavailable, refusal
from ._events import Event, Reconnected

Message = dict[str, Any]

_log = logging.getLogger("ordergate")

_MAX_LINE = 64 << 20
_MAX_UNREAD = 100_000
_DEFAULT_TTL_MS = 1000
_HEARTBEATS_PER_LIMIT = 3
_READS = {"order", "orders", "markets", "positions", "balances", "ping", "status"}
_SAFE_TO_REPEAT = _READS | {"cancel", "cancel_all", "subscribe", "unsubscribe", "halt"}


@dataclass(slots=True)
class _Call:
    request: Message
    sent: float
    reply: asyncio.Future[Message]


def _plain(value: object) -> str:
    if isinstance(value, Decimal):
        return format(value, "f")
    raise TypeError(f"{type(value).__name__} cannot be sent")


def _line(request_id: int, request: Message) -> bytes:
    return json.dumps({**request, "id": request_id}, separators=(",", ":"), default=_plain).encode() + b"\n"


def _again(request: Message, age: float) -> Message | None:
    """What to send in place of a request that got no answer, if anything is safe."""
    op = request["op"]
    left = int(request.get("ttl_ms", _DEFAULT_TTL_MS) - age * 1000)
    if op in ("place", "amend") and left > 0:
        return {**request, "ttl_ms": left}
    if op == "place":
        return {"op": "order", "account": request["account"], "client_order_id": request["client_order_id"]}
    return request if op in _SAFE_TO_REPEAT or (op == "request" and request.get("method", "GET") == "GET") else None


class Connection:
    def __init__(self, path: str, hello: Message, reconnect_for: float) -> None:
        self.hello = hello
        self.closed = False
        """It was ended by `close`, and had not failed before."""
        self.warning: str | None = None
        """Of the latest `hello`."""
        self._path = path
        self._reconnect_for = reconnect_for
        self._writer: asyncio.StreamWriter | None = None
        self._calls: dict[int, _Call] = {}
        self._last_id = 0
        self._subscriptions: list[Message] = []
        self._events: deque[Event] = deque()
        self._news = asyncio.Event()
        self._failure: Error | None = None
        self._tasks: list[asyncio.Task[None]] = []

    async def open(self) -> None:
        self._tasks.append(asyncio.create_task(self._run(await self._greet())))
        if "heartbeat_ms" in self.hello:
            limit = self.hello["heartbeat_ms"] / 1000
            self._tasks.append(asyncio.create_task(self._beat(limit / _HEARTBEATS_PER_LIMIT)))

    async def close(self) -> None:
        if not self._failure:
            self.closed = True
        self._fail(Disconnected("the client is closed"))
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def call(self, request: Message) -> Message:
        if self._failure:
            raise self._failure
        self._last_id += 1
        request_id = self._last_id
        line = _line(request_id, request)
        call = self._calls[request_id] = _Call(request, time.monotonic(), asyncio.get_running_loop().create_future())
        self._write(line)
        try:
            reply = await call.reply
        finally:
            del self._calls[request_id]
        if not reply["ok"]:
            raise refusal(reply["error"])
        return reply

    async def wait_for_news(self) -> None:
        """Until `take_event` has something to return or to raise."""
        while not self._events and not self._failure:
            self._news.clear()
            await self._news.wait()

    def take_event(self) -> Event | None:
        """Safe in any thread. A failure is raised only after the events that came before it."""
        failure = self._failure
        try:
            return self._events.popleft()
        except IndexError:
            if not failure:
                return None
        raise failure

    def _write(self, line: bytes) -> None:
        if self._writer and not self._writer.is_closing():
            self._writer.write(line)

    def _hang_up(self) -> None:
        if self._writer:
            self._writer.close()
            self._writer = None

    def _fail(self, error: Error) -> None:
        self._failure = self._failure or error
        self._hang_up()
        self._news.set()
        for call in self._calls.values():
            if not call.reply.done():
                call.reply.set_exception(error)
        for task in self._tasks:
            task.cancel()

    async def _greet(self) -> asyncio.StreamReader:
        writer = None
        try:
            async with asyncio.timeout(10):
                reader, writer = await asyncio.open_unix_connection(self._path, limit=_MAX_LINE)
                writer.write(_line(0, self.hello))
                reply = json.loads(await reader.readuntil())
            if not reply["ok"]:
                raise refusal(reply["error"])
            self._writer, writer = writer, None
        except (OSError, EOFError) as error:
            raise Disconnected(f"cannot reach the gateway at {self._path}: {error}") from error
        finally:
            if writer:
                writer.close()
        self.warning = reply.get("warning")
        if self.warning:
            _log.warning("the gateway warns: %s", self.warning)
        if "last_seq" in reply:
            self.hello.setdefault("since", reply["last_seq"])
        return reader

    async def _beat(self, period: float) -> None:
        while True:
            await asyncio.sleep(period)
            self._write(_line(0, {"op": "ping"}))

    async def _run(self, reader: asyncio.StreamReader) -> None:
        try:
            while True:
                try:
                    self._take(json.loads(await reader.readuntil(), parse_float=Decimal))
                except (OSError, EOFError):
                    reader = await self._reconnect()
        except Exception as error:
            self._fail(error if isinstance(error, Error) else Disconnected(f"unreadable message: {error!r}"))

    def _take(self, message: Message) -> None:
        if "event" in message:
            self._push(decode(message))
            # An event that names its strategy is an admin's copy.
            if "seq" in message and "strategy" not in message:
                self.hello["since"] = message["seq"]
        elif (call := self._calls.get(message["id"])) and not call.reply.done():
            op = call.request["op"]
            if op in ("subscribe", "unsubscribe") and message["ok"]:
                subscription = {**call.request, "op": "subscribe"}
                others = [other for other in self._subscriptions if other != subscription]
                self._subscriptions = others + ([subscription] if op == "subscribe" else [])
            elif op == "place" and message.get("error", {}).get("code") == "unknown_order":
                message["error"] = {"code": "expired", "message": "its ttl passed before it reached the gateway"}
            call.reply.set_result(message)

    def _push(self, event: Event) -> None:
        if len(self._events) >= _MAX_UNREAD:
            raise Disconnected(f"{_MAX_UNREAD} events are unread")
        self._events.append(event)
        self._news.set()

    async def _reconnect(self) -> asyncio.StreamReader:
        self._hang_up()
        deadline = time.monotonic() + self._reconnect_for
        pause = 0.01
        while True:
            try:
                reader = await self._greet()
                break
            # The gateway may not have seen the old connection end yet.
            except (Disconnected, Unavailable) as error:
                if time.monotonic() >= deadline:
                    raise Disconnected(str(error)) if isinstance(error, Refused) else error from None
            await asyncio.sleep(pause)
            pause = min(pause * 2, 0.5)
        self._push(Reconnected())
        for subscription in self._subscriptions:
            self._write(_line(0, subscription))
        for request_id, call in self._calls.items():
            if call.reply.done():
                continue
            if again := _again(call.request, time.monotonic() - call.sent):
                self._write(_line(request_id, again))
            else:
                error_fields = {"code": "outcome_unknown", "message": "the connection ended before the reply"}
                call.reply.set_result({"ok": False, "error": error_fields})
        return reader
