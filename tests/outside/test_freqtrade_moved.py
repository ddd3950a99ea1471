"""A running freqtrade bot loses nothing by moving to the gateway, or by sharing its account there."""

import unittest
import urllib.error
from contextlib import closing

from figures import report
from freqtrade_bot import FUTURES, STOP_AT_VENUE, Freqtrade
from gateway import Gateway
from raw_bot import Call, RawBot
from simulator import Simulator

ETH, BTC = "ETH/USDT:USDT", "BTC/USDT:USDT"
STOPS, FILLED = "ft_order_side = 'stoploss'", "status = 'closed'"
OPEN = ("New", "PartiallyFilled", "Untriggered")


class FreqtradeCase(unittest.TestCase):
    def setUp(self):
        self.simulator = Simulator(self, "bybit", "--still", "--more-markets", "3")

    def open_at_venue(self):
        return {order["orderId"] for order in self.simulator.orders() if order["orderStatus"] in OPEN}

    def check_books(self, *bots, apart_from=()):
        """The bots have booked each order that has filled at the venue, and have no other."""
        booked = [(order["order_id"], order["filled"]) for bot in bots for order in bot.rows("orders", "filled > 0")]
        orders = [(order["orderId"], float(order["cumExecQty"])) for order in self.simulator.orders()]
        self.assertCountEqual(booked, [(order, qty) for order, qty in orders if qty and order not in apart_from])
        self.assertEqual(self.open_at_venue() - set(apart_from), set())
        self.assertEqual(self.simulator.stats()["violations"], 0)
        for bot in bots:
            self.assertNotIn("a client tried to reach", bot.log.read_text())


class MovingIn(FreqtradeCase):
    def setUp(self):
        """Directly at the venue, the bot gets a position in ETH with its stop, and an entry in BTC that rests."""
        super().setUp()
        settings = {**FUTURES, **STOP_AT_VENUE, "leverage": 2, "entry_prices": {BTC: 59_500}}
        self.bot = Freqtrade(self, self.simulator.login, ETH, BTC, **settings)
        self.bot.await_orders(1, STOPS)
        self.bot.await_orders(2, "ft_is_open")
        self.bot.stop()
        self.brought = self.open_at_venue()
        self.assertEqual(len(self.brought), 2)
        self.gateway = Gateway(self, self.simulator, ["bot-1", "neighbour"])

    def owned(self):
        return {order["venue_order_id"] for order in self.gateway.orders() if order.get("strategy") == "bot-1"}

    def test_its_orders_become_its_own_as_it_names_them(self):
        self.bot.start(self.gateway.login())
        self.bot.await_loops(2)
        self.assertEqual((self.open_at_venue(), self.owned()), (self.brought, self.brought))

        self.simulator.move_price("linear:BTCUSDT", 59_400)
        self.bot.await_orders(2, STOPS)
        self.simulator.move_price("linear:BTCUSDT", 61_000)
        self.simulator.move_price("linear:ETHUSDT", 2300)
        self.assertCountEqual(self.bot.await_exits(), [(ETH, "stoploss_on_exchange"), (BTC, "roi")])
        self.check_books(self.bot)
        self.assertEqual((self.simulator.positions(), len(self.simulator.orders())), ({}, 5))
        self.assertEqual(self.bot.complaints(), [])
        self.assertRegex(self.gateway.log.read_text(), "`ordergate adopt .* orders=2 positions=1")
        report("freqtrade, moved over", "2 of 2 trades finished with 5 orders, and nothing left")

    def test_it_is_adopted_beside_a_neighbour_in_its_market(self):
        self.gateway.command("adopt", "--strategy", "bot-1")
        self.assertEqual(self.owned(), self.brought)
        entry, stop = self.buy_as_neighbour()
        self.simulator.move_price("linear:BTCUSDT", 59_400)

        self.bot.start(self.gateway.login())
        self.bot.await_orders(2, STOPS)
        self.simulator.move_price("linear:BTCUSDT", 61_000)
        self.simulator.move_price("linear:ETHUSDT", 2600)
        self.assertCountEqual(self.bot.await_exits(), [(ETH, "roi"), (BTC, "roi")])
        self.check_books(self.bot, apart_from=(entry, stop))
        self.assertEqual({symbol: row["size"] for symbol, row in self.simulator.positions().items()}, {"ETHUSDT": "3"})
        [left] = self.simulator.open_orders("linear:ETHUSDT")
        self.assertEqual((left["orderId"], left["qty"], len(self.simulator.orders())), (stop, "3", 8))
        self.assertEqual(self.bot.complaints(), [])

    def buy_as_neighbour(self):
        """Returns the ids of its entry and its stop."""
        entry = {"category": "linear", "symbol": "ETHUSDT", "side": "Buy", "orderType": "Market", "qty": "3"}
        stop = {**entry, "side": "Sell", "reduceOnly": True, "triggerPrice": "2000", "triggerDirection": 2}
        with closing(RawBot(self.gateway.login("neighbour"))) as neighbour:
            return [neighbour.send(Call("POST", "order/create", order))["result"]["orderId"] for order in (entry, stop)]


