"""Real lines, and this package's classes, against docs/protocol.schema.json."""

import dataclasses
import inspect
import json
import re
import socket
import typing
from decimal import Decimal

import jsonschema
import ordergate
from harness import FUTURE, PATIENCE, ROOT, Case

SCHEMA = json.loads((ROOT / "docs/protocol.schema.json").read_text())
VALIDATOR = jsonschema.Draft202012Validator(SCHEMA)


class Schema(Case):
    def open_socket(self, venue):
        self.launch(venue)
        connection = self.enterContext(socket.socket(socket.AF_UNIX))
        connection.settimeout(PATIENCE)
        connection.connect(str(self.socket))
        self.lines = self.enterContext(connection.makefile("r"))
        self.send = connection.sendall

    def exchange(self, requests, *wanted):
        """Checks each line until every reply has come, and each wanted word as an event's name or an order's field."""
        for request in requests:
            VALIDATOR.validate(request)
            self.send(json.dumps(request).encode() + b"\n")
        missing = {*wanted, *(request["id"] for request in requests)}
        while missing:
            message = json.loads(self.lines.readline())
            VALIDATOR.validate(message)
            self.assertTrue(message.get("ok", True), message)
            missing -= {message.get("id") or message["event"], *(message if message.get("event") == "order" else ())}

    def test_the_documented_lines_fit_and_work(self):
        lines = re.findall(r'^\{"(?:id|event)".*', (ROOT / "docs/protocol.md").read_text(), re.M)
        documented = [json.loads(line) for line in lines]
        for message in documented:
            VALIDATOR.validate(message)
        self.open_socket("rails")
        self.exchange([message for message in documented if "op" in message], "order", "account", "book", "budget")
        self.assertFalse(VALIDATOR.is_valid({"op": "place", "account": "main"}))

    def check_venue(self, venue, market, channels, entry_options, order_fields):
        self.open_socket(venue)
        self.exchange([{"id": 1, "op": "hello", "strategy": "test"}])
        order = {"op": "place", "account": "main", "market": market, "qty": "1"}
        entry = {**order, "id": 2, "client_order_id": "entry", "side": "buy", "price": "2510", **entry_options}
        self.exchange([entry], "fill", "avg_price", *order_fields)
        state = ["markets", "positions", "balances"]
        self.exchange([{"id": op + "?", "op": op, "account": "main"} for op in state])
        for channel in state + channels:
            scope = {"market": market} if channel in channels else {}
            self.exchange([{"id": 3, "op": "subscribe", "account": "main", "channel": channel, **scope}], channel)

    def test_lines_from_rails_fit(self):
        self.check_venue("rails", "ETH-USDT", ["bbo", "mark"], {}, [])

    def test_lines_from_bullish_fit(self):
        self.check_venue("bullish", "ETHUSDC", ["bbo"], {}, [])

    def test_lines_from_bybit_fit(self):
        fields = ["parent", "protective", "trigger_price"]
        self.check_venue("bybit", FUTURE, ["bbo", "mark"], {"stop_loss": "2400"}, fields)
        self.switch("price", market=FUTURE, to=2390)
        self.exchange([], "triggered")

    def test_the_client_has_every_field_and_amounts_are_decimals(self):
        for method, name in (ordergate.Client.place, "Place"), (ordergate.Client.amend, "Amend"):
            self.assertEqual({*inspect.signature(method).parameters}, {"self", *SCHEMA["$defs"][name]["properties"]})
        events = ["Order", "Fill", "Account", "Trade", "Bbo", "Mark", "Markets", "Positions", "Balances"]
        for name in [*events, "MarketInfo", "PositionInfo", "Balance"]:
            with self.subTest(name):
                properties = SCHEMA["$defs"][name + "Event" * (name in events)]["properties"]
                ours = {
                    field.name: Decimal in (field.type, *typing.get_args(field.type))
                    for field in dataclasses.fields(getattr(ordergate, name))
                    if field.name != "warning"
                }
                self.assertEqual(ours, {field: "pattern" in rule for field, rule in properties.items()})
