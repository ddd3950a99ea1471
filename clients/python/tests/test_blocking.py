"""The blocking client, in this process and in scripts of their own."""

import asyncio
import gc
import inspect
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import ordergate
from harness import BUY, PATIENCE, BlockingCase


def client_threads():
    return [thread for thread in threading.enumerate() if thread.name == "ordergate"]


class Blocking(BlockingCase):
    def setUp(self):
        self.launch("rails")

    def idle_client(self, **options):
        client = self.connect(**options)
        self.event(client, ordergate.Account)
        return client

    def rest(self, client):
        order = client.place(**BUY, price=2400)
        return self.event(client, ordergate.Order, client_order_id=order, state="open")

    def in_thread(self, work, *args):
        pool = ThreadPoolExecutor()
        self.addCleanup(pool.shutdown, wait=False)
        return pool.submit(work, *args)

    def until_waiting(self, client):
        self.until(lambda: client._background._waiting)

    def interrupt(self, client, call):
        """Presses Ctrl-C once the call waits."""

        def press():
            self.until_waiting(client)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

        # A process that was started in the background ignores the signal.
        self.addCleanup(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.default_int_handler))
        with self.assertRaises(KeyboardInterrupt):
            self.in_thread(press)
            call()

    def test_it_has_the_requests_of_the_asyncio_client(self):
        def arguments(kind):
            methods = inspect.getmembers(kind, inspect.isfunction)
            return {name: inspect.signature(method).parameters for name, method in methods if name[0] != "_"}

        self.assertEqual(arguments(ordergate.BlockingClient), {**arguments(ordergate.Client), "next_event": mock.ANY})
        connects = ordergate.connect, ordergate.connect_blocking
        self.assertEqual(*(inspect.signature(connect).parameters for connect in connects))

    def test_it_trades_while_a_loop_runs_in_the_same_thread(self):
        async def cell():
            client = self.connect()
            order = self.rest(client)
            self.assertEqual((client.orders(), client.last_seq), ([order], order.seq))
            with self.assertRaisesRegex(ordergate.Refused, "tick"):
                client.place(**BUY, price="2400.001")
            with self.assertRaises(TypeError):
                client.place("main")
            return client.cancel_all("main")

        self.assertEqual(asyncio.run(cell()), 1)

    def test_reading_times_out(self):
        client, started = self.idle_client(), time.monotonic()
        self.assertEqual((client.next_event(0), client.next_event(timeout=0.05)), (None, None))
        self.assertGreaterEqual(time.monotonic() - started, 0.05)
        client.place(**BUY, price=2400)
        self.assertIsInstance(self.until(lambda: client.next_event(0)), ordergate.Order)

    def test_a_book_follows_the_events_that_are_read(self):
        client = self.connect()
        book = client.book("main", "ETH-USDT")
        self.assertTrue(book.stale)
        self.event(client, ordergate.BookUpdate, stale=False)
        self.assertLess(book.bids[0][0], book.asks[0][0])

    def test_the_heartbeat_goes_on_while_the_caller_is_idle(self):
        client = self.connect(heartbeat=0.6)
        order = self.rest(client)
        uptime = self.ask("status")["uptime_ms"]
        self.until(lambda: self.ask("status")["uptime_ms"] > uptime + 1500)
        self.assertEqual((client.orders(), client.next_event(0)), ([order], None))

    def test_it_reconnects_while_the_caller_is_idle(self):
        client = self.connect()
        order = self.rest(client)
        self.kill()
        self.start()
        self.until(lambda: self.ask("status")["strategies"].get("test", {}).get("connected"))
        self.event(client, ordergate.Reconnected)
        self.assertEqual([order.client_order_id for order in client.orders()], [order.client_order_id])

    def test_unread_events_are_bounded(self):
        self.enterContext(mock.patch("ordergate._connection._MAX_UNREAD", 2))
        client = self.connect()
        client.place(**BUY, price=2400)
        self.until_gone("test")
        self.assertEqual([type(next(client)), type(next(client))], [ordergate.Account, ordergate.Order])
        with self.assertRaisesRegex(ordergate.Disconnected, "unread"):
            next(client)

    def test_ctrl_c_in_a_read_loses_no_event(self):
        client = self.idle_client()
        self.interrupt(client, client.next_event)
        order = client.place(**BUY, price=2400)
        event = client.next_event(PATIENCE)
        self.assertEqual((event.client_order_id, event.state), (order, "sent"))

    def test_ctrl_c_in_a_request_leaves_the_client_usable(self):
        client = self.idle_client()
        self.daemon.send_signal(signal.SIGSTOP)
        self.interrupt(client, lambda: client.markets("main"))
        self.daemon.send_signal(signal.SIGCONT)
        order = self.rest(client)
        self.assertEqual(client.orders(), [order])

    def test_closing_from_another_thread_ends_iteration(self):
        client = self.idle_client()
        events = self.in_thread(list, client)
        self.until_waiting(client)
        client.close()
        self.assertEqual((events.result(PATIENCE), list(client), client_threads()), ([], [], []))
        self.assertRaisesRegex(ordergate.Disconnected, "closed", client.orders)
        self.assertRaisesRegex(ordergate.Disconnected, "closed", client.next_event)

    def test_closing_fails_a_request_that_waits(self):
        client = self.idle_client()
        self.daemon.send_signal(signal.SIGSTOP)
        orders = self.in_thread(client.orders)
        self.until_waiting(client)
        client.close()
        self.assertIsInstance(orders.exception(PATIENCE), ordergate.Disconnected)

    def test_a_failed_connect_leaves_no_thread(self):
        self.assertRaises(ordergate.Disconnected, ordergate.connect_blocking, self.folder / "missing.sock")
        self.assertRaises(ordergate.Refused, ordergate.connect_blocking, self.socket, "not a name")
        self.assertEqual(client_threads(), [])

    def test_a_client_that_is_dropped_closes(self):
        client = ordergate.connect_blocking(self.socket, "test")
        self.rest(client)
        del client
        gc.collect()
        self.until(lambda: not client_threads() and not self.stats()["open"])
        self.assertEqual(self.stats()["accepted"], 1)

    def test_a_script_that_never_closes_exits_and_its_orders_go_unless_it_opts_out(self):
        for strategy, options in ("keeps", "cancel_on_disconnect=False"), ("default", ""):
            script = f"""
import ordergate
client = ordergate.connect_blocking("ordergate.sock", "{strategy}", heartbeat=5, {options})
client.place("main", "ETH-USDT", "buy", qty=1, price=2400)
next(event for event in client if isinstance(event, ordergate.Order) and event.state == "open")
"""
            self.output(self.python("-c", script))
            self.until_gone(strategy)
        self.until(lambda: len(self.ask("orders")["orders"]) < 2)
        left = [(order["strategy"], order["state"]) for order in self.ask("orders")["orders"]]
        self.assertEqual(left, [("keeps", "open")])
