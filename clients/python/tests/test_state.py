"""Markets, positions, balances and prices, asked for and subscribed to."""

from decimal import Decimal

import ordergate
from harness import BUY, FUTURE, SPOT, AsyncCase


class State(AsyncCase):
    def assert_decimals(self, row, *names):
        self.assertEqual({name: type(getattr(row, name)) for name in names}, dict.fromkeys(names, Decimal))

    async def check_venue(self, venue, name, has_stops):
        self.launch(venue)
        client = await self.connect()
        markets = await client.markets("main", name)
        (market,) = markets.markets
        self.assertEqual((market.market, market.base, market.takes("protective")), (name, "ETH", has_stops))
        self.assertEqual((markets.account, type(markets.age_ms), markets.stale), ("main", int, False))
        self.assert_decimals(market, "tick", "step")
        await client.subscribe("main", None, "markets")
        self.assertIn(market, (await self.event(client, ordergate.Markets)).markets)

        await client.subscribe("main", name, "bbo")
        best = await self.event(client, ordergate.Bbo, market=name, stale=False)
        self.assert_decimals(best, "bid", "bid_qty", "ask", "ask_qty")
        await client.subscribe("main", None, "positions")
        self.assertEqual((await self.event(client, ordergate.Positions)).positions, [])

        qty, price = market.round_qty(500 / best.ask), market.round_price("buy", best.ask * Decimal("1.00123"))
        await client.place("main", name, "buy", qty=qty, price=price)
        await self.event(client, ordergate.Fill)
        (position,) = (await client.positions("main", name)).positions
        self.assertEqual((position.market, position.qty, position.own), (name, qty, qty))
        await client.subscribe("main", None, "balances")
        balances = (await self.event(client, ordergate.Balances)).balances
        self.assertIn(market.quote, [balance.asset for balance in balances])
        for balance in [*balances, *(await client.balances("main")).balances]:
            self.assert_decimals(balance, "total", "available", "borrowed")
        return client, position

    async def test_rails(self):
        _, position = await self.check_venue("rails", "ETH-USDT", has_stops=False)
        self.assert_decimals(position, "entry_price")

    async def test_bullish(self):
        await self.check_venue("bullish", "ETHUSDC", has_stops=True)

    async def test_bybit(self):
        client, _ = await self.check_venue("bybit", FUTURE, has_stops=True)
        self.assertEqual((await client.positions("main", SPOT)).positions, [])
        await client.subscribe("main", FUTURE, "mark")
        mark = await self.event(client, ordergate.Mark, market=FUTURE)
        self.assert_decimals(mark, "mark_price", "index_price", "funding_rate")
        self.assertGreater(mark.next_funding_ms, mark.time_ms)

    async def test_a_feed_that_is_down_has_no_prices(self):
        self.launch("bybit")
        client = await self.connect()
        await client.subscribe("main", FUTURE, "bbo")
        await self.event(client, ordergate.Bbo, stale=False)
        self.switch("drop")
        best = await self.event(client, ordergate.Bbo, stale=True)
        self.assertEqual((best.bid, best.ask), (None, None))

    async def test_figures_that_cannot_be_refreshed_are_stale_and_say_why(self):
        self.launch("rails")
        client = await self.connect()
        known = await client.balances("main")
        self.assertEqual((known.stale, known.warning), (False, None))
        self.switch("expired-key")
        await client.place(**BUY, price=2600)
        await self.event(client, ordergate.Fill)
        latest = await client.balances("main")
        self.assertEqual((latest.balances, latest.stale, type(latest.warning)), (known.balances, True, str))
