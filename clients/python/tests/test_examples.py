"""The README's code and the example market makers."""

import re
import subprocess
from decimal import Decimal

import ordergate
from harness import BINARY, FUTURE, ROOT, SPOT, BlockingCase

MARKET_MAKER = ROOT / "clients/python/examples/market_maker.py"


class Examples(BlockingCase):
    def test_the_readme_runs(self):
        snippets = re.findall(r"```python\n(.*?)```", (ROOT / "clients/python/README.md").read_text(), re.S)
        expected = [("rails", "open\n.*cancelled\n"), ("rails", "USDT.*open\n"), ("bybit", "stop is open")]
        for snippet, (venue, output) in zip(snippets, expected, strict=True):
            with self.subTest(output):
                self.launch(venue)
                self.assertRegex(self.output(self.python("-c", snippet)), re.compile(output, re.S))

    def test_both_market_makers_move_their_quotes_and_end(self):
        self.launch("rails", still=False)
        for start in (
            lambda *args: self.python(MARKET_MAKER, *args),
            lambda *args: self.spawn(BINARY.parent / "examples/market_maker", *args, stderr=subprocess.PIPE),
        ):
            before = self.stats().get("modifies", 0)
            self.assertIn("open", self.output(start(self.socket, "ETH-USDT", "8")).lower())
            self.assertGreater(self.stats()["modifies"], before)
        self.assertEqual(self.stats()["violations"], 0)


class MarketMaker(BlockingCase):
    def orders(self, quotes, stops):
        """Waits until the example has just so many of each, all open."""

        def settled():
            orders = self.watcher.orders()
            found = [[order for order in orders if order.protective == kind] for kind in (False, True)]
            is_settled = all(order.state == "open" for order in orders) and [*map(len, found)] == [quotes, stops]
            return is_settled and found

        return self.until(settled)

    def quote(self, stops, *args):
        process = self.python(MARKET_MAKER, self.socket, *args)
        quotes, _ = self.orders(2, stops)
        return process, {quote.side: quote.price for quote in quotes}

    def kill_maker(self, process, stops):
        process.kill()
        self.until_gone("example-py")
        _, left = self.orders(0, stops)
        self.until(lambda: self.stats()["open"] == stops)
        return left

    def own(self):
        reply = self.watcher.call("positions", account="main", strategy="example-py")
        return sum(Decimal(row["own"]) for row in reply["positions"])

    def check(self, venue, name, side, stops):
        self.launch(venue)
        self.watcher = self.connect(None)
        (market,) = self.watcher.markets("main", name).markets
        process, flat = self.quote(0, name, "1000")
        self.kill_maker(process, 0)

        with ordergate.connect_blocking(self.socket, "example-py") as client:
            client.place("main", name, side, qty="0.6", price=2510 if side == "buy" else 2490)
            self.event(client, ordergate.Order, state="filled")
        self.until_gone("example-py")
        process, skewed = self.quote(stops, name, "1000")
        # The quote that would add to the position has backed away.
        self.assertLess(*((skewed["buy"], flat["buy"]) if side == "buy" else (flat["sell"], skewed["sell"])))
        left = self.kill_maker(process, stops)
        position = self.own()
        for stop in left:
            self.assertEqual((stop.side != side, stop.qty), (True, market.round_qty(abs(position))))
            self.assertAlmostEqual(stop.trigger_price, Decimal(2450 if side == "buy" else 2550), delta=5)

        # The next run takes the stop over, and replaces it when a quote fills.
        process, _ = self.quote(stops, name, "1000")
        self.assertEqual([stop.client_order_id for stop in self.orders(2, stops)[1]], [s.client_order_id for s in left])
        self.switch("price", market=name, to=2495 if side == "buy" else 2505)
        self.until(lambda: abs(self.own()) > abs(position))
        self.until(lambda: all(stop.qty == market.round_qty(abs(self.own())) for stop in self.orders(2, stops)[1]))
        self.assertEqual(len(self.kill_maker(process, stops)), stops)
        self.assertEqual(self.stats()["violations"], 0)

    def test_on_rails_it_leaves_nothing(self):
        self.check("rails", "ETH-USDT", "buy", stops=0)

    def test_on_bybit_futures_it_leaves_only_its_stop(self):
        self.check("bybit", FUTURE, "sell", stops=1)

    def test_on_bybit_spot_it_leaves_only_its_stop(self):
        self.check("bybit", SPOT, "buy", stops=1)

    def test_on_bullish_it_leaves_only_its_stop(self):
        self.check("bullish", "ETHUSDC", "buy", stops=1)

    def test_without_a_market_it_quotes_the_first(self):
        self.launch("bullish")
        self.watcher = self.connect(None)
        self.quote(0)
        first = self.watcher.markets("main").markets[0].market
        self.assertEqual([order.market for order in self.watcher.orders()], [first, first])
