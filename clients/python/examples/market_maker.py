"""Quotes one order on each side of the book, and moves them with it.

python market_maker.py SOCKET [MARKET] [UPDATES]
"""

import asyncio
import sys
from decimal import Decimal
from typing import Literal

import ordergate

ACCOUNT = "main"
DEPTH = 3  # levels behind the best price
SIDES: tuple[Literal["buy", "sell"], ...] = ("buy", "sell")


async def quote(socket: str, market: str = "ETH-USDT", updates: str = "20") -> None:
    # If this process dies or hangs, the gateway cancels its orders.
    async with await ordergate.connect(socket, "example-py", heartbeat=5) as client:
        book = await client.book(ACCOUNT, market)
        ids: dict[str, str] = {}  # by side
        resting: dict[str, Decimal | None] = {}  # by side, while no change is under way
        sent = 0
        async for event in client:
            match event:
                case ordergate.Fill():
                    print(f"filled {event.qty} at {event.price}")
                case ordergate.Order() if event.client_order_id == ids.get(event.side):
                    print(f"{event.side} {event.state} at {event.price}")
                    resting[event.side] = event.price if event.state == "open" else None
                    if event.is_final:
                        del ids[event.side]
                case ordergate.BookUpdate() if min(len(book.bids), len(book.asks)) > DEPTH:
                    for side, (price, _) in zip(SIDES, (book.bids[DEPTH], book.asks[DEPTH]), strict=True):
                        if side in ids and resting.get(side) in (None, price):
                            continue
                        sent += 1
                        try:
                            if side in ids:
                                await client.amend(ACCOUNT, ids[side], price=price)
                            else:
                                ids[side] = await client.place(
                                    ACCOUNT, market, side, qty="0.1", price=price, post_only=True
                                )
                            resting[side] = None
                        except ordergate.Refused as refusal:
                            print(f"refused: {refusal}")
            if sent >= int(updates):
                return


if __name__ == "__main__":
    asyncio.run(quote(*sys.argv[1:]))
