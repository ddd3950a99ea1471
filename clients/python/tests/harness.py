"""Starts the real simulator and gateway for a test."""

import asyncio
import json
import os
import subprocess
import sys
import tempfile
import time
import unittest
import urllib.parse
import urllib.request
from pathlib import Path

import ordergate

ROOT = Path(__file__).parents[3]
BINARY = Path(os.environ["ORDERGATE"])
BUY = {"account": "main", "market": "ETH-USDT", "side": "buy", "qty": "1"}
FUTURE, SPOT = "linear:ETHUSDT", "spot:ETHUSDT"
PATIENCE = 30
# Scripts run in another folder, and must import the same package as the tests.
ENVIRONMENT = {**os.environ, "PYTHONPATH": str(Path(ordergate.__file__).resolve().parents[1])}


def matches(event, kind, fields):
    return isinstance(event, kind) and all(getattr(event, name) == value for name, value in fields.items())


class Case(unittest.TestCase):
    def launch(self, venue, *, still=True, account_config=""):
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.socket = self.folder / "ordergate.sock"
        flags = ["--still"] * still + ["--tier", "market_maker"] * (venue == "rails")
        simulator = self.spawn(BINARY, "sim", venue, "--listen", "127.0.0.1:0", *flags)
        self.address = simulator.stdout.readline().split()[-1]
        self.spawn(BINARY, "init", "--venue", venue, "--sim", self.address).wait()
        config = self.folder / "ordergate.toml"
        config.write_text(config.read_text().replace("[accounts.main]\n", f"[accounts.main]\n{account_config}\n"))
        self.start()

    def spawn(self, *command, stderr=subprocess.DEVNULL):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": stderr}
        process = self.enterContext(subprocess.Popen(command, cwd=self.folder, env=ENVIRONMENT, text=True, **pipes))
        self.addCleanup(process.kill)
        return process

    def python(self, *args):
        return self.spawn(sys.executable, "-u", "-W", "error", *args, stderr=subprocess.PIPE)

    def output(self, process):
        """Of a script that must end by itself, and without a complaint."""
        output, complaints = process.communicate(timeout=PATIENCE)
        self.assertEqual((process.returncode, complaints), (0, ""))
        return output

    def start(self):
        self.daemon = self.spawn(BINARY, "run", "--config", "ordergate.toml")
        self.until(self.is_trading)

    def is_trading(self):
        try:
            markets = self.ask("status")["accounts"]["main"]["markets"]
        except ordergate.Disconnected:
            return False
        return {market["state"] for market in markets.values()} == {"trading"}

    def kill(self):
        self.daemon.kill()
        self.daemon.wait()

    def ask(self, op, **fields):
        """As an admin."""
        with ordergate.connect_blocking(self.socket) as admin:
            return admin.call(op, **fields)

    def until_gone(self, strategy):
        self.until(lambda: not self.ask("status")["strategies"].get(strategy, {}).get("connected"))

    def stats(self):
        return self.http("GET", "stats")

    def switch(self, name, **parameters):
        return self.http("POST", f"{name}?{urllib.parse.urlencode(parameters)}")

    def http(self, method, path):
        request = urllib.request.Request(f"http://{self.address}/sim/{path}", method=method)
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as response:
            return json.load(response)

    def until(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not (result := condition()):
            self.assertLess(time.monotonic(), deadline, "the condition never held")
            time.sleep(0.01)
        return result


class BlockingCase(Case):
    def connect(self, strategy="test", **options):
        return self.enterContext(ordergate.connect_blocking(self.socket, strategy, **options))

    def event(self, client, kind, **fields):
        deadline, seen = time.monotonic() + PATIENCE, []
        while event := client.next_event(deadline - time.monotonic()):
            if matches(event, kind, fields):
                return event
            seen.append(event)
        self.fail(f"no {kind.__name__} with {fields} after {seen[-5:]}")


class AsyncCase(Case, unittest.IsolatedAsyncioTestCase):
    async def asyncSetUp(self):
        asyncio.get_running_loop().slow_callback_duration = PATIENCE

    async def connect(self, **options):
        return await self.enterAsyncContext(await ordergate.connect(self.socket, "test", **options))

    async def event(self, client, kind, **fields):
        async with asyncio.timeout(PATIENCE):
            while not matches(event := await anext(client), kind, fields):
                pass
        return event
