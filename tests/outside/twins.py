"""One bot twice: directly on a simulator, and through a gateway on a second. Each call is made by both."""

import time

from allowances import ALLOWANCES
from comparison import Comparison
from gateway import Gateway
from raw_bot import Call, RawBot
from simulator import Simulator

TOPICS = ("order", "execution", "execution.fast", "position", "wallet", "greeks")
# After a difference in one of these, the two accounts are no longer in the same state.
DECISIVE = {"retCode", "code", "row", "rows", "orderId", "orderStatus", "qty", "size", "triggerPrice"}


class Parted(Exception):
    """The two accounts have taken different courses, so further calls would show nothing new."""


class Findings:
    def __init__(self):
        self.calls, self.allowed, self.faults = 0, set(), {}

    def patience(self):
        """The seconds for which a read may lag. Once the test has failed, it only lists what else is wrong."""
        return 1 if self.faults else 15


class Twins:
    def __init__(self, test, markets, findings):
        self.simulators = [Simulator(test, "bybit", "--still", "--limit", "200") for _ in range(2)]
        self.gateway = Gateway(test, self.simulators[1], markets=markets)
        self.direct, self.through = RawBot(self.simulators[0].login), RawBot(self.gateway.login())
        self.findings, self.ids, self.unowned = findings, {}, set()
        for topic in TOPICS:
            self.begin("subscribe")
            self.write(Call("TOPIC", topic, {}))

    def close(self):
        self.direct.close()
        self.through.close()
        for process in (self.gateway.process, *(simulator.process for simulator in self.simulators)):
            process.kill()

    def begin(self, move, label=""):
        self.move, self.label, self.story = move, label, []

    def write(self, call):
        """Returns Bybit's own answer."""
        self.story.append(str(call))
        direct, through = self._ask(call)
        if call.path == "order/cancel-all" and direct["retCode"] == through["retCode"] == 0:
            # Bybit lists them in any order.
            direct["result"]["list"].sort(key=lambda row: self._translate(row)["orderId"])
            through["result"]["list"].sort(key=lambda row: row["orderId"])
        self._judge(call, Comparison(self.ids, direct, through))
        return direct

    def read(self, call):
        self._await_same(call, lambda: self._ask(call))

    def switch(self, name, **params):
        """Something happens at both venues."""
        self.story.append(f"/sim/{name} {params}")
        for simulator in self.simulators:
            simulator.switch(name, **params)

    def place_by_hand(self, **params):
        """Returns the order's id."""
        self.switch("order", **params)
        direct, through = (simulator.orders()[-1]["orderId"] for simulator in self.simulators)
        self.ids["order", direct] = through
        self.unowned.add(direct)
        return direct

    def compare_topics(self):
        """Once they are the same, the gateway has heard of all that has happened."""
        views = {
            "order": lambda bot: bot.latest("order", "orderId"),
            "execution": lambda bot: bot.pushed["execution"],
            "execution.fast": lambda bot: bot.pushed["execution.fast"],
            "position": lambda bot: bot.latest("position", "symbol", "positionIdx"),
            "wallet": balances,
            "greeks": lambda bot: bot.latest("greeks", "baseCoin"),
        }
        for topic, view in views.items():
            if topic in self.through.topics:
                self._await_same(Call("TOPIC", topic, {}), lambda view=view: self._pushed(view))

    def _pushed(self, view):
        self.direct.catch_up()
        self.through.catch_up()
        return {"data": view(self.direct)}, {"data": view(self.through)}

    def _ask(self, call):
        return self.direct.send(call), self.through.send(call._replace(params=self._translate(call.params)))

    def _translate(self, params):
        if "request" in params:
            return {**params, "request": [self._translate(item) for item in params["request"]]}
        if known := self.ids.get(("order", params.get("orderId"))):
            return {**params, "orderId": known}
        return params

    def _await_same(self, call, ask):
        """Bybit's lists and topics lag behind its answers too, so the gateway's have some time."""
        deadline = time.monotonic() + self.findings.patience()
        while True:
            comparison = Comparison(self.ids, *ask())
            faults = (each for each in comparison.differences if not self._allowance(call, each))
            if all(self._kind(call, fault) in self.findings.faults for fault in faults) or time.monotonic() > deadline:
                return self._judge(call, comparison)
            time.sleep(0.01)

    def _allowance(self, call, difference):
        return next((name for name, allows in ALLOWANCES.items() if allows(self, call, difference)), None)

    def _kind(self, call, difference):
        """Each kind of fault is told once."""
        return call.path, difference.field, self.move if difference.field in DECISIVE else ""

    def _judge(self, call, comparison):
        self.ids, has_parted = comparison.ids, False
        self.findings.calls += call.way != "TOPIC"
        for difference in comparison.differences:
            if name := self._allowance(call, difference):
                self.findings.allowed.add(name)
                has_parted |= difference.field in DECISIVE - {"row"} and call.way != "GET"
                continue
            story = "".join(f"\n    {step}" for step in self.story if step != str(call))
            told = f"{self.move} ({self.label}):{story}\n  {call}\n  {difference}"
            self.findings.faults.setdefault(self._kind(call, difference), told)
            has_parted |= difference.field in DECISIVE
        if has_parted:
            raise Parted


def balances(bot):
    """The rest of a wallet's row depends on the prices at the moment of the push."""
    coins = (coin for row in bot.pushed["wallet"][-1:] for coin in row["coin"])
    return [{name: coin[name] for name in ("coin", "walletBalance", "locked")} for coin in coins]
