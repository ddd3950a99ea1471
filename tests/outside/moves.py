"""What bots do, and what happens to them. Each move is a few calls in the market of its scene."""

from decimal import Decimal

from raw_bot import now_ms
from scene import FUTURES, MARKETS, OPTIONS, SPOT, text
from waiting import until

MOVES = []
NO_SUCH_ORDER = "5f0c0000000fffff"
HOUR = 3_600_000


def move(markets):
    def register(function):
        MOVES.append((function, list(markets)))
        return function

    return register


def variants(markets, cases):
    """A move for each case, so that one that fails does not hide the others."""

    def register(function):
        for name, case in cases.items():

            def variant(s, case=case):
                function(s, case)

            variant.__name__ = f"{function.__name__}: {name}"
            move(markets)(variant)

    return register


# Orders


@move(MARKETS)
def rest_and_fill(s):
    ids = s.create(price=s.price(-2), timeInForce=s.random.choice(("GTC", "PostOnly", None)))
    s.move_price(-3)
    for path in ("order/realtime", "order/history", "execution/list"):
        s.get(path, category=s.category, **s.name(ids))


@move(MARKETS)
def take(s):
    s.create(orderType="Market")
    s.create(price=s.price(2), timeInForce=s.random.choice(("GTC", "IOC", "FOK")))


@move(MARKETS)
def end_at_once(s):
    s.create(timeInForce=s.random.choice(("IOC", "FOK")))
    ids = s.create(price=s.price(2), timeInForce="PostOnly")
    s.get("order/history", category=s.category, **s.name(ids))


@move(["linear:ETHUSDT", "spot:ETHUSDT"])
def fill_in_part(s):
    """The book's first level holds 100."""
    price = text(s.prices[s.market] + s.way * Decimal("0.05"))
    ids = s.create(price=price, qty="101")
    s.order("amend", **s.name(ids), qty="99")
    s.order("amend", **s.name(ids), qty="102")
    s.order("cancel", **s.name(ids))
    s.create(orderType="Market", side=s.closing, qty="100")


@variants(MARKETS, {"GoodTillCancel": "GoodTillCancel", "Limit": "Limit"})
def spell_time_in_force(s, word):
    s.create(timeInForce=word)


@move(FUTURES)
def send_unset_fields(s):
    s.create(takeProfit="0", stopLoss="", triggerPrice="", reduceOnly=False, closeOnTrigger=False)


@move(MARKETS)
def choose_self_trade_prevention(s):
    s.create(smpType=s.random.choice(("CancelMaker", "CancelTaker", "CancelBoth")))


@variants(SPOT, {"buy": ("Buy", None), "buy, said so": ("Buy", "quoteCoin"), "sell": ("Sell", "quoteCoin")})
def size_in_the_quote_coin(s, case):
    side, unit = case
    s.create(orderType="Market", side=side, marketUnit=unit, qty=str(s.random.randint(100, 900)))


@move(FUTURES)
def enter_on_a_trigger(s):
    ids = s.create(orderType="Market", **s.trigger(4), triggerBy=s.random.choice(("MarkPrice", "LastPrice", None)))
    s.order("amend", **s.name(ids), triggerPrice=s.price(3))
    s.create(price=s.price(-9), **s.trigger(2))
    s.move_price(5)


@variants(SPOT, {"StopOrder": "StopOrder", "tpslOrder": "tpslOrder"})
def stop_on_spot(s, kind):
    s.face(1)
    s.create(orderType="Market", qty=s.qty(9))
    stop = {"side": "Sell", "orderType": "Market", "qty": s.qty(2), "orderFilter": kind}
    first = s.create(**stop, triggerPrice=s.price(-9))
    s.create(**stop, triggerPrice=s.price(-2))
    s.get("order/realtime", **s.where, orderFilter=kind)
    s.order("cancel", **s.name(first), orderFilter=kind)
    s.move_price(-3)


@move(FUTURES)
def reduce(s):
    s.hold()
    s.close(qty=s.qty(1))
    s.close(orderType="Limit", price=s.price(2), qty=s.qty(1))
    s.move_price(3)


@move(FUTURES)
def reduce_by_more_than_is_held(s):
    s.hold()
    s.close(qty=text(s.held() * 2))


@move(FUTURES)
def close_under_resting_exits(s):
    s.hold()
    s.close(orderType="Limit", price=s.ahead(), qty=text(s.held()))
    s.close(qty=s.qty(1))
    s.close(qty=text(s.held()))


