"""Four greedy ccxt processes on one account, whose limits allow 20 orders a second: 10 single and 10 in batches."""

import statistics
import unittest

from figures import report
from gateway import Gateway
from order_bots import ACCEPTED, BOTS, OrderBots, immediate_orders
from simulator import Simulator
from waiting import until

# Each is a whole number of seconds' budget, since the budget comes free in bursts.
WARM_UP, STEADY, STRETCH = 40, 240, 40


def accepted(attempts):
    return [attempt for attempt in attempts if attempt.outcome == ACCEPTED]


def shares(orders):
    return [sum(order.bot == bot for order in orders) for bot in BOTS]


def rates(orders, stretch):
    """Orders a second, in every run of so many orders."""
    return [stretch / (last.answered - first.answered) for first, last in zip(orders, orders[stretch:], strict=False)]


class FourGreedyBots(unittest.TestCase):
    def setUp(self):
        self.simulator = Simulator(self, "bybit")

    def test_share_the_whole_limit_through_the_gateway(self):
        bots = OrderBots(self, Gateway(self, self.simulator, BOTS).login, immediate_orders)
        until(lambda: self.simulator.stats()["accepted"] > WARM_UP + STEADY, "the orders", seconds=60)
        attempts, stats = bots.stop(), self.simulator.stats()
        orders = accepted(attempts)
        steady = orders[WARM_UP : WARM_UP + STEADY + 1]
        [mean_rate], median_rate = rates(steady, STEADY), statistics.median(rates(steady, STRETCH))
        counts = shares(steady[1:])
        report(
            "four bots through the gateway",
            f"{median_rate:.1f} orders/s (mean {mean_rate:.1f}), shares {counts}, "
            f"{len(attempts) - len(orders)} refused, {stats['violations']} violations, {stats['bans']} bans",
        )
        self.assertEqual(stats["violations"], 0, stats)
        self.assertEqual(stats["accepted"], len(orders))
        self.assertLessEqual({attempt.outcome for attempt in attempts}, {ACCEPTED, "10006"})
        # A pause of a busy host lowers the mean, but not the median.
        self.assertGreaterEqual(median_rate, 18)
        self.assertGreaterEqual(mean_rate, 15)
        fair = STEADY / len(BOTS)
        for count in counts:
            self.assertAlmostEqual(count, fair, delta=0.2 * fair)

    def test_break_the_limit_without_it(self):
        bots = OrderBots(self, lambda _bot: self.simulator.login, immediate_orders)
        until(lambda: self.simulator.stats()["http"] > 2000, "the requests", seconds=60)
        attempts, stats = bots.stop(), self.simulator.stats()
        orders = accepted(attempts)
        report(
            "four bots directly",
            f"{len(orders)} orders in {attempts[-1].answered - attempts[0].answered:.1f} s, shares {shares(orders)}, "
            f"{len(attempts) - len(orders)} refused, {stats['violations']} violations, {stats['bans']} bans",
        )
        self.assertEqual(stats["accepted"], len(orders))
        self.assertGreater(stats["rate_limited"], 0)
