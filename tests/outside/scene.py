"""What a move works with: one market, one side of it, and words for the calls that a bot makes there."""

from decimal import Decimal
from typing import NamedTuple

from raw_bot import Call


class Market(NamedTuple):
    price: int
    # About a thousandth of the price, and a size that is far from every limit.
    step: int
    unit: str


FUTURES = {
    "linear:ETHUSDT": Market(2500, 2, "0.1"),
    "linear:BTCUSDT": Market(60_000, 50, "0.01"),
    "inverse:BTCUSD": Market(60_000, 50, "1"),
}
SPOT = {"spot:ETHUSDT": Market(2500, 2, "0.1"), "spot:BTCUSDT": Market(60_000, 50, "0.01")}
MARKETS = FUTURES | SPOT
OPTIONS = {"option:ETH-25DEC37-3000-C": Market(100, 1, "0.1")}
LISTED = MARKETS | OPTIONS


def text(number):
    return f"{Decimal(number).normalize():f}"


class Scene:
    """`way` is 1 if the bot is or goes long, and -1 if short. Prices are counted in steps in its favour."""

    def __init__(self, twins, random, prices, market, hedged):
        self.twins, self.random, self.prices, self.market = twins, random, prices, market
        self.category, self.symbol = market.split(":")
        self.where = {"category": self.category, "symbol": self.symbol}
        self.is_spot, self.hedged = self.category == "spot", hedged and self.category == "linear"
        self.face(random.choice((1, -1)))
        if not self.hedged and self.position().get("side"):
            self.face(1 if self.position()["side"] == "Buy" else -1)

    def face(self, way):
        self.way = way
        self.entering, self.closing = ("Buy", "Sell")[::way]
        self.index = {1: 1, -1: 2}[way] if self.hedged else 0
        self.leg = {"positionIdx": self.index} if self.market in FUTURES else {}

    def price(self, steps):
        """Half a step more, so that the market never stops at an order, where the bot's next one would meet it."""
        return text(self._away(steps + Decimal("0.5")))

    def _away(self, steps):
        return self.prices[self.market] + self.way * steps * LISTED[self.market].step

    def ahead(self):
        return self.price(self.random.randint(3, 25))

    def behind(self):
        return self.price(-self.random.randint(3, 25))

    def qty(self, units=None):
        return text(Decimal(LISTED[self.market].unit) * (units or self.random.randint(2, 9)))

    def link_id(self):
        return f"bot-{self.random.getrandbits(48):x}"

    def position(self):
        rows = self.twins.direct.latest("position", "symbol", "positionIdx")
        return next((row for row in rows if self._is_here(row)), {})

    def held(self):
        return Decimal(self.position().get("size", 0))

    def open_orders(self):
        rows = self.twins.direct.latest("order", "orderId")
        is_open = ("New", "PartiallyFilled", "Untriggered")
        return [row for row in rows if self._is_here(row) and row["orderStatus"] in is_open]

    def _is_here(self, row):
        return (row["category"], row["symbol"], row["positionIdx"]) == (self.category, self.symbol, self.index)

    def entry(self, **terms):
        """The terms of an order that rests, unless these say otherwise. `None` leaves a member out."""
        usual = {"symbol": self.symbol, "side": self.entering, "orderType": "Limit", "qty": self.qty(), **self.leg}
        usual |= {"price": self.behind(), "orderLinkId": self.random.choice((None, self.link_id()))}
        if terms.get("orderType") == "Market":
            usual |= {"price": None, "marketUnit": "baseCoin" if self.is_spot else None}
        return {name: value for name, value in (usual | terms).items() if value is not None}

    def create(self, **terms):
        """Returns the ids, if it is taken."""
        return self.order("create", **self.entry(**terms))

    def close(self, **terms):
        return self.create(**{"side": self.closing, "orderType": "Market", "reduceOnly": True, **terms})

    def trigger(self, steps):
        rises = self.way * steps > 0
        return {"triggerPrice": self.price(steps), "triggerDirection": 1 if rises else 2}

    def name(self, ids):
        """An order by either of its ids."""
        key = self.random.choice([key for key in ("orderId", "orderLinkId") if ids.get(key)])
        return {"symbol": self.symbol, key: ids[key]}

    def order(self, verb, **params):
        way = self.random.choice(("POST", "POST", "SOCKET"))
        answer = self.twins.write(Call(way, f"order/{verb}", {"category": self.category, **params}))
        self.settle()
        return answer["data" if way == "SOCKET" else "result"]

    def rush(self, **terms):
        """Enters at market, and does not wait to hear of the fill."""
        self.twins.write(Call("SOCKET", "order/create", {**self.where, **self.entry(orderType="Market", **terms)}))

    def post(self, path, **params):
        self.twins.write(Call("POST", path, params))
        self.settle()

    def trading_stop(self, **terms):
        self.post("position/trading-stop", **{**self.where, **self.leg, "tpslMode": "Full", **terms})

    def cancel_all(self, **params):
        self.post("order/cancel-all", **{**self.where, **params})

    def get(self, path, **params):
        self.twins.read(Call("GET", path, params))

    def pages(self, path, **params):
        self.twins.read(Call("PAGES", path, params))

    def switch(self, name, **params):
        self.twins.switch(name, market=self.market, **params)
        self.settle()

    def move_price(self, steps):
        self.prices[self.market] = self._away(steps)
        self.switch("price", to=self.prices[self.market])

    def hold(self):
        """Makes sure of a position of at least two units."""
        if self.held() < Decimal(self.qty(2)):
            self.create(orderType="Market")

    def flatten(self):
        if self.open_orders():
            self.cancel_all()
        if self.held():
            self.close(qty=text(self.held()))

    def settle(self):
        self.twins.compare_topics()

    def review(self):
        """What a bot reads in each of its loops."""
        self.get("order/realtime", **self.where, limit=50)
        if not self.is_spot:
            self.get("position/list", **self.where)