@move(FUTURES)
def turn_around(s):
    s.hold()
    s.create(orderType="Market", side=s.closing, qty=text(s.held() * 2))


@move(FUTURES)
def stop_out(s):
    s.hold()
    ids = s.close(qty=text(s.held()), **s.trigger(-6), closeOnTrigger=s.random.choice((True, None)))
    s.order("amend", **s.name(ids), triggerPrice=s.price(-2))
    s.move_price(-3)


@variants(FUTURES, {"in part": False, "whole": True})
def close_under_a_stop(s, is_whole):
    s.flatten()
    s.hold()
    s.close(qty=text(s.held()), **s.trigger(-20))
    s.close(qty=text(s.held()) if is_whole else s.qty(1))
    until(s.settle, "the gateway to trim the stop, which parts the twins")


@variants(FUTURES, {"held": True, "flat": False})
def close_with_a_qty_of_zero(s, is_held):
    s.hold() if is_held else s.flatten()
    s.close(qty="0", closeOnTrigger=True)


@move(FUTURES)
def reduce_nothing(s):
    s.flatten()
    s.close()
    s.close(orderType="Limit", price=s.ahead())


@move(FUTURES)
def stop_nothing(s):
    s.flatten()
    s.close(**s.trigger(-5))


@variants(
    FUTURES,
    {
        "a close": lambda s: s.close(qty=s.qty(2)),
        "a qty of zero": lambda s: s.close(qty="0", closeOnTrigger=True),
        "a take-profit order": lambda s: s.close(orderType="Limit", price=s.ahead(), qty=s.qty(2)),
        "a stop-loss": lambda s: s.trading_stop(stopLoss=s.behind()),
        "a trailing stop": lambda s: s.trading_stop(trailingStop="500"),
    },
)
def follow_an_entry_at_once(s, follow):
    s.flatten()
    s.rush(qty=s.qty(2))
    follow(s)


@move(OPTIONS)
def trade_an_option(s):
    s.face(1)
    ids = s.create(orderLinkId=s.link_id())
    s.order("amend", **s.name(ids), price=s.price(2))
    s.order("cancel", **s.name(s.create(orderLinkId=s.link_id())))
    s.get("execution/list", category="option", baseCoin="ETH")


BROKEN_RULES = {
    "price off the tick": lambda s: {"price": s.behind() + ".0001"},
    "qty off the step": lambda s: {"qty": "1.00000001"},
    "qty too large": lambda s: {"qty": "6000"},
    "market qty too large": lambda s: {"orderType": "Market", "qty": "1001"},
    "qty of zero": lambda s: {"qty": "0"},
    "negative price": lambda s: {"price": "-1"},
    "no price": lambda s: {"price": None},
    "price beyond the band": lambda s: {"price": s.price(30)},
    "unknown side": lambda s: {"side": "Hold"},
    "unknown order type": lambda s: {"orderType": "Iceberg"},
    "unknown symbol": lambda s: {"symbol": "NOPEUSDT"},
    "long link id": lambda s: {"orderLinkId": "x" * 37},
}


@variants(FUTURES, BROKEN_RULES)
def break_a_futures_rule(s, terms):
    s.create(**terms(s))


@variants(SPOT, BROKEN_RULES)
def break_a_spot_rule(s, terms):
    s.create(**terms(s))


@variants(
    ["linear:ETHUSDT"],
    {
        "value too small": lambda s: {"side": "Buy", "price": "100", "qty": "0.01", "positionIdx": int(s.hedged)},
        "wrong position index": lambda s: {"positionIdx": 0 if s.hedged else 1},
        "trigger passed": lambda s: {**s.trigger(5), "triggerPrice": s.price(-5)},
        "stop-loss on the wrong side": lambda s: {"stopLoss": s.price(30), "tpslMode": "Partial"},
    },
)
def break_a_linear_rule(s, terms):
    s.create(**terms(s))


@variants(
    ["spot:BTCUSDT"],
    {"value too small": {"qty": "0.00001"}, "no funds": {"side": "Buy", "qty": "4000", "price": "50000"}},
)
def break_a_rule_of_funds(s, terms):
    s.create(**terms)


@move(MARKETS)
def repeat_a_link_id(s):
    ids = s.create(orderLinkId=s.link_id())
    s.create(orderLinkId=ids["orderLinkId"])
    s.order("cancel", **s.name(ids))
    s.create(orderLinkId=ids["orderLinkId"])


