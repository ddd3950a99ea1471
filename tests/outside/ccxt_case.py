"""What the tests that use ccxt have in common."""

import asyncio
import unittest

from logins import ccxt_client
from waiting import eventually


class CcxtCase(unittest.IsolatedAsyncioTestCase):
    async def asyncSetUp(self):
        # unittest turns it on, and it makes ccxt several times slower.
        asyncio.get_running_loop().set_debug(False)

    def client(self, login, venue="bybit"):
        client = ccxt_client(login, venue)
        self.addAsyncCleanup(client.close)
        return client

    def stream_orders(self, client, symbol, **params):
        """Returns the latest streamed state of each order, kept current."""
        seen = {}

        async def watch():
            while True:
                seen.update({order["id"]: order for order in await client.watch_orders(symbol, params=params)})

        self.addCleanup(asyncio.create_task(watch()).cancel)
        return seen

    async def stream_bybit_orders(self, client, symbol):
        """The same, once the subscription is acknowledged. ccxt does not pass that on, so listen in."""
        acks = []
        client.handle_subscription_status = lambda _socket, ack: acks.append(ack)
        seen = self.stream_orders(client, symbol)
        await eventually(lambda: acks)
        self.assertIs(acks[0]["success"], True)
        return seen

    async def check_market_data(self, client, symbol):
        async with asyncio.timeout(20):
            for _ in range(3):
                book = await client.watch_order_book(symbol)
                self.assertLess(book["bids"][0][0], book["asks"][0][0])
            while not (trades := await client.watch_trades(symbol)):
                pass
            self.assertAlmostEqual(trades[-1]["price"], 2500, delta=5)
