"""Two ccxt bots on one account: each owns, sees and cancels only its own orders."""

import ccxt
from ccxt_case import CcxtCase
from gateway import Gateway
from simulator import Simulator
from waiting import eventually

SYMBOL, MARKET = "ETH/USDT:USDT", "linear:ETHUSDT"


def ids(orders):
    return {order["id"] for order in orders}


class TwoBots(CcxtCase):
    def setUp(self):
        self.simulator = Simulator(self, "bybit", "--still")
        self.gateway = Gateway(self, self.simulator, ["one", "two"])
        self.one, self.two = (self.client(self.gateway.login(bot)) for bot in ("one", "two"))

    def at_venue(self, field="orderId"):
        return {row[field] for row in self.simulator.open_orders(MARKET)}

    async def test_each_sees_and_cancels_only_its_own_orders(self):
        seen_by_one = await self.stream_bybit_orders(self.one, SYMBOL)
        seen_by_two = await self.stream_bybit_orders(self.two, SYMBOL)
        of_one = ids([await self.one.create_order(SYMBOL, "limit", "buy", 1, price) for price in (2400, 2401)])
        of_two = (await self.two.create_order(SYMBOL, "limit", "buy", 1, 2402))["id"]
        self.assertEqual(self.at_venue(), {*of_one, of_two})
        self.assertEqual(ids(await self.one.fetch_open_orders(SYMBOL)), of_one)
        self.assertEqual(ids(await self.two.fetch_open_orders(SYMBOL)), {of_two})

        with self.assertRaises(ccxt.OrderNotFound):
            await self.one.fetch_order(of_two, SYMBOL, {"acknowledged": True})
        with self.assertRaises(ccxt.OrderNotFound):
            await self.one.edit_order(of_two, SYMBOL, "limit", "buy", 1, 2403)
        with self.assertRaises(ccxt.OrderNotFound):
            await self.one.cancel_order(of_two, SYMBOL)

        self.assertEqual(ids(await self.one.cancel_all_orders(SYMBOL)), of_one)
        await eventually(lambda: [order["status"] for order in seen_by_one.values()] == ["canceled"] * 2)
        self.assertEqual((self.at_venue(), self.at_venue("price")), ({of_two}, {"2402"}))

        # This is the last event, so the second bot's stream has by then passed all those of the first.
        await self.two.cancel_order(of_two, SYMBOL)
        await eventually(lambda: seen_by_two.get(of_two, {}).get("status") == "canceled")
        self.assertEqual((set(seen_by_one), set(seen_by_two)), (of_one, {of_two}))
        self.assertEqual(ids(await self.two.fetch_canceled_and_closed_orders(SYMBOL)), {of_two})

    async def test_each_sees_only_its_own_fills(self):
        bought = await self.one.create_order(SYMBOL, "market", "buy", 0.1)
        sold = await self.two.create_order(SYMBOL, "market", "sell", 0.1)
        self.assertEqual({fill["orderId"] for fill in self.simulator.fills(MARKET)}, ids([bought, sold]))
        for bot, order in [(self.one, bought), (self.two, sold)]:
            self.assertEqual({fill["order"] for fill in await bot.fetch_my_trades(SYMBOL)}, {order["id"]})

    async def test_a_batch_is_answered_order_by_order(self):
        def buy(link_id):
            order = {"symbol": SYMBOL, "type": "limit", "side": "buy", "amount": 1, "price": 2400}
            return {**order, "params": {"clientOrderId": link_id}}

        other = await self.two.create_order(**buy("other"))
        await self.one.create_order(**buy("taken"))
        first, repeated, last = await self.one.create_orders([buy("first"), buy("taken"), buy("last")])
        self.assertEqual([first["clientOrderId"], last["clientOrderId"]], ["first", "last"])
        self.assertEqual(int(repeated["info"]["code"]), 110072)
        owners = {order["client_order_id"]: order["strategy"] for order in self.gateway.orders()}
        self.assertEqual(owners, {"other": "two", "taken": "one", "first": "one", "last": "one"})
        self.assertEqual(self.at_venue("orderLinkId"), set(owners))

        await self.one.cancel_orders([first["id"], other["id"], last["id"]], SYMBOL)
        self.assertEqual(self.at_venue("orderLinkId"), {"other", "taken"})
        self.assertEqual(self.simulator.stats()["violations"], 0)

    async def test_an_attached_stop_loss_belongs_to_the_bot_of_its_order(self):
        seen = await self.stream_bybit_orders(self.one, SYMBOL)
        await self.one.create_order(SYMBOL, "market", "buy", 0.1, params={"stopLoss": {"triggerPrice": 2400}})
        [stop] = self.simulator.open_orders(MARKET)
        # It covers what the order filled, since the whole position may be partly another bot's.
        self.assertEqual((stop["stopOrderType"], stop["qty"], stop["triggerPrice"]), ("PartialStopLoss", "0.1", "2400"))
        await eventually(lambda: stop["orderId"] in seen)
        self.assertEqual(ids(await self.one.fetch_open_orders(SYMBOL)), {stop["orderId"]})
        self.assertEqual(await self.two.fetch_open_orders(SYMBOL), [])
        await self.two.cancel_all_orders(SYMBOL)
        self.assertEqual(self.at_venue(), {stop["orderId"]})

        self.simulator.move_price(MARKET, 2390)
        await eventually(lambda: seen[stop["orderId"]]["status"] == "closed")
        self.assertEqual([fill["side"] for fill in await self.one.fetch_my_trades(SYMBOL)], ["buy", "sell"])
        self.assertEqual(await self.two.fetch_my_trades(SYMBOL), [])
