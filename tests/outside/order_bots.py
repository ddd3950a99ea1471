"""ccxt bots that place orders flat out with their limiters off, each in a process of its own."""

import asyncio
import multiprocessing
import re
import time
from typing import NamedTuple

import ccxt
from logins import ccxt_client

SYMBOL, MARKET = "ETH/USDT:USDT", "linear:ETHUSDT"
BOTS = ["bot-1", "bot-2", "bot-3", "bot-4"]
ACCEPTED, EXISTS = "accepted", "110072"
# With several requests out, a bot's share does not depend on how soon the host lets it send the next.
IN_FLIGHT = 5
# Four bots stay under the venue's cap of 500 open orders.
MOST_RESTING = 120
LONGEST_RUN = 300


class Attempt(NamedTuple):
    bot: str
    link_id: str | None
    outcome: str  # ACCEPTED, Bybit's code, or the name of ccxt's error
    order_id: str | None
    answered: float


class Bot:
    def __init__(self, name, client, stopping):
        self.name, self.client, self.stopping = name, client, stopping
        self.deadline = time.monotonic() + LONGEST_RUN
        self.numbers = iter(range(MOST_RESTING))
        self.attempts = []

    def goes_on(self):
        return not self.stopping.is_set() and time.monotonic() < self.deadline

    async def buy(self, price, params):
        try:
            outcome, order_id = (
                ACCEPTED,
                (await self.client.create_order(SYMBOL, "limit", "buy", 1, price, params))["id"],
            )
        except ccxt.BaseError as error:
            code = re.search(r'"retCode": ?(\d+)', str(error))
            outcome, order_id = code[1] if code else type(error).__name__, None
        self.attempts.append(Attempt(self.name, params.get("clientOrderId"), outcome, order_id, time.monotonic()))
        return outcome


async def immediate_orders(bot):
    """IOC orders far from the market, which leave nothing open."""
    while bot.goes_on():
        await bot.buy(2000, {"timeInForce": "IOC"})


async def resting_orders(bot):
    """Sends each order under one id until it stands. Its price is unique, so a double shows under any id."""
    for number in bot.numbers:
        price, params = 2000 + number + BOTS.index(bot.name) / 100, {"clientOrderId": f"{bot.name}-{number}"}
        while bot.goes_on() and await bot.buy(price, params) not in (ACCEPTED, EXISTS):
            await asyncio.sleep(0.05)


def run_bot(name, login, place, loaded, stopping, results):
    async def trade():
        async with ccxt_client(login, enableRateLimit=False) as client:
            await client.load_markets()
            await client.is_unified_enabled()
            await asyncio.to_thread(loaded.wait)
            bot = Bot(name, client, stopping)
            await asyncio.gather(*(place(bot) for _ in range(IN_FLIGHT)))
            return bot.attempts

    results.put(asyncio.run(trade()))


class OrderBots:
    """Starts the four at the same moment, once all have loaded their markets."""

    def __init__(self, test, login_of, place):
        context = multiprocessing.get_context("spawn")
        loaded = context.Barrier(len(BOTS) + 1, timeout=60)
        self.stopping, self.results = context.Event(), context.Queue()
        for name in BOTS:
            process = context.Process(
                target=run_bot, args=(name, login_of(name), place, loaded, self.stopping, self.results)
            )
            process.start()
            test.addCleanup(process.join)
            test.addCleanup(process.kill)
        loaded.wait()

    def stop(self):
        """Returns the attempts of all bots, in the order of their answers."""
        self.stopping.set()
        attempts = [attempt for _ in BOTS for attempt in self.results.get(timeout=30)]
        return sorted(attempts, key=lambda attempt: attempt.answered)
