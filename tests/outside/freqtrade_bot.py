"""Runs freqtrade in live mode, and reads its database and its log."""

import json
import os
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import ccxt.pro
from loopback import rewrite
from waiting import until

HERE = Path(__file__).parent
GUARDED_MAIN = "import loopback, freqtrade.main; freqtrade.main.main()"
LOOP = "A loop begins"
FUTURES = {"trading_mode": "futures", "margin_mode": "isolated"}
STOP_AT_VENUE = {
    "order_types": {"entry": "limit", "exit": "market", "stoploss": "market", "stoploss_on_exchange": True}
}


def exchange(login):
    """The key, the secret and the URLs are all that differs from a config for Bybit itself."""
    # The URLs that freqtrade has no use for lead to a closed port.
    urls = rewrite(ccxt.pro.bybit().urls["api"], "127.0.0.1:1")
    urls["public"] = urls["private"] = f"http://{login.address}"
    for category in ("spot", "linear"):
        urls["ws"]["public"][category] = f"ws://{login.address}/v5/public/{category}"
    return {"name": "bybit", "key": login.key, "secret": login.secret, "ccxt_config": {"urls": {"api": urls}}}


class Freqtrade:
    def __init__(self, test, login, *pairs, blacklist=(), **settings):
        self.test, self.folder = test, Path(test.enterContext(tempfile.TemporaryDirectory()))
        self.database, self.log = self.folder / "trades.sqlite", self.folder / "log"
        self.pairs = {"pair_whitelist": pairs, "pair_blacklist": blacklist}
        pricing = {"price_side": "other", "use_order_book": True, "order_book_top": 1}
        # Without `fiat_display_currency`, `telegram` and `api_server`, it talks to the exchange alone.
        self.config = {
            "dry_run": False,
            "initial_state": "running",
            "pairlists": [{"method": "StaticPairList"}],
            "strategy": "BuyOnce",
            "strategy_path": str(HERE / "strategies"),
            "stake_currency": "USDT",
            "stake_amount": 500,
            "max_open_trades": len(pairs),
            "entry_pricing": pricing,
            "exit_pricing": pricing,
            "db_url": f"sqlite:///{self.database}",
            "internals": {"process_throttle_secs": 1},
            **settings,
        }
        self.start(login)

    def start(self, login):
        """A later start has the database of the first, and a new log."""
        config = self.folder / "config.json"
        config.write_text(json.dumps({**self.config, "exchange": exchange(login) | self.pairs}))
        command = [sys.executable, "-c", GUARDED_MAIN, "trade", "--config", config, "--userdir", self.folder]
        unwrapped_log = {**os.environ, "COLUMNS": "2000"}
        with self.log.open("w") as log:
            self.process = subprocess.Popen(command, cwd=HERE, env=unwrapped_log, stdout=log, stderr=log)
        self.test.addCleanup(self.process.wait)
        self.test.addCleanup(self.process.kill)
        self.until(self.loops, "its first loop")

    def stop(self):
        self.process.terminate()
        self.process.wait(60)

    def loops(self):
        return self.log.read_text().count(LOOP)

    def complaints(self):
        return [line for line in self.log.read_text().splitlines() if " - WARNING - " in line or " - ERROR - " in line]

    def rows(self, table, where="true"):
        with closing(sqlite3.connect(self.database)) as database:
            database.row_factory = sqlite3.Row
            return [dict(row) for row in database.execute(f"select * from {table} where {where} order by id")]

    def await_orders(self, count, where):
        self.until(lambda: len(self.rows("orders", where)) >= count, f"{count} orders with {where}")

    def await_exits(self):
        """Returns each pair's reason."""
        self.until(lambda: not self.rows("trades", "is_open"), "the end of each trade")
        self.await_loops(1)  # it cancels a stop only after it has closed the trade
        return [(trade["pair"], trade["exit_reason"]) for trade in self.rows("trades")]

    def await_loops(self, count):
        """Returns once so many have run from start to end."""
        last = self.loops() + count
        self.until(lambda: self.loops() > last, f"{count} more loops")

    def until(self, condition, what):
        def holds():
            assert self.process.poll() is None, "freqtrade has ended"
            return condition()

        try:
            # freqtrade pauses for 30 s after some network errors.
            return until(holds, what, seconds=90)
        except AssertionError as failure:
            lines = [line for line in self.log.read_text().splitlines() if LOOP not in line]
            failure.add_note("\n".join(lines[-30:]))
            raise
