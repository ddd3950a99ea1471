"""Fitting prices and sizes to a market."""

import decimal
import math
import random
import unittest
from decimal import Decimal
from fractions import Fraction

from ordergate import MarketInfo


def market(inverse=False, **rules):
    rules = {name: Decimal(value) for name, value in rules.items()}
    return MarketInfo(market="M", state="trading", inverse=inverse, **rules)


class Rounding(unittest.TestCase):
    def test_a_price_is_never_worse_for_its_side(self):
        for tick, price, buy, sell in [
            ("0.05", "2500.27", "2500.25", "2500.3"),
            ("0.05", "2500.250", "2500.25", "2500.25"),
            ("0.05", Decimal("2.5E+3"), "2500", "2500"),
            ("100", 2401, "2400", "2500"),
            ("0.05", "0.01", "0", "0.05"),
            ("0.05", "-0.07", "-0.05", "-0.05"),
            ("0", "1.230", "1.23", "1.23"),
        ]:
            with self.subTest(tick=tick, price=price):
                rounded = [str(market(tick=tick).round_price(side, price)) for side in ("buy", "sell")]
                self.assertEqual(rounded, [buy, sell])

    def test_a_size_goes_towards_zero(self):
        sizes = [str(market(step="0.001").round_qty(qty)) for qty in ("0.0019", "-0.0019", "-0.0009", "10.0001")]
        self.assertEqual(sizes, ["0.001", "-0.001", "0", "10"])
        self.assertEqual(str(market().round_qty("0.12340")), "0.1234")

    def test_minimums(self):
        for rules, enough, too_small in [
            (market(min_value="5"), "0.002", "0.001"),
            (market(min_qty="0.01"), "0.01", "0.009"),
            (market(min_value="5", inverse=True), "5", "4"),
            (market(), "0.000001", "0"),
        ]:
            with self.subTest(rules):
                self.assertEqual([rules.is_large_enough(2500, qty) for qty in (enough, too_small)], [True, False])

    def test_results_are_exact_in_any_decimal_context(self):
        dice = random.Random(1)
        with decimal.localcontext(prec=2, rounding=decimal.ROUND_UP, traps=[decimal.Inexact, decimal.Rounded]):
            for _ in range(1000):
                tick = f"{dice.randint(1, 99)}E{dice.randint(-18, 2)}"
                price = f"{dice.randrange(10**40)}E-{dice.randint(26, 45)}"
                ticks = Fraction(price) / Fraction(tick)
                for side, whole in ("buy", math.floor), ("sell", math.ceil):
                    self.assertEqual(
                        Fraction(market(tick=tick).round_price(side, price)), whole(ticks) * Fraction(tick)
                    )
            self.assertFalse(market(min_value="5").is_large_enough("2499.99", "0.002"))

    def test_what_is_not_an_exact_number_or_a_side_is_refused(self):
        rules = market(tick="0.05", step="1")
        self.assertRaises(TypeError, rules.round_price, "buy", 0.1)
        self.assertRaises(TypeError, rules.is_large_enough, 1, 0.1)
        self.assertRaises(ValueError, rules.round_price, "SELL", 1)
        for qty in ("NaN", "Infinity", "much"):
            self.assertRaises(ValueError, rules.round_qty, qty)
