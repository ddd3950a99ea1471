"""pybit's REST and streaming clients, against the simulator and through the gateway."""

import queue
import threading
import unittest

import loopback  # noqa: F401
from gateway import Gateway
from pybit import _websocket_trading, unified_trading
from simulator import Simulator

MARKET = {"category": "linear", "symbol": "ETHUSDT"}
ORDER = {**MARKET, "side": "Buy", "orderType": "Limit", "qty": "1", "price": "2400"}


class Pybit(unittest.TestCase):
    def login(self):
        return self.simulator.login

    def setUp(self):
        self.simulator = Simulator(self, "bybit")
        address, key, secret = self.login()
        self.keys = {"testnet": False, "api_key": key, "api_secret": secret}
        unified_trading.PRIVATE_WSS = f"ws://{address}/v5/private"
        unified_trading.PUBLIC_WSS = f"ws://{address}/v5/public/{{CHANNEL_TYPE}}"
        _websocket_trading.TRADE_WSS = f"ws://{address}/v5/trade"
        self.sending = threading.Lock()
        self.subscribed = threading.Event()
        self.http = unified_trading.HTTP(**self.keys)
        self.http.endpoint = f"http://{address}"

    def socket(self, socket):
        """pybit notes a request after sending it, and on loopback the reply can be quicker: hold replies back."""
        deliver = socket.callback

        def deliver_later(message):
            with self.sending:
                pass
            deliver(message)
            if message.get("op") == "subscribe" and message["success"]:
                self.subscribed.set()

        socket.callback = deliver_later
        self.addCleanup(socket.exit)
        return socket

    def test_places_amends_cancels_and_streams(self):
        rows, acks = queue.Queue(), queue.Queue()
        private = self.socket(unified_trading.WebSocket("private", **self.keys))
        with self.sending:
            private.order_stream(lambda frame: rows.put(frame["data"][0]))
        self.assertTrue(self.subscribed.wait(20))
        trade = self.socket(unified_trading.WebSocketTrading(**self.keys))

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


class PybitThroughGateway(Pybit):
    def login(self):
        return Gateway(self, self.simulator).login()
