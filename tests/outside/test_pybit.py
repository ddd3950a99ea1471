import queue
import threading
import time
import unittest

from loopback import Simulator
from pybit import _websocket_trading, unified_trading

KEYS = {"testnet": False, "api_key": "demo", "api_secret": "demo"}
MARKET = {"category": "linear", "symbol": "ETHUSDT"}
ORDER = {**MARKET, "side": "Buy", "orderType": "Limit", "qty": "1", "price": "2400"}


class Pybit(unittest.TestCase):
    def setUp(self):
        self.simulator = Simulator(self, "bybit")
        address = self.simulator.address
        unified_trading.PRIVATE_WSS = f"ws://{address}/v5/private"
        unified_trading.PUBLIC_WSS = f"ws://{address}/v5/public/{{CHANNEL_TYPE}}"
        _websocket_trading.TRADE_WSS = f"ws://{address}/v5/trade"
        self.sending = threading.Lock()
        self.http = unified_trading.HTTP(**KEYS)
        self.http.endpoint = f"http://{address}"

    def socket(self, socket):
        """pybit notes a request after sending it, and on loopback the reply can be quicker: hold replies back."""
        deliver = socket.callback

        def deliver_later(message):
            with self.sending:
                pass
            deliver(message)

        socket.callback = deliver_later
        self.addCleanup(socket.exit)
        return socket

    def test_places_amends_cancels_and_streams(self):
        rows, acks = queue.Queue(), queue.Queue()
        private = self.socket(unified_trading.WebSocket("private", **KEYS))
        with self.sending:
            private.order_stream(lambda frame: rows.put(frame["data"][0]))
        deadline = time.monotonic() + 20
        while "subscribes" not in self.simulator.stats() and time.monotonic() < deadline:
            time.sleep(0.01)
        trade = self.socket(unified_trading.WebSocketTrading(**KEYS))

        def by_socket(call):
            def send(**params):
                with self.sending:
                    call(acks.put, **params)
                return {"result": acks.get(timeout=20)["data"]}

            return send

        over_rest = (self.http.place_order, self.http.amend_order, self.http.cancel_order)
        over_socket = map(by_socket, (trade.place_order, trade.amend_order, trade.cancel_order))
        for place, amend, cancel in (over_rest, over_socket):
            order = place(**ORDER)["result"]["orderId"]
            amend(**MARKET, orderId=order, price="2401")
            self.assertEqual(self.http.get_open_orders(**MARKET)["result"]["list"][0]["price"], "2401")
            cancel(**MARKET, orderId=order)
            seen = [(row["orderStatus"], row["price"]) for row in (rows.get(timeout=20) for _ in range(3))]
            self.assertEqual(seen, [("New", "2400"), ("New", "2401"), ("Cancelled", "2401")])
        self.assertEqual(self.simulator.stats()["violations"], 0)

    def test_keeps_a_book(self):
        books = queue.Queue()
        public = self.socket(unified_trading.WebSocket("linear", testnet=False))
        with self.sending:
            public.orderbook_stream(50, "ETHUSDT", books.put)
        for _ in range(4):
            book = books.get(timeout=20)["data"]
            self.assertEqual((len(book["b"]), len(book["a"])), (10, 10))
