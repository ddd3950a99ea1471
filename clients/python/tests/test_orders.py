"""The options of `place` and `amend`, and what order events say of them."""

from decimal import Decimal

import ordergate
from harness import FUTURE, SPOT, AsyncCase


class Orders(AsyncCase):
    async def long_client(self, account_config="", **options):
        self.launch("bybit", account_config=account_config)
        client = await self.connect()
        await client.place("main", FUTURE, "buy", qty=1, price=2510, client_order_id="entry", **options)
        await self.event(client, ordergate.Fill)
        return client

    async def test_a_protective_stop_is_moved_and_triggers(self):
        client = await self.long_client()
        options = {"protective": True, "trigger_by": "mark", "close_on_trigger": True}
        stop = await client.place("main", FUTURE, "sell", qty=1, price=2350, trigger_price=2400, **options)
        order = await self.event(client, ordergate.Order, client_order_id=stop, state="open")
        self.assertEqual((order.trigger_price, order.protective, order.triggered), (2400, True, False))
        _, body = await client.request(
            "main", "GET", "/v5/order/realtime", query={"category": "linear", "symbol": "ETHUSDT"}
        )
        (row,) = body["result"]["list"]
        self.assertEqual((row["triggerBy"], row["closeOnTrigger"]), ("MarkPrice", True))
        await client.amend("main", stop, trigger_price="2450.5")
        await self.event(client, ordergate.Order, trigger_price=Decimal("2450.5"))
        self.switch("price", market=FUTURE, to=2440)
        order = await self.event(client, ordergate.Order, client_order_id=stop, state="filled")
        self.assertTrue(order.triggered)
        self.assertAlmostEqual(order.avg_price, Decimal(2440), delta=5)

    async def test_attached_stops_name_their_parent(self):
        client = await self.long_client(take_profit=2600, stop_loss="2400")
        while len(stops := [order for order in await client.orders() if order.parent == "entry"]) < 2:
            await self.event(client, ordergate.Order, parent="entry")
        self.assertEqual({(stop.trigger_price, stop.protective) for stop in stops}, {(2600, True), (2400, True)})

    async def test_a_trailing_stop_follows_once_it_is_active(self):
        client = await self.long_client()
        options = {"trailing_distance": 20, "activation_price": 2550}
        stop = await client.place("main", FUTURE, "sell", qty=1, type="market", **options)
        await self.event(client, ordergate.Order, client_order_id=stop, state="open")
        # Without the activation price, the first move would trigger it.
        await client.subscribe("main", FUTURE, "mark")
        for price in (2450, 2600):
            self.switch("price", market=FUTURE, to=price)
            await self.event(client, ordergate.Mark, mark_price=price)
        self.switch("price", market=FUTURE, to=2570)
        fill = await self.event(client, ordergate.Fill, client_order_id=stop)
        self.assertAlmostEqual(fill.price, Decimal(2570), delta=5)

    async def test_a_warning_about_an_order_is_logged(self):
        client = await self.long_client("options = { dcp_seconds = 10 }")
        with self.assertLogs("ordergate", "WARNING") as logs:
            stop = await client.place("main", FUTURE, "sell", qty=1, price=2300, trigger_price=2400, protective=True)
        self.assertRegex(logs.output[0], f"{stop}.*dead man's switch")

    async def test_a_market_buy_is_sized_in_the_quote_currency(self):
        self.launch("bybit")
        client = await self.connect()
        await client.subscribe("main", SPOT, "bbo")
        await self.event(client, ordergate.Bbo, stale=False)
        await client.place("main", SPOT, "buy", type="market", quote_qty="500")
        order = await self.event(client, ordergate.Order, state="filled")
        self.assertAlmostEqual(order.qty * order.avg_price, Decimal(500), delta=3)
        for sizes in ({}, {"qty": 1, "quote_qty": 500}):
            with self.assertRaisesRegex(ordergate.Refused, "qty"):
                await client.place("main", SPOT, "buy", type="market", **sizes)
        with self.assertRaisesRegex(TypeError, "quote_qty"):
            await client.place("main", SPOT, "buy", type="market", quote_qty=500.0)

    async def test_an_option_that_the_market_lacks_is_refused_by_name(self):
        self.launch("rails")
        client = await self.connect()
        for name, value in ("borrow", True), ("self_trade_prevention", "cancel_both"), ("stop_loss", 2300):
            with self.subTest(name), self.assertRaisesRegex(ordergate.Refused, f"unsupported.*{name}"):
                await client.place("main", "ETH-USDT", "buy", qty=1, price=2400, **{name: value})
