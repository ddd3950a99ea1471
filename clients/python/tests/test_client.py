"""The asyncio client's connection: errors, reconnects, heartbeats and closing."""

import asyncio
import signal
import time
from decimal import Decimal

import ordergate
from harness import BUY, AsyncCase


class Client(AsyncCase):
    def setUp(self):
        self.launch("rails")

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
        await client.call("set_position", strategy="test", account="main", market="ETH-USDT", qty="2", force=True)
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
        await asyncio.to_thread(self.start)
        fresh, stale, written = await calls
        self.assertEqual((fresh, stale.code, type(written)), ("fresh", "expired", ordergate.OutcomeUnknown))
        await self.event(client, ordergate.Reconnected)
        self.assertEqual(book.bids, [])
        await self.event(client, ordergate.BookUpdate, snapshot=True)
        self.assertLess(book.bids[0][0], book.asks[0][0])
        await asyncio.to_thread(self.until, lambda: self.stats()["open"] == 2)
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

    async def test_state_requests_and_channels_carry_on_after_a_restart(self):
        client = await self.connect()
        await client.subscribe("main", None, "balances")
        self.daemon.send_signal(signal.SIGSTOP)
        calls = asyncio.gather(client.markets("main"), client.positions("main"), client.balances("main"))
        await asyncio.sleep(0)
        self.kill()
        await asyncio.to_thread(self.start)
        self.assertEqual([*map(type, await calls)], [ordergate.Markets, ordergate.Positions, ordergate.Balances])
        await self.event(client, ordergate.Reconnected)
        self.assertTrue((await self.event(client, ordergate.Balances)).balances)

    async def test_closing_inside_a_loop_ends_it_after_the_events_that_had_arrived(self):
        client = await self.connect()
        order = await client.place(**BUY, price=2400)
        while (await client.orders())[0].state != "open":
            pass
        events = []
        async for event in client:
            events.append(event)
            await client.close()
        self.assertEqual((events[-1].client_order_id, events[-1].state), (order, "open"))
        with self.assertRaisesRegex(ordergate.Disconnected, "closed"):
            await client.orders()

    async def test_closing_from_another_task_ends_a_loop_that_waits(self):
        client = await self.connect()
        await self.event(client, ordergate.Account)

        async def read():
            return [event async for event in client]

        readers = asyncio.gather(read(), read())
        await asyncio.sleep(0)
        await client.close()
        self.assertEqual(await asyncio.wait_for(readers, 30), [[], []])

    async def test_a_lost_gateway_does_not_end_a_loop_quietly(self):
        client = await self.connect(reconnect_for=0)
        self.kill()
        with self.assertRaisesRegex(ordergate.Disconnected, "cannot reach"):
            async for _ in client:
                pass
