import asyncio
import unittest

import ccxt.pro
from loopback import Simulator


class Case(unittest.IsolatedAsyncioTestCase):
    def client(self, simulator, venue, secret="demo"):
        client = getattr(ccxt.pro, venue)({"apiKey": "demo", "secret": secret})
        client.urls["api"] = simulator.rewrite(client.urls["api"])
        self.addAsyncCleanup(client.close)
        return client

    async def until(self, condition):
        async with asyncio.timeout(20):
            while not condition():
                await asyncio.sleep(0.01)

    async def stream_orders(self, simulator, client, symbol, **params):
        """Returns the latest streamed state of each order, kept current."""
        seen = {}

        async def watch():
            while True:
                seen.update({order["id"]: order for order in await client.watch_orders(symbol, params=params)})

        before = simulator.stats().get("subscribes", 0)
        self.addCleanup(asyncio.create_task(watch()).cancel)
        await self.until(lambda: simulator.stats().get("subscribes", 0) > before)
        return seen

    async def check_market_data(self, client, symbol):
        async with asyncio.timeout(20):
            for _ in range(3):
                book = await client.watch_order_book(symbol)
                self.assertLess(book["bids"][0][0], book["asks"][0][0])
            while not (trades := await client.watch_trades(symbol)):
                pass
            self.assertAlmostEqual(trades[-1]["price"], 2500, delta=5)


class Bybit(Case):
    async def test_places_amends_cancels_and_streams(self):
        simulator, symbol = Simulator(self, "bybit"), "ETH/USDT:USDT"
        client = self.client(simulator, "bybit")
        await client.load_markets()
        seen = await self.stream_orders(simulator, client, symbol)
        for create, edit, cancel in [
            (client.create_order, client.edit_order, client.cancel_order),
            (client.create_order_ws, client.edit_order_ws, client.cancel_order_ws),
        ]:
            order = (await create(symbol, "limit", "buy", 1, 2400))["id"]
            await edit(order, symbol, "limit", "buy", 2, 2401)
            await self.until(lambda order=order: seen.get(order, {}).get("price") == 2401)
            self.assertEqual([row["amount"] for row in await client.fetch_open_orders(symbol)], [2])
            await cancel(order, symbol)
            await self.until(lambda order=order: seen[order]["status"] == "canceled")
        await self.check_market_data(client, symbol)
        stats = simulator.stats()
        self.assertEqual([stats[key] for key in ("accepted", "modifies", "open", "violations")], [2, 2, 0, 0])

    async def test_a_wrong_secret_is_refused(self):
        with self.assertRaises(ccxt.AuthenticationError):
            await self.client(Simulator(self, "bybit"), "bybit", "wrong").private_get_v5_account_info()


class Bullish(Case):
    async def test_logs_in_places_cancels_and_streams(self):
        simulator, symbol = Simulator(self, "bullish"), "ETH/USDC"
        client = self.client(simulator, "bullish")
        await client.load_markets()
        await client.sign_in()
        seen = await self.stream_orders(simulator, client, symbol, tradingAccountId=await client.load_account())
        order = (await client.create_order(symbol, "limit", "buy", 1, 2400))["id"]
        await self.until(lambda: seen.get(order, {}).get("status") == "open")
        self.assertEqual([row["id"] for row in await client.fetch_open_orders(symbol)], [order])
        await client.cancel_order(order, symbol)
        await self.until(lambda: seen[order]["status"] != "open")
        await self.check_market_data(client, symbol)
        stats = simulator.stats()
        self.assertEqual([stats[key] for key in ("tokens", "accepted", "open", "violations")], [1, 1, 0, 0])

    async def test_a_wrong_secret_is_refused(self):
        simulator = Simulator(self, "bullish")
        with self.assertRaises(ccxt.BaseError):
            await self.client(simulator, "bullish", "wrong").sign_in()
        self.assertEqual(simulator.stats()["bad_signatures"], 1)
