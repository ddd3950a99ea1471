"""The gateway is killed again and again under four greedy bots that retry by id."""

import signal
import unittest
from collections import Counter

from figures import report
from gateway import Gateway
from order_bots import ACCEPTED, BOTS, EXISTS, MARKET, OrderBots, resting_orders
from simulator import Simulator
from waiting import until

KILLS, ORDERS_BETWEEN = 6, 15


def repeated(rows, field):
    return [value for value, count in Counter(row[field] for row in rows).items() if count > 1]


class Kill9(unittest.TestCase):
    def setUp(self):
        self.simulator = Simulator(self, "bybit", "--still")
        self.gateway = Gateway(self, self.simulator, BOTS)

    def await_more_orders(self):
        target = self.simulator.stats()["accepted"] + ORDERS_BETWEEN
        # An order that was journalled but never reached the venue holds its sender up for about a minute.
        until(lambda: self.simulator.stats()["accepted"] >= target, "more orders", seconds=90)

    def kill_before_the_venue_answers(self):
        """On loopback a kill seldom falls between an order and its answer, so hold the venue still."""
        self.simulator.process.send_signal(signal.SIGSTOP)
        until(lambda: any(order["state"] == "sent" for order in self.gateway.orders()), "an order on its way")
        self.gateway.kill()
        self.simulator.process.send_signal(signal.SIGCONT)

    def test_no_order_is_orphaned_or_doubled(self):
        bots = OrderBots(self, self.gateway.login, resting_orders)
        for kill in [self.gateway.kill, self.kill_before_the_venue_answers] * (KILLS // 2):
            self.await_more_orders()
            kill()
            self.gateway.start()
        self.await_more_orders()
        attempts = bots.stop()

        rows, stats = self.simulator.open_orders(MARKET), self.simulator.stats()
        at_venue = {row["orderLinkId"]: row["orderId"] for row in rows}
        senders = {attempt.link_id: attempt.bot for attempt in attempts}
        owners = {order["client_order_id"]: order["strategy"] for order in self.gateway.orders()}
        orphans = [link_id for link_id in at_venue if link_id not in owners or owners[link_id] != senders.get(link_id)]
        doubled = repeated(rows, "orderLinkId") + repeated(rows, "price")
        told = [attempt for attempt in attempts if attempt.outcome in (ACCEPTED, EXISTS)]
        lost = [attempt.link_id for attempt in told if attempt.link_id not in at_venue]
        outcomes = Counter(attempt.outcome for attempt in attempts)
        report(
            f"kill -9, {KILLS} times",
            f"{len(rows)} orders at the venue, {len(orphans)} without their owner, {len(doubled)} doubled, "
            f"{len(lost)} lost, {stats['violations']} violations; the bots were told {dict(outcomes)}",
        )
        self.assertEqual((orphans, doubled, lost), ([], [], []))
        self.assertEqual(len(rows), stats["accepted"], "an order has left the book")
        self.assertEqual(stats["repeated_ids"], 0, "an order was sent twice")
        self.assertGreater(outcomes[EXISTS], 0, "no kill fell between an order and its answer")
        for attempt in told:
            self.assertIn(attempt.order_id, (None, at_venue[attempt.link_id]))
