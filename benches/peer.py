"""ccxt or pybit, placing orders on Bybit's trade socket for the benchmark.

Arguments: library, REST address, WebSocket base URL, and whether the library's rate limiter stays on.
Each line of input is `latency COUNT`, `burst COUNT` or `paced SECONDS MILLISECONDS`, and gets one line of microseconds
back. An order counts as answered with its acknowledgement. `SSL_CERT_FILE` names the authority to trust.
"""

import asyncio
import contextlib
import importlib
import logging
import os
import queue
import sys
import threading
import time
import uuid
from collections.abc import Callable
from typing import Any

WINDOW = 32

Place = Callable[[int], None]
"""Sends this many orders at once, and returns when each is answered."""


def on_loopback(urls: Any, rest: str, ws: str) -> Any:
    if isinstance(urls, dict):
        return {name: on_loopback(url, rest, ws) for name, url in urls.items()}
    path = "".join(urls.split("/", 2)[2].partition("/")[1:])
    return (ws if urls.startswith("ws") else f"https://{rest}") + path


def ccxt(rest: str, ws: str, limited: bool) -> Place:
    """On uvloop, which it installs, and with orjson, which it uses by itself where it finds it."""
    loop = importlib.import_module("uvloop").new_event_loop()
    asyncio.set_event_loop(loop)
    settings = {"apiKey": "demo", "secret": "demo", "enableRateLimit": limited, "cafile": os.environ["SSL_CERT_FILE"]}
    client = importlib.import_module("ccxt.pro").bybit(settings)
    client.urls["api"] = on_loopback(client.urls["api"], rest, ws)
    loop.run_until_complete(client.load_markets())

    async def one() -> None:
        with contextlib.suppress(importlib.import_module("ccxt").RateLimitExceeded):
            await client.create_order_ws("ETH/USDT:USDT", "limit", "buy", 1, 2490, {"clientOrderId": str(uuid.uuid4())})

    async def many(count: int) -> None:
        await asyncio.gather(*(one() for _ in range(count)))

    return lambda count: loop.run_until_complete(one() if count == 1 else many(count))


def pybit(rest: str, ws: str, limited: bool) -> Place:
    """It has no rate limiter for this socket."""
    trading: Any = importlib.import_module("pybit._websocket_trading")
    trading.TRADE_WSS = f"{ws}/v5/trade"
    client = importlib.import_module("pybit.unified_trading").WebSocketTrading(
        testnet=False, api_key="demo", api_secret="demo"
    )
    acks: queue.SimpleQueue[object] = queue.SimpleQueue()
    # pybit notes a request after sending it, and on loopback the reply can be quicker.
    sending, deliver = threading.Lock(), client.callback

    def deliver_later(message: object) -> None:
        with sending:
            deliver(message)

    client.callback = deliver_later
    order = {
        "category": "linear",
        "symbol": "ETHUSDT",
        "side": "Buy",
        "orderType": "Limit",
        "qty": "1",
        "price": "2490",
    }

    def place(count: int) -> None:
        for _ in range(count):
            with sending:
                client.place_order(acks.put, error_callback=acks.put, orderLinkId=str(uuid.uuid4()), **order)
        for _ in range(count):
            acks.get(timeout=30)

    return place


def pace(place: Place, seconds: int, spacing: float) -> None:
    end = time.monotonic() + seconds
    while (sent := time.monotonic()) < end:
        place(1)
        time.sleep(max(0, sent + spacing - time.monotonic()))


def main() -> None:
    library, rest, ws, limited = sys.argv[1:]
    if not (rest.startswith("127.0.0.1:") and ws.startswith("wss://127.0.0.1:")):
        sys.exit("loopback only")
    logging.disable(logging.WARNING)
    place = {"ccxt": ccxt, "pybit": pybit}[library](rest, ws, limited == "true")
    for line in sys.stdin:
        command, count, *spacing = line.split()
        samples = []
        if command == "paced":
            pace(place, int(count), int(spacing[0]) / 1000)
        else:
            each = WINDOW if command == "burst" else 1
            for _ in range(int(count) // each):
                start = time.perf_counter()
                place(each)
                samples.append((time.perf_counter() - start) * 1e6)
        print(*samples, flush=True)


if __name__ == "__main__":
    main()