@move(MARKETS)
def use_a_link_id_of_the_gateways(s):
    s.create(orderLinkId="og0123abcd-1")


@move(["linear:ETHUSDT"])
def peg_to_the_book(s):
    s.create(bboSideType="Queue", bboLevel="1")


# Amends and cancels


@move(MARKETS)
def amend(s):
    ids = s.create(price=s.price(-4), qty=s.qty(2))
    s.order("amend", **s.name(ids), price=s.price(-5))
    s.order("amend", **s.name(ids), qty=s.qty(3))
    s.order("amend", **s.name(ids), price=s.price(s.random.choice((-6, 2))), qty=s.qty(1))


@variants(
    MARKETS,
    {
        "nothing": lambda s: {},
        "the same price": lambda s: {"price": s.price(-4)},
        "price off the tick": lambda s: {"price": s.behind() + ".0001"},
        "qty off the step": lambda s: {"qty": "1.00000001"},
        "a trigger": lambda s: {"triggerPrice": s.ahead()},
    },
)
def amend_badly(s, terms):
    s.order("amend", **s.name(s.create(price=s.price(-4))), **terms(s))


@move(MARKETS)
def cancel_twice(s):
    name = s.name(s.create())
    s.order("cancel", **name)
    s.order("cancel", **name)
    s.order("amend", **name, price=s.behind())


@move(MARKETS)
def name_no_order(s):
    for name in ({"orderId": NO_SUCH_ORDER}, {"orderLinkId": "never-used"}):
        s.order("cancel", symbol=s.symbol, **name)
        s.order("amend", symbol=s.symbol, **name, price=s.behind())
        s.get(s.random.choice(("order/realtime", "order/history", "execution/list")), **s.where, **name)


@move(MARKETS)
def batch(s):
    rows = s.order("create-batch", request=[s.entry(price=s.price(-4 - index)) for index in range(3)])["list"]
    s.order("amend-batch", request=[{**s.name(row), "price": s.price(-9)} for row in rows[:2]])
    s.order("cancel-batch", request=[s.name(row) for row in rows[1:]])


@move(MARKETS)
def batch_with_bad_items(s):
    good = s.entry(orderLinkId=s.link_id())
    s.order("create-batch", request=[s.entry(qty="1.00000001"), good, good])
    s.order("cancel-batch", request=[{"symbol": s.symbol, "orderId": NO_SUCH_ORDER}, s.name(good)])


@move(MARKETS)
def batch_of_a_bad_size(s):
    s.order("create-batch", request=[s.entry() for _ in range(s.random.choice((0, 21)))])


@variants(
    MARKETS,
    {
        "symbol": lambda s: {"symbol": s.symbol},
        "base coin": lambda s: {"baseCoin": s.symbol[:3]},
        "settle coin": lambda s: {} if s.is_spot else {"settleCoin": "USDT" if s.category == "linear" else "BTC"},
        "plain orders": lambda s: {"symbol": s.symbol, "orderFilter": "Order"},
        "stops": lambda s: {"symbol": s.symbol, "orderFilter": "StopOrder"},
        "no filter": lambda s: {},
    },
)
def cancel_all(s, scope):
    s.create()
    s.create(orderType="Market", **s.trigger(20), orderFilter="StopOrder" if s.is_spot else None)
    s.post("order/cancel-all", category=s.category, **scope(s))
    s.review()
    # A later position could make a protective stop of it, which the gateway would trim.
    s.cancel_all(orderFilter="StopOrder")


# A position's stops


@variants(["linear:ETHUSDT", "linear:BTCUSDT"], {"partial": "Partial", "full": None})
def attach_stops(s, mode):
    s.flatten()
    s.create(orderType="Market", takeProfit=s.price(6), stopLoss=s.price(-6), tpslMode=mode, orderLinkId=s.link_id())
    s.review()
    s.move_price(s.random.choice((7, -7)))


@move(SPOT)
def attach_a_stop_on_spot(s):
    s.face(1)
    s.create(stopLoss=s.price(-30))


@move(FUTURES)
def attach_a_stop_with_a_limit_price(s):
    terms = {"takeProfit": s.price(30), "tpOrderType": "Limit", "tpLimitPrice": s.price(30), "tpslMode": "Partial"}
    s.create(**terms)


@move(FUTURES)
def amend_attached_stops(s):
    ids = s.create(price=s.price(-4), stopLoss=s.price(-9), tpslMode="Partial")
    s.order("amend", **s.name(ids), stopLoss=s.price(-8))
    s.order("cancel", **s.name(ids))


