"""What one and ten ccxt bots that read the same books and candles cost at the venue."""

import asyncio
import random
from typing import NamedTuple

from ccxt_case import CcxtCase
from figures import report
from gateway import Gateway
from logins import Login
from simulator import Simulator

PRICES = {"ETH/USDT:USDT": 2500, "BTC/USDT:USDT": 60_000, "ETH/USDT": 2500}
ROUNDS, MEAN_PAUSE = 6, 0.5


class Cost(NamedTuple):
    """HTTP requests and subscriptions, counted apart so that the many requests of a start do not hide the rest."""

    start: int
    reads: int

    def __str__(self):
        return f"{self.start} + {self.reads}"


def calls(simulator):
    stats = simulator.stats()
    return stats["http"] + stats["subscribes"]


class SameBooksAndCandles(CcxtCase):
    def check_book(self, book, symbol):
        self.assertLess(book["bids"][0][0], book["asks"][0][0])
        self.assertAlmostEqual(book["bids"][0][0] / PRICES[symbol], 1, delta=0.02)

    async def read(self, client, seed):
        """Each bot keeps its own time, so that joining the requests in flight is not enough."""
        pauses = random.Random(seed)
        for _ in range(ROUNDS):
            await asyncio.sleep(pauses.uniform(0, 2 * MEAN_PAUSE))
            for symbol, price in PRICES.items():
                self.check_book(await client.fetch_order_book(symbol), symbol)
                candles = await client.fetch_ohlcv(symbol, "1m", limit=100)
                self.assertEqual([candle[0] - candles[0][0] for candle in candles], [60_000 * n for n in range(100)])
                self.assertAlmostEqual(candles[-1][4] / price, 1, delta=0.02)
        for symbol in PRICES:
            async with asyncio.timeout(20):
                self.check_book(await client.watch_order_book(symbol), symbol)

    async def cost(self, bots, through_gateway):
        simulator = Simulator(self, "bybit")
        server = Gateway(self, simulator) if through_gateway else simulator
        clients = [self.client(Login(server.address)) for _ in range(bots)]
        idle = calls(simulator)
        await asyncio.gather(*(client.load_markets() for client in clients))
        started = calls(simulator)
        await asyncio.gather(*(self.read(client, seed) for seed, client in enumerate(clients)))
        cost = Cost(started - idle, calls(simulator) - started)
        await asyncio.gather(*(client.close() for client in clients))
        return cost

    async def test_ten_bots_cost_at_most_twice_one_through_the_gateway(self):
        one, ten = [await self.cost(bots, through_gateway=True) for bots in (1, 10)]
        report("readers through the gateway", f"calls at the venue to start + to read: one bot {one}, ten bots {ten}")
        self.assertGreater(one.reads, 0)
        self.assertLessEqual(ten.start, 2 * one.start)
        self.assertLessEqual(ten.reads, 2 * one.reads)

    async def test_ten_bots_cost_ten_times_one_without_it(self):
        one, ten = [await self.cost(bots, through_gateway=False) for bots in (1, 10)]
        report("readers directly", f"calls at the venue to start + to read: one bot {one}, ten bots {ten}")
        self.assertGreaterEqual(one.reads, 2 * ROUNDS * len(PRICES))
        self.assertEqual(ten, (10 * one.start, 10 * one.reads))
