"""Quotes both sides of any market, leans against its position, and guards that with a stop where the market has stops.

python market_maker.py SOCKET [MARKET] [UPDATES]

It ends after UPDATES places and amends of quotes. However it ends, its quotes go and its stop stays.
It is not written for an account in hedge mode.
"""

import argparse
import asyncio
from collections.abc import Awaitable
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, Literal

import ordergate

Side = Literal["buy", "sell"]

ACCOUNT = "main"
QUOTE_VALUE = Decimal(250)  # what one quote is worth, in the quote currency
MAX_QUOTES_HELD = Decimal(10)  # with a position of this many quotes, it stops adding to it
# These are fractions of the price.
HALF_SPREAD = Decimal("0.0001")
SKEW = Decimal("0.00002")  # for each quote held
STOP_DISTANCE = Decimal("0.02")


@dataclass
class LiveOrder:
    id: str
    side: Side
    price: Decimal | None  # of a stop, the trigger
    qty: Decimal
    settled: bool = False  # it is open, and no request for it is under way


async def is_accepted(request: Awaitable[object]) -> bool:
    try:
        await request
    except ordergate.Refused as refusal:
        print(f"refused: {refusal}")
        return False
    return True


class MarketMaker:
    def __init__(self, client: ordergate.Client, market: ordergate.MarketInfo) -> None:
        self.client = client
        self.market = market
        self.best: tuple[Decimal, Decimal] | None = None  # the bid and the ask, while the feed is up
        self.position: Decimal | None = None  # its own, once that is known
        self.orders: dict[str, LiveOrder] = {}  # by role: "buy", "sell" or "stop"
        self.updates = 0

    async def run(self, updates: int) -> None:
        await self.client.subscribe(ACCOUNT, self.market.market, "bbo")
        await self.client.subscribe(ACCOUNT, None, "positions")
        for order in await self.client.orders():
            self.adopt(order)
        while self.updates < updates:
            if self.hear(await anext(self.client)):
                await self.guard()
                await self.quote("buy")
                await self.quote("sell")

    def hear(self, event: ordergate.Event) -> bool:
        """Returns whether the prices, the position or the stop have changed."""
        match event:
            case ordergate.Reconnected():
                self.best = None
            case ordergate.Bbo(bid=bid, ask=ask):
                self.best = None if bid is None or ask is None else (bid, ask)
            case ordergate.Positions(positions=legs):
                self.position = sum((leg.own for leg in legs if leg.market == self.market.market), Decimal(0))
            case ordergate.Order():
                self.hear_of(event)
                return event.protective and event.state == "open"
            case _:
                return False
        return True

    def hear_of(self, event: ordergate.Order) -> None:
        print(f"{event.client_order_id} {event.state} at {event.price}", event.error or "")
        for role, order in list(self.orders.items()):
            # Where a stop cannot be amended, the gateway shrinks it by placing another, whose parent it is.
            if order.id in (event.client_order_id, event.parent):
                price, is_open = event.trigger_price or event.price, event.state == "open"
                self.orders[role] = LiveOrder(event.client_order_id, event.side, price, event.qty, is_open)
                if event.is_final:
                    del self.orders[role]
        self.adopt(event)

    def adopt(self, order: ordergate.Order) -> None:
        """Takes over a stop that an earlier run or the gateway has placed."""
        if order.protective and order.state == "open" and order.market == self.market.market:
            self.orders.setdefault("stop", LiveOrder(order.client_order_id, order.side, order.trigger_price, order.qty))

    async def guard(self) -> None:
        """Keeps one stop for the whole position. When that shrinks or ends, the gateway sees to the stop."""
        if self.best is None or self.position is None or not self.market.takes("protective"):
            return
        bid, ask = self.best
        side: Side = "sell" if self.position > 0 else "buy"
        best, factor = (bid, 1 - STOP_DISTANCE) if side == "sell" else (ask, 1 + STOP_DISTANCE)
        qty, old = self.market.round_qty(abs(self.position)), self.orders.get("stop")
        trigger = self.market.round_price(side, best * factor)
        if old and old.side == side:
            # A larger stop keeps the trigger, which would otherwise run away from a losing position.
            trigger = old.price or trigger
            is_going_off = best <= trigger if side == "sell" else best >= trigger
            if old.qty >= qty or is_going_off:
                return
        limit = self.market.round_price(side, trigger * factor)
        if self.market.is_large_enough(limit, qty):
            # The place follows the cancel without waiting for its reply, to keep the time without a stop short.
            cancels = [self.cancel(self.orders.pop("stop"))] if old else []
            await asyncio.gather(*cancels, self.place("stop", side, limit, qty, trigger_price=trigger, protective=True))

    def wanted(self, side: Side) -> tuple[Decimal, Decimal] | None:
        """A price and a size. A long position lowers both quotes, so that the ask fills sooner and the bid later."""
        if self.best is None or self.position is None:
            return None
        bid, ask = self.best
        mid = (bid + ask) / 2
        qty = self.market.round_qty(QUOTE_VALUE if self.market.inverse else QUOTE_VALUE / mid)
        if not qty:
            return None
        held = max(-MAX_QUOTES_HELD, min(self.position / qty, MAX_QUOTES_HELD))
        center = mid * (1 - SKEW * held)
        # It adds nothing to a position whose stop was refused.
        most = 1 if self.market.takes("protective") and "stop" not in self.orders else MAX_QUOTES_HELD
        if side == "buy":
            price, is_full = min(center - mid * HALF_SPREAD, bid), held >= most
        else:
            price, is_full = max(center + mid * HALF_SPREAD, ask), held <= -most
        price = self.market.round_price(side, price)
        return (price, qty) if not is_full and self.market.is_large_enough(price, qty) else None

    async def quote(self, side: Side) -> None:
        old, wanted = self.orders.get(side), self.wanted(side)
        if wanted and not old:
            self.updates += 1
            await self.place(side, side, *wanted, post_only=True)
        elif old and old.settled and not wanted:
            await self.cancel(old)
        elif old and old.settled and wanted and old.price != wanted[0]:
            self.updates += 1
            old.settled = False
            # Not every order can be amended. One that cannot is replaced.
            if not await is_accepted(self.client.amend(ACCOUNT, old.id, price=wanted[0])):
                await self.cancel(old)

    async def place(self, role: str, side: Side, price: Decimal, qty: Decimal, **options: Any) -> None:
        try:
            order_id = await self.client.place(ACCOUNT, self.market.market, side, price=price, qty=qty, **options)
            self.orders[role] = LiveOrder(order_id, side, options.get("trigger_price", price), qty)
        except ordergate.Refused as refusal:
            print(f"refused: {refusal}")

    async def cancel(self, order: LiveOrder) -> None:
        order.settled = False
        await is_accepted(self.client.cancel(ACCOUNT, order.id))


async def main(socket: str, market: str | None, updates: int) -> None:
    # If this process dies or hangs, the gateway cancels its quotes.
    async with await ordergate.connect(socket, "example-py", heartbeat=5) as client:
        markets = (await client.markets(ACCOUNT, market)).markets
        if not markets:
            raise SystemExit("the account has no market yet; name one")
        await MarketMaker(client, markets[0]).run(updates)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Quotes both sides of a market, and guards its position with a stop.")
    parser.add_argument("socket", help="the gateway's socket")
    parser.add_argument("market", nargs="?", help="by default, the account's first market")
    parser.add_argument("updates", nargs="?", type=int, default=20, help="how many places and amends of quotes to make")
    with suppress(KeyboardInterrupt):
        asyncio.run(main(**vars(parser.parse_args())))
