"""Runs a gateway that serves the native API of a Bybit simulator."""

import json
import os
import re
import subprocess
import tempfile
from pathlib import Path

from logins import Login
from waiting import until

MARKETS = ("linear:ETHUSDT", "linear:BTCUSDT", "spot:ETHUSDT")
CONFIG = """
socket = "socket"
state_dir = "state"

[accounts.main]
venue = "bybit"
markets = {markets}
api_key = "demo"
api_secret = "demo"
endpoints = {{ rest = "http://{venue}", ws = "ws://{venue}" }}
native_api = "{address}"
{settings}
"""
STRATEGY = """
[strategies.{bot}]
api_key = "key-of-{bot}"
api_secret = "secret-of-{bot}"
"""


class Gateway:
    def __init__(self, test, simulator, bots=("bot-1",), markets=MARKETS, settings=""):
        """`settings` are more lines for the account's table."""
        folder = Path(test.enterContext(tempfile.TemporaryDirectory()))
        self.config, self.log = folder / "ordergate.toml", folder / "log"
        self.test, self.bots = test, bots
        self.account = {"venue": simulator.address, "markets": json.dumps(list(markets)), "settings": settings}
        self.address = "127.0.0.1:0"
        self.start()

    def login(self, bot="bot-1"):
        return Login(self.address, f"key-of-{bot}", f"secret-of-{bot}")

    def start(self):
        """Returns once the account is ready. A later start has the port and the journal of the first."""
        strategies = "".join(STRATEGY.format(bot=bot) for bot in self.bots)
        self.config.write_text(CONFIG.format(address=self.address, **self.account) + strategies)
        with self.log.open("w") as log:
            self.process = subprocess.Popen([os.environ["ORDERGATE"], "run", "--config", self.config], stderr=log)
        self.test.addCleanup(self.process.wait)
        self.test.addCleanup(self.process.kill)
        self.address = self._await_log(r"native API of main on (\S+)\n")[1]
        self._await_log("the account is ready")

    def stop(self):
        self.process.terminate()
        self.test.assertEqual(self.process.wait(30), 0, self.log.read_text())

    def kill(self):
        self.process.kill()
        self.process.wait()

    def orders(self):
        """The open orders, as an operator sees them."""
        return [json.loads(line) for line in self.command("orders", "--json").splitlines()]

    def command(self, *words):
        return subprocess.check_output([os.environ["ORDERGATE"], *words, "--config", self.config], timeout=30)

    def _await_log(self, pattern):
        def find():
            self.test.assertIsNone(self.process.poll(), self.log.read_text())
            return re.search(pattern, self.log.read_text())

        return until(find, f"the gateway to log {pattern!r}")
