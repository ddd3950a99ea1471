"""A gateway whose journal has lost fills tells them again."""

import asyncio
import json
import tempfile
import unittest
from pathlib import Path

import ordergate
from ordergate._decode import decode
from ordergate._repeats import MAX_FILLS, Repeats

WARNING = "the journal lacks event 2"


def fill(**changes):
    terms = {"client_order_id": "o", "side": "buy", "price": "1", "qty": "1"}
    return {"event": "fill", "seq": 1, "account": "main", "market": "M", "fill_id": "a", **terms, **changes}


def liquidation(**changes):
    terms = {"cause": "liquidation", "change": "-1", "qty": "0"}
    return {"event": "position", "seq": 1, "account": "main", "market": "M", "fill_id": "a", **terms, **changes}


class Memory(unittest.TestCase):
    def test_only_the_same_part_of_the_same_trade_is_a_repeat(self):
        changes = [{}, {"account": "other"}, {"market": "N"}, {"fill_id": "b"}, {"strategy": "s"}]
        distinct = [kind(**change) for kind in (fill, liquidation) for change in changes]
        distinct += [fill(side="sell"), liquidation(position_index=1)]
        repeats = Repeats()
        self.assertFalse(any(repeats.is_repeat(decode(event)) for event in distinct))
        self.assertTrue(all(repeats.is_repeat(decode(event)) for event in distinct))
        without_trade = decode(liquidation(fill_id=None))
        self.assertFalse(repeats.is_repeat(without_trade) or repeats.is_repeat(without_trade))

    def test_the_oldest_fill_is_forgotten_first(self):
        repeats = Repeats()
        events = [decode(liquidation(fill_id=str(number))) for number in range(MAX_FILLS + 1)]
        self.assertFalse(any(map(repeats.is_repeat, events)))
        self.assertEqual([repeats.is_repeat(events[1]), repeats.is_repeat(events[0])], [True, False])


class Reconnect(unittest.IsolatedAsyncioTestCase):
    async def asyncSetUp(self):
        self.socket = Path(self.enterContext(tempfile.TemporaryDirectory())) / "ordergate.sock"
        self.connections = [
            ({}, [fill(seq=1), liquidation(seq=2)]),
            ({"warning": WARNING}, [fill(seq=11), fill(seq=12, fill_id="b"), liquidation(seq=13)]),
        ]
        self.server = await self.enterAsyncContext(await asyncio.start_unix_server(self.serve, self.socket))

    async def serve(self, reader, writer):
        await reader.readline()
        reply, events = self.connections.pop(0)
        if not self.connections:
            self.server.close()
        for message in [{"id": 0, "ok": True, "last_seq": 0, **reply}, *events]:
            writer.write(json.dumps(message).encode() + b"\n")
        writer.close()

    def check(self, client, events, logs):
        kinds = [ordergate.Fill, ordergate.Other, ordergate.Reconnected, ordergate.Fill]
        self.assertEqual(([*map(type, events)], events[-1].fill_id), (kinds, "b"))
        self.assertEqual((client.last_seq, client.warning), (13, WARNING))
        self.assertIn(WARNING, logs.output[0])

    async def test_the_asyncio_client_drops_repeats_and_reports_the_warning(self):
        events = []
        with self.assertLogs("ordergate") as logs, self.assertRaises(ordergate.Disconnected):
            async with await ordergate.connect(self.socket, "test", reconnect_for=0) as client:
                async for event in client:
                    events.append(event)
        self.check(client, events, logs)

    async def test_the_blocking_client_does_too(self):
        events = []
        with self.assertLogs("ordergate") as logs, self.assertRaises(ordergate.Disconnected):
            with await asyncio.to_thread(ordergate.connect_blocking, self.socket, "test", reconnect_for=0) as client:
                await asyncio.to_thread(events.extend, client)
        self.check(client, events, logs)
