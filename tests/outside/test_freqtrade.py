"""freqtrade in live mode trades through the gateway, changed only in its config."""

import unittest

from figures import report
from freqtrade_bot import FUTURES, STOP_AT_VENUE, Freqtrade
from gateway import Gateway
from simulator import Simulator

LOOPS = 3


class LiveMode(unittest.TestCase):
    def setUp(self):
        self.simulator = Simulator(self, "bybit", "--still")
        self.gateway = Gateway(self, self.simulator)

    def take_profit(self, bot, market):
        """Raises the price until the bot sells, and compares its books with the venue's. Returns the figures."""
        self.simulator.move_price(market, 2600)
        self.assertEqual([reason for _, reason in bot.await_exits()], ["roi"])
        bought, sold = self.simulator.fills(market)
        booked = [
            (order["order_id"], order["side"], order["filled"], order["average"])
            for order in bot.rows("orders", "filled > 0")
        ]
        filled = [
            (fill["orderId"], fill["side"].lower(), float(fill["execQty"]), float(fill["execPrice"]))
            for fill in (bought, sold)
        ]
        self.assertEqual(booked, filled)
        self.assertEqual((bought["side"], sold["side"]), ("Buy", "Sell"))
        stats = self.simulator.stats()
        self.assertEqual((stats["open"], stats["violations"]), (0, 0), stats)
        self.assertNotIn("a client tried to reach", bot.log.read_text())
        return (
            f"bought {bought['execQty']} at {bought['execPrice']}, sold {sold['execQty']} at {sold['execPrice']}, "
            f"{stats['accepted']} orders, {stats['violations']} violations"
        )

    def check_stop_rests(self, bot, market, stop):
        """The same order, not a new one in its place, and all three agree on it."""
        bot.await_loops(LOOPS)
        [row], [trade] = self.simulator.open_orders(market), bot.rows("trades")
        self.assertEqual(
            (row["orderId"], row["orderStatus"], row["side"], row["reduceOnly"], float(row["triggerPrice"])),
            (stop["order_id"], "Untriggered", "Sell", True, trade["stop_loss"]),
        )
        self.assertEqual([order["strategy"] for order in self.gateway.orders()], ["bot-1"])
        self.assertEqual([order["order_id"] for order in bot.rows("orders", "ft_is_open")], [stop["order_id"]])

    def test_buys_and_sells_on_spot(self):
        bot = Freqtrade(self, self.gateway.login(), "ETH/USDT", trading_mode="spot")
        bot.until(lambda: bot.rows("orders", "status = 'closed'"), "the purchase")
        report("freqtrade on spot", self.take_profit(bot, "spot:ETHUSDT"))
        self.assertEqual(self.simulator.stats()["accepted"], 2)
        self.assertEqual(bot.complaints(), [])

    def test_keeps_a_stop_on_futures_across_restarts(self):
        bot = Freqtrade(self, self.gateway.login(), "ETH/USDT:USDT", **FUTURES, **STOP_AT_VENUE)
        market = "linear:ETHUSDT"
        [stop] = bot.until(lambda: bot.rows("orders", "ft_order_side = 'stoploss'"), "the stop")
        self.check_stop_rests(bot, market, stop)
        self.assertEqual(bot.complaints(), [])
        for end in (self.gateway.stop, self.gateway.kill):
            end()
            bot.await_loops(1)
            self.gateway.start()
            self.check_stop_rests(bot, market, stop)
        figures = self.take_profit(bot, market)
        report("freqtrade on futures", f"{figures}; its stop outlived a SIGTERM and a kill -9")
        self.assertEqual(self.simulator.stats()["accepted"], 3)
