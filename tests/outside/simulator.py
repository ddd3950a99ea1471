"""Starts a simulator, and tells what it has seen."""

import json
import os
import subprocess
import urllib.parse
import urllib.request
from collections import Counter

from logins import Login
from raw_bot import signed_headers


class Simulator:
    def __init__(self, test, venue, *flags):
        command = [os.environ["ORDERGATE"], "sim", venue, "--listen", "127.0.0.1:0", *flags]
        self.process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        test.addCleanup(self.process.communicate)
        test.addCleanup(self.process.kill)
        self.address = self.process.stdout.readline().split()[-1]
        self.login = Login(self.address, "demo", "demo")

    def stats(self):
        return Counter(self._call("/sim/stats"))

    def switch(self, name, **params):
        self._call(f"/sim/{name}?{urllib.parse.urlencode(params)}", method="POST")

    def move_price(self, market, price):
        self.switch("price", market=market, to=price)

    def orders(self):
        """Open and ended, oldest first. It is not limited, and works during a ban."""
        return self._call("/sim/orders")["orders"]

    def open_orders(self, market):
        return self._bybit_rows("order/realtime", market)

    def fills(self, market):
        return self._bybit_rows("execution/list", market)

    def positions(self):
        """The linear ones, by symbol."""
        return {row["symbol"]: row for row in self.read("position/list", "category=linear&settleCoin=USDT")["list"]}

    def read(self, path, query=""):
        reply = self._call(f"/v5/{path}?{query}", headers=signed_headers(self.login, query))
        assert reply["retCode"] == 0, reply
        return reply["result"]

    def _bybit_rows(self, path, market):
        """Every page, oldest row first. It spends the account's limit for that path, so do not poll it."""
        category, symbol = market.split(":")
        rows, cursor = [], ""
        for _ in range(20):
            query = f"category={category}&symbol={symbol}&limit=50" + (cursor and f"&cursor={cursor}")
            page = self.read(path, query)
            rows += page["list"]
            if not (cursor := page["nextPageCursor"]):
                return rows[::-1]
        raise AssertionError(f"{path} has too many pages")

    def _call(self, path, **options):
        request = urllib.request.Request(f"http://{self.address}{path}", **options)
        with urllib.request.urlopen(request, timeout=20) as response:
            return json.load(response)