@variants(FUTURES, {"stop-loss": ("stopLoss", -1), "take-profit": ("takeProfit", 1)})
def set_move_and_meet(s, case):
    name, way = case
    s.flatten()
    s.hold()
    s.trading_stop(**{name: s.price(way * 9)})
    s.review()
    s.trading_stop(**{name: s.price(way * 4)})
    s.trading_stop(**{name: s.price(way * 4)})
    s.move_price(way * 5)
    s.get("order/history", **s.where, limit=2)


@move(FUTURES)
def set_both_and_remove_them(s):
    s.hold()
    s.trading_stop(takeProfit=s.ahead(), stopLoss=s.behind(), slTriggerBy="MarkPrice")
    s.review()
    s.trading_stop(takeProfit="0")
    s.trading_stop(takeProfit="0", stopLoss="0")
    s.trading_stop(stopLoss="0")


@move(FUTURES)
def resize_under_a_stop_loss(s):
    s.flatten()
    s.hold()
    s.trading_stop(stopLoss=s.behind())
    s.create(orderType="Market")
    s.review()
    s.close(qty=s.qty(1))
    s.review()
    s.close(qty=text(s.held()))


@move(FUTURES)
def cancel_a_stop_loss_as_an_order(s):
    s.flatten()
    s.hold()
    s.trading_stop(stopLoss=s.behind())
    s.cancel_all(orderFilter="StopOrder", stopOrderType="Stop")
    s.order("cancel", **s.name(s.open_orders()[0]))


@move(FUTURES)
def change_a_stops_reference_price(s):
    s.hold()
    s.trading_stop(stopLoss=s.price(-9))
    s.trading_stop(stopLoss=s.price(-8), slTriggerBy="MarkPrice")


@move(FUTURES)
def set_many_partial_take_profits(s):
    s.flatten()
    s.create(orderType="Market", qty=s.qty(12))
    for step in range(11):
        s.trading_stop(tpslMode="Partial", takeProfit=s.price(10 + step), tpSize=s.qty(1))
    s.flatten()


@move(FUTURES)
def set_a_partial_stop_loss(s):
    s.flatten()
    s.hold()
    s.trading_stop(tpslMode="Partial", stopLoss=s.price(-3), slSize=s.qty(1))
    s.review()
    s.move_price(-4)


@variants(
    FUTURES,
    {
        "the wrong side": lambda s: {"stopLoss": s.ahead()},
        "off the tick": lambda s: {"takeProfit": s.ahead() + ".0001"},
        "nothing": lambda s: {},
    },
)
def set_a_stop_badly(s, terms):
    s.hold()
    s.trading_stop(**terms(s))


@variants(FUTURES, {"stop-loss": "stopLoss", "trailing": "trailingStop"})
def set_a_stop_while_flat(s, name):
    s.flatten()
    s.trading_stop(**{name: s.behind()})


@move(FUTURES)
def trail(s):
    s.flatten()
    s.hold()
    step = MARKETS[s.market].step
    s.trading_stop(trailingStop=str(9 * step))
    s.trading_stop(trailingStop=str(3 * step), **s.random.choice(({}, {"activePrice": s.price(2)})))
    s.review()
    s.move_price(5)
    s.move_price(-4)


@move(FUTURES)
def repeat_and_remove_a_trailing_stop(s):
    s.hold()
    for distance in ("500", "500", "0", "0"):
        s.trading_stop(trailingStop=distance)


# Settings


@move(FUTURES)
def set_leverage(s):
    leverage = str(s.random.randint(2, 20))
    for _ in range(2):
        s.post("position/set-leverage", **s.where, buyLeverage=leverage, sellLeverage=leverage)
    s.create(orderType="Market")


@variants(FUTURES, {"too high": "99", "zero": "0"})
def set_leverage_badly(s, leverage):
    s.post("position/set-leverage", **s.where, buyLeverage=leverage, sellLeverage=leverage)
    s.create()


@move(FUTURES)
def set_the_margin_mode(s):
    s.post("account/set-margin-mode", setMarginMode=s.random.choice(("ISOLATED_MARGIN", "REGULAR_MARGIN")))
    s.get("account/info")


@move(["linear:ETHUSDT", "linear:BTCUSDT"])
def switch_the_position_mode_in_vain(s):
    s.hold()
    for mode in (0, 3):
        s.post("position/switch-mode", **s.where, mode=mode)
    s.create()