class SharingAnAccount(FreqtradeCase):
    def test_three_bots_trade_in_isolated_margin_each_at_its_own_leverage(self):
        names = ["eth", "btc", "scan"]
        gateway = Gateway(self, self.simulator, names, markets=["linear:*"], settings='margin_mode = "isolated"')
        by_volume = {
            "pairlists": [{"method": "VolumePairList", "number_assets": 2, "sort_key": "quoteVolume"}],
            "blacklist": [ETH, BTC],
            "max_open_trades": 2,
        }
        bots = [
            Freqtrade(self, gateway.login("eth"), ETH, **FUTURES, **STOP_AT_VENUE, leverage=2),
            Freqtrade(self, gateway.login("btc"), BTC, **FUTURES, **STOP_AT_VENUE, leverage=3),
            Freqtrade(self, gateway.login("scan"), **by_volume, **FUTURES, **STOP_AT_VENUE, leverage=4),
        ]
        for bot, trades in zip(bots, (1, 1, 2), strict=True):
            bot.await_orders(trades, STOPS)
        leverages = {symbol: row["leverage"] for symbol, row in self.simulator.positions().items()}
        self.assertEqual(leverages, {"ETHUSDT": "2", "BTCUSDT": "3", "M00USDT": "4", "M01USDT": "4"})
        self.assertEqual(self.simulator.read("account/info")["marginMode"], "ISOLATED_MARGIN")

        for symbol in leverages:
            self.simulator.move_price(f"linear:{symbol}", 61_000 if symbol == "BTCUSDT" else 2600)
        self.assertEqual([reason for bot in bots for _, reason in bot.await_exits()], ["roi"] * 4)
        self.check_books(*bots)
        self.assertEqual(self.simulator.positions(), {})
        self.assertEqual([bot.complaints() for bot in bots], [[], [], []])
        report("three freqtrade bots", f"isolated margin, at {leverages}")


class GettingOut(FreqtradeCase):
    def setUp(self):
        super().setUp()
        self.gateway = Gateway(self, self.simulator)

    def test_a_trade_that_is_closed_by_hand_ends_as_sold_on_the_exchange(self):
        bot = Freqtrade(self, self.gateway.login(), ETH, **FUTURES, **STOP_AT_VENUE)
        bot.await_orders(1, STOPS)
        held = self.simulator.positions()["ETHUSDT"]["size"]
        self.simulator.switch("trade", market="linear:ETHUSDT", side="sell", qty=held)
        # freqtrade looks at its position only when it wants to sell.
        self.simulator.move_price("linear:ETHUSDT", 2600)
        self.assertEqual(bot.await_exits(), [(ETH, "sold_on_exchange")])
        self.check_books(bot)
        self.assertEqual(self.simulator.positions(), {})

    def test_it_exits_during_a_ban_on_futures(self):
        self.exit_during_a_ban(ETH, "linear:ETHUSDT", **FUTURES)

    def test_it_exits_during_a_ban_on_spot(self):
        self.exit_during_a_ban("ETH/USDT", "spot:ETHUSDT", trading_mode="spot")

    def exit_during_a_ban(self, pair, market, **settings):
        bot = Freqtrade(self, self.gateway.login(), pair, **settings)
        bot.await_orders(1, FILLED)
        bot.await_loops(1)
        self.simulator.switch("ban")
        self.simulator.move_price(market, 2200)
        self.assertEqual(bot.await_exits(), [(pair, "stop_loss")])
        self.check_books(bot)
        self.assertEqual([order["side"] for order in self.simulator.orders()], ["Buy", "Sell"])
        with self.assertRaisesRegex(urllib.error.HTTPError, "403"):
            self.simulator.positions()
