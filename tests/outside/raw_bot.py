"""A Bybit client that changes nothing in what it sends or gets, and keeps well under the rate limits."""

import hmac
import http.client
import json
import time
from collections import defaultdict
from contextlib import ExitStack
from typing import NamedTuple

from websockets.sync.client import connect

WINDOW = "20000"
TIMEOUT = 20
# The seconds from one call's answer to the next call of its path, where the limit is under 50 a second.
PAUSES = {
    "account/fee-rate": 0.4,
    "account/set-margin-mode": 0.4,
    "account/transaction-log": 0.08,
    "asset/coin/query-info": 0.4,
    "position/set-leverage": 0.2,
    "position/switch-mode": 0.2,
    "position/trading-stop": 0.2,
    "user/query-api": 0.2,
}
USUAL_PAUSE = 0.04
# For the limit of the IP address.
PAUSE_OF_ALL = 0.012


class Call(NamedTuple):
    """`way` is GET, POST, SOCKET for the trade socket, PAGES for a GET of every page, or TOPIC."""

    way: str
    path: str
    params: dict

    def __str__(self):
        return f"{self.way} {self.path} {json.dumps(self.params)}"


def now_ms():
    return time.time_ns() // 1_000_000


def sign(login, text):
    return hmac.new(login.secret.encode(), text.encode(), "sha256").hexdigest()


def signed_headers(login, payload):
    stamp = str(now_ms())
    return {
        "X-BAPI-API-KEY": login.key,
        "X-BAPI-TIMESTAMP": stamp,
        "X-BAPI-RECV-WINDOW": WINDOW,
        "X-BAPI-SIGN": sign(login, f"{stamp}{login.key}{WINDOW}{payload}"),
    }


class RawBot:
    def __init__(self, login):
        self.login = login
        self.connections = ExitStack()
        self.http = http.client.HTTPConnection(login.address, timeout=TIMEOUT)
        self.answered = defaultdict(float)
        self.topics, self.pushed = set(), defaultdict(list)
        self.private, self.trade = self._open("private"), self._open("trade")

    def close(self):
        self.http.close()
        self.connections.close()

    def send(self, call):
        match call.way:
            case "PAGES":
                return self._pages(call)
            case "TOPIC":
                return self._subscribe(call.path)
            case "SOCKET":
                header = {"X-BAPI-TIMESTAMP": str(now_ms()), "X-BAPI-RECV-WINDOW": WINDOW}
                self.trade.send(
                    json.dumps({"op": call.path.replace("/", "."), "header": header, "args": [call.params]})
                )
                return json.loads(self.trade.recv(TIMEOUT))
            case _:
                return self._rest(call)

    def catch_up(self):
        """Takes in all that the private socket was sent before now."""
        self._control({"op": "ping"})

    def latest(self, topic, *key):
        """The last row that was pushed for each key, in the order in which the keys first came."""
        return list({tuple(row[name] for name in key): row for row in self.pushed[topic]}.values())

    def _open(self, name):
        url = f"ws://{self.login.address}/v5/{name}"
        socket = self.connections.enter_context(connect(url, proxy=None, max_queue=None, close_timeout=0))
        expires = now_ms() + 60_000
        signature = sign(self.login, f"GET/realtime{expires}")
        socket.send(json.dumps({"op": "auth", "args": [self.login.key, expires, signature]}))
        answer = json.loads(socket.recv(TIMEOUT))
        assert answer.get("success") or answer.get("retCode") == 0, answer
        return socket

    def _subscribe(self, topic):
        if success := self._control({"op": "subscribe", "args": [topic]})["success"]:
            self.topics.add(topic)
        return {"success": success}

    def _control(self, request):
        self.private.send(json.dumps(request))
        while "topic" in (frame := json.loads(self.private.recv(TIMEOUT))):
            self.pushed[frame["topic"]] += frame["data"]
        return frame

    def _pages(self, call):
        """It stops as clients do: at an empty page or an empty cursor."""
        pages, params = [], call.params
        for _ in range(200):
            answer = self._rest(Call("GET", call.path, params))
            if answer["retCode"]:
                return answer
            rows, cursor = answer["result"]["list"], answer["result"]["nextPageCursor"]
            pages += [rows] if rows else []
            if not (rows and cursor):
                return {"retCode": 0, "sizes": [len(page) for page in pages], "list": sum(pages, [])}
            params = {**call.params, "cursor": cursor}
        raise AssertionError(f"{call} has no last page")

    def _rest(self, call):
        due = max(
            self.answered[call.path] + PAUSES.get(call.path, USUAL_PAUSE),
            max(self.answered.values()) + PAUSE_OF_ALL,
        )
        time.sleep(max(0, due - time.monotonic()))
        if call.way == "GET":
            query = "&".join(f"{name}={value}" for name, value in call.params.items())
            self.http.request("GET", f"/v5/{call.path}?{query}", headers=signed_headers(self.login, query))
        else:
            body = json.dumps(call.params)
            headers = {"Content-Type": "application/json", **signed_headers(self.login, body)}
            self.http.request("POST", f"/v5/{call.path}", body, headers)
        answer = json.load(self.http.getresponse())
        self.answered[call.path] = time.monotonic()
        return answer