@move(SPOT)
def change_a_setting_of_the_whole_account(s):
    s.post("account/set-limit-px-action", category="spot", modifyEnable=False)


# From outside


@move(MARKETS)
def move_the_price(s):
    s.move_price(s.random.randint(-20, 20))


@variants(FUTURES, {"in part": False, "whole": True})
def close_by_hand(s, is_whole):
    s.hold()
    s.switch("trade", side=s.closing.lower(), qty=text(s.held()) if is_whole else s.qty(1), position=s.index)
    s.get("order/history", **s.where, limit=5)
    s.get("execution/list", **s.where, limit=5)


@variants(FUTURES, {"liquidation": "liquidation", "ADL": "adl"})
def be_closed_by_the_venue(s, cause):
    s.hold()
    s.switch("liquidate", cause=cause)
    s.get("order/history", **s.where, limit=5)
    s.get("execution/list", **s.where, limit=5)


@variants(MARKETS, {"by a read": True, "by its cancel": False})
def take_over_an_order(s, reads):
    order = s.twins.place_by_hand(market=s.market, side=s.entering.lower(), price=s.behind(), qty=s.qty())
    s.settle()
    s.review()
    if reads:
        s.get("order/realtime", **s.where, orderId=order)
        s.order("amend", symbol=s.symbol, orderId=order, price=s.price(-30))
    s.twins.unowned.remove(order)
    s.order("cancel", symbol=s.symbol, orderId=order)


# Reads


@variants(MARKETS, {path: path for path in ("order/realtime", "order/history", "execution/list")})
def page(s, path):
    s.order("create-batch", request=[s.entry() for _ in range(3)])
    for _ in range(3):
        s.create(orderType="Market")
    s.pages(path, **s.where, limit=s.random.randint(4, 7))


@move(MARKETS)
def filter_open_orders(s):
    scope = {"category": s.category, "baseCoin": s.symbol[:3]}
    s.get("order/realtime", **scope, orderFilter=s.random.choice(("Order", "StopOrder")))
    s.get("order/realtime", **s.where, openOnly=1)
    s.get("order/realtime", category="linear", settleCoin="USDT")
    s.get("order/realtime", category=s.category)


@move(MARKETS)
def filter_the_history(s):
    s.get("order/history", category=s.category, orderStatus=s.random.choice(("Filled", "Cancelled", "Deactivated")))
    s.get("order/history", **s.where, orderFilter=s.random.choice(("Order", "StopOrder")))
    s.get("execution/list", category=s.category, execType="Trade", startTime=now_ms() - HOUR)
    s.get("execution/list", **s.where, endTime=now_ms() - HOUR)


@move(MARKETS)
def read_badly(s):
    s.get("order/history", **s.where, startTime=now_ms() - 200 * HOUR, endTime=now_ms())
    s.get("order/realtime", category="bonds")
    s.get("order/realtime", category=s.category, symbol="NOPEUSDT")
    s.get("position/list", category=s.random.choice(("spot", "linear")))


@move(FUTURES)
def read_positions(s):
    s.hold()
    s.get("position/list", category="inverse")
    s.pages("position/list", category="linear", settleCoin="USDT", limit=1)
    s.pages("position/closed-pnl", **s.where, limit=10)


@move(MARKETS)
def read_the_account(s):
    s.get("account/wallet-balance", accountType="UNIFIED", **s.random.choice(({}, {"coin": "USDT,ETH"})))
    s.get("account/transaction-log", category=s.category)
    s.get("account/fee-rate", **s.where)
    s.get("asset/coin/query-info", coin="ETH")
    s.get("user/query-api")
    s.get("user/query-sub-members")


@variants(MARKETS, {name: name for name in ("tickers", "orderbook", "instruments-info", "price-limit", "risk-limit")})
def read_the_market(s, name):
    """The second read may come from a subscription that the first began."""
    s.get(f"market/{name}", **s.where)
    s.move_price(s.random.choice((-1, 1)))
    s.get(f"market/{name}", **s.where)
    s.get(f"market/{name}", category=s.category)
    s.get(f"market/{name}", category=s.category, symbol="NOPEUSDT")


@move(MARKETS)
def read_the_past(s):
    """Candles from after the start depend on the moment of each trade."""
    s.get("market/time")
    for name in ("kline", "mark-price-kline", "funding/history"):
        s.get(f"market/{name}", **s.where, interval="5", end=now_ms() - HOUR, endTime=now_ms() - HOUR, limit=5)
