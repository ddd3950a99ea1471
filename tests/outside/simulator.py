"""Starts a simulator, and tells what it has seen."""

import hmac
import json
import os
import subprocess
import time
import urllib.request
from collections import Counter

from logins import Login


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

    def move_price(self, market, price):
        self._call(f"/sim/price?market={market}&to={price}", method="POST")

    def open_orders(self, market):
        return self._bybit_rows("order/realtime", market)

    def fills(self, market):
        return self._bybit_rows("execution/list", market)

    def _bybit_rows(self, path, market):
        """Every page, oldest row first. It spends the account's limit for that path, so do not poll it."""
        category, symbol = market.split(":")
        rows, cursor = [], ""
        for _ in range(20):
            query = f"category={category}&symbol={symbol}&limit=50" + (cursor and f"&cursor={cursor}")
            reply = self._call(f"/v5/{path}?{query}", headers=self._bybit_signature(query))
            assert reply["retCode"] == 0, reply
            rows += reply["result"]["list"]
            if not (cursor := reply["result"]["nextPageCursor"]):
                return rows[::-1]
        raise AssertionError(f"{path} has too many pages")

    def _bybit_signature(self, query):
        _, key, secret = self.login
        stamp, window = str(time.time_ns() // 1_000_000), "20000"
        sign = hmac.new(secret.encode(), f"{stamp}{key}{window}{query}".encode(), "sha256").hexdigest()
        return {"X-BAPI-API-KEY": key, "X-BAPI-TIMESTAMP": stamp, "X-BAPI-RECV-WINDOW": window, "X-BAPI-SIGN": sign}

    def _call(self, path, **options):
        request = urllib.request.Request(f"http://{self.address}{path}", **options)
        with urllib.request.urlopen(request, timeout=20) as response:
            return json.load(response)
