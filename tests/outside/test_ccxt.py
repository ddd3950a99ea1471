"""ccxt's REST and streaming clients, against the simulators and through the gateway."""

import ccxt
from ccxt_case import CcxtCase
from gateway import Gateway
from simulator import Simulator
from waiting import eventually


class Bybit(CcxtCase):
    def setUp(self):
        self.simulator = Simulator(self, "bybit")
        self.login = self.simulator.login

    async def test_places_amends_cancels_and_streams(self):
        client, symbol = self.client(self.login), "ETH/USDT:USDT"
        await client.load_markets()
        seen = await self.stream_bybit_orders(client, symbol)
        for create, edit, cancel in [
            (client.create_order, client.edit_order, client.cancel_order),
            (client.create_order_ws, client.edit_order_ws, client.cancel_order_ws),
        ]:
            order = (await create(symbol, "limit", "buy", 1, 2400))["id"]
            await edit(order, symbol, "limit", "buy", 2, 2401)
            await eventually(lambda order=order: seen.get(order, {}).get("price") == 2401)
            self.assertEqual([row["amount"] for row in await client.fetch_open_orders(symbol)], [2])
            await cancel(order, symbol)
            await eventually(lambda order=order: seen[order]["status"] == "canceled")
        await self.check_market_data(client, symbol)
        stats = self.simulator.stats()
        self.assertEqual([stats[key] for key in ("accepted", "modifies", "open", "violations")], [2, 2, 0, 0])

    async def test_a_wrong_secret_is_refused(self):
        with self.assertRaises(ccxt.AuthenticationError):
            await self.client(self.login._replace(secret="wrong")).private_get_v5_account_info()


class BybitThroughGateway(Bybit):
    def setUp(self):
        super().setUp()
        self.login = Gateway(self, self.simulator).login()


class Bullish(CcxtCase):
    async def test_logs_in_places_cancels_and_streams(self):
        simulator, symbol = Simulator(self, "bullish"), "ETH/USDC"
        client = self.client(simulator.login, "bullish")
        await client.load_markets()
        await client.sign_in()
        seen = self.stream_orders(client, symbol, tradingAccountId=await client.load_account())
        await eventually(lambda: simulator.stats()["subscribes"])
        order = (await client.create_order(symbol, "limit", "buy", 1, 2400))["id"]
        await eventually(lambda: seen.get(order, {}).get("status") == "open")
        self.assertEqual([row["id"] for row in await client.fetch_open_orders(symbol)], [order])
        await client.cancel_order(order, symbol)
        await eventually(lambda: seen[order]["status"] != "open")
        await self.check_market_data(client, symbol)
        stats = simulator.stats()
        self.assertEqual([stats[key] for key in ("tokens", "accepted", "open", "violations")], [1, 1, 0, 0])

    async def test_a_wrong_secret_is_refused(self):
        simulator = Simulator(self, "bullish")
        with self.assertRaises(ccxt.BaseError):
            await self.client(simulator.login._replace(secret="wrong"), "bullish").sign_in()
        self.assertEqual(simulator.stats()["bad_signatures"], 1)
