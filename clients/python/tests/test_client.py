import asyncio
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
import unittest
import urllib.request
from decimal import Decimal
from pathlib import Path

import jsonschema
import ordergate

ROOT = Path(__file__).parents[3]
BINARY = Path(os.environ["ORDERGATE"])
BUY = {"account": "main", "market": "ETH-USDT", "side": "buy", "qty": "1"}


class Case(unittest.IsolatedAsyncioTestCase):
    async def asyncSetUp(self):
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.socket = self.folder / "ordergate.sock"
        simulator = self.spawn("sim", "rails", "--listen", "127.0.0.1:0", "--tier", "market_maker")
        self.address = simulator.stdout.readline().split()[-1]
        self.spawn("init", "--sim", self.address).wait()
        await self.start()

    def spawn(self, *args):
        process = subprocess.Popen(
            [BINARY, *args], cwd=self.folder, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
        )
        self.addCleanup(process.communicate)
        self.addCleanup(process.kill)
        return process

    async def start(self):
        self.daemon = self.spawn("run", "--config", "ordergate.toml")
        await self.until(lambda: "is ready" in self.spawn("status", "--socket", self.socket).stdout.read())

    def kill(self):
        self.daemon.kill()
        self.daemon.wait()

    def stats(self):
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
            f"http://{self.address}/sim/stats"
        ) as response:
            return json.load(response)

    async def until(self, condition):
        async with asyncio.timeout(30):
            while not condition():
                await asyncio.sleep(0.02)

    async def connect(self, **options):
        return await self.enterAsyncContext(await ordergate.connect(self.socket, "test", **options))

    async def event(self, client, kind, **fields):
        async with asyncio.timeout(30):
            async for event in client:
                if isinstance(event, kind) and all(getattr(event, name) == value for name, value in fields.items()):
                    return event

    async def test_orders_fills_and_errors_are_typed(self):
        client = await self.connect()
        order = await client.place(**BUY, price=Decimal("2.4E+3"))
        await client.amend("main", order, price=2600)
        fill = await self.event(client, ordergate.Fill)
        self.assertEqual((fill.client_order_id, fill.qty, type(fill.price)), (order, Decimal(1), Decimal))
        self.assertEqual((await client.request("main", "get", "/api/v1/positions"))[1]["positions"][0]["quantity"], "1")
        with self.assertRaises(TypeError):
            await client.place(**BUY, price=2400.1)
        with self.assertRaisesRegex(ordergate.Refused, "invalid_order.*tick"):
            await client.place(**BUY, price="2400.001")
        with self.assertRaises(ordergate.Unavailable):
            await self.connect()

    async def test_a_position_event_counts_towards_last_seq(self):
        client = await self.connect()
        await client.call("set_position", strategy="test", account="main", market="ETH-USDT", qty="2")
        event = await self.event(client, ordergate.Other, event="position")
        self.assertEqual((event.fields["change"], client.last_seq), ("2", event.fields["seq"]))

    async def test_ids_that_the_client_makes_sort_upwards(self):
        client = await self.connect()
        ids = [await client.place(**BUY, price=2400) for _ in range(10)]
        self.assertEqual(ids, sorted(set(ids)))

    async def test_a_restart_loses_and_doubles_nothing(self):
        client = await self.connect()
        book = await client.book("main", "ETH-USDT")
        await client.place(**BUY, price=2400, client_order_id="resting")
        await self.event(client, ordergate.Order, state="open")
        self.daemon.send_signal(signal.SIGSTOP)
        write = client.request("main", "POST", "/api/v1/update-leverage", body={})
        places = [
            client.place(**BUY, price=2400, client_order_id=name, ttl_ms=ttl)
            for name, ttl in [("fresh", 60_000), ("stale", 1)]
        ]
        calls = asyncio.gather(*places, write, return_exceptions=True)
        await asyncio.sleep(0)
        self.kill()
        await self.start()
        fresh, stale, written = await calls
        self.assertEqual((fresh, stale.code, type(written)), ("fresh", "expired", ordergate.OutcomeUnknown))
        await self.event(client, ordergate.Reconnected)
        self.assertEqual(book.bids, [])
        await self.event(client, ordergate.BookUpdate, snapshot=True)
        self.assertLess(book.bids[0][0], book.asks[0][0])
        await self.until(lambda: self.stats()["open"] == 2)
        self.assertEqual([order.client_order_id for order in await client.orders()], ["resting", "fresh"])
        self.assertEqual(self.stats()["accepted"], 2)

    async def test_a_blocked_loop_loses_its_orders_and_learns_of_it(self):
        client = await self.connect(heartbeat=1)
        await client.place(**BUY, price=2400)
        await self.event(client, ordergate.Order, state="open")
        deadline = time.monotonic() + 30
        while self.stats()["open"] and time.monotonic() < deadline:
            pass
        self.assertEqual((await self.event(client, ordergate.Order, state="cancelled")).reason, "heartbeat")

    async def test_a_gateway_that_stays_away_raises(self):
        client = await self.connect(reconnect_for=0)
        self.kill()
        with self.assertRaises(ordergate.Disconnected):
            await client.orders()

    def test_the_examples_trade(self):
        snippet = re.search(r"```python\n(.*?)```", (ROOT / "clients/python/README.md").read_text(), re.S)[1]
        for command in [
            [sys.executable, "-c", snippet],
            [sys.executable, ROOT / "clients/python/examples/market_maker.py", self.socket, "ETH-USDT", "8"],
            [BINARY.parent / "examples/market_maker", self.socket, "ETH-USDT", "8"],
        ]:
            output = subprocess.run(command, cwd=self.folder, check=True, timeout=60, capture_output=True, text=True)
            self.assertIn("open", output.stdout.lower())
        self.assertTrue(self.stats()["modifies"] > 2 and self.stats()["violations"] == 0)

    async def test_real_lines_fit_the_schema(self):
        schema = jsonschema.Draft202012Validator(json.loads((ROOT / "docs/protocol.schema.json").read_text()))
        documented = re.findall(r'^\{"(?:id|event)".*', (ROOT / "docs/protocol.md").read_text(), re.M)
        reader, writer = await asyncio.open_unix_connection(self.socket)
        self.addCleanup(writer.close)
        requests = [line for line in documented if '"op"' in line]
        writer.write("\n".join([*requests, ""]).encode())
        seen = set()
        async with asyncio.timeout(30):
            while not seen >= {*range(1, len(requests) + 1), "order", "account", "book", "budget"}:
                message = json.loads(await reader.readline())
                schema.validate(message)
                self.assertTrue(message.get("ok", True), message)
                seen.add(message.get("id") or message["event"])
        for line in documented:
            schema.validate(json.loads(line))
        self.assertFalse(schema.is_valid({"op": "place", "account": "main"}))
