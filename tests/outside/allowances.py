"""The intended differences from Bybit. The names are those of the table in docs/native-api.md."""

import re
from decimal import Decimal

ALLOWANCES = {}


def allowance(name):
    """The function gets the twins, the call and one difference, and says whether that is the one of this name."""

    def register(function):
        ALLOWANCES[name] = function
        return function

    return register


def is_refused_with(code, difference):
    return difference.field == "retCode" and (difference.direct[0], difference.through[0]) == (0, code)


@allowance("Messages")
def messages(twins, call, difference):
    code = difference.within.get("retCode") or difference.within.get("code")
    return difference.field in ("retMsg", "msg") and code and difference.through.startswith("ordergate:")


@allowance("Link ids")
def link_ids(twins, call, difference):
    if difference.field in ("orderLinkId", "parentOrderLinkId"):
        return difference.direct == "" and difference.through.startswith("n-")
    return is_refused_with(10001, difference) and re.match("og[0-9a-f]{8}-", call.params.get("orderLinkId", ""))


@allowance("Other people's orders")
def other_peoples_orders(twins, call, difference):
    return difference.field == "row" and difference.direct["orderId"] in twins.unowned


@allowance("Attached stops")
def attached_stops(twins, call, difference):
    if is_refused_with(10001, difference):
        return "tpLimitPrice" in call.params or (call.params.get("category") == "spot" and "stopLoss" in call.params)
    if difference.field not in ("tpslMode", "stopOrderType", "createType"):
        return False
    rows = (row for row in twins.direct.pushed["order"] if row["orderId"] == difference.within.get("orderId"))
    is_attached = any(row.get("parentOrderLinkId") or row["stopLoss"] for row in rows)
    return is_attached and difference.direct == (difference.through.replace("Partial", "") or "Full")


@allowance("Room for stops")
def room_for_stops(twins, call, difference):
    return is_refused_with(110061, difference) and call.params.get("tpslMode") == "Partial"


@allowance("Trimmed stops")
def trimmed_stops(twins, call, difference):
    stop = difference.within
    if (stop.get("stopOrderType"), stop.get("orderStatus"), stop.get("reduceOnly")) != ("Stop", "Untriggered", True):
        return False
    key = ("symbol", "positionIdx")
    [held] = (row["size"] for row in twins.direct.latest("position", *key) if all(row[k] == stop[k] for k in key))
    if held == "0":
        trimmed = {"orderStatus": "Deactivated", "cancelType": "CancelByUser", "leavesQty": "0"}
    else:
        trimmed = {"qty": held, "leavesQty": held}
    return Decimal(held) < Decimal(stop["qty"]) and trimmed.get(difference.field) == difference.through


@allowance("Self-trades")
def self_trades(twins, call, difference):
    is_unset = (difference.field, difference.direct) == ("smpType", "None")
    return is_unset and difference.through in ("CancelMaker", "CancelTaker")


@allowance("Refused leverage")
def refused_leverage(twins, call, difference):
    refused_leverages = "until the leverage of .* is (99|0),"
    return is_refused_with(10001, difference) and re.search(refused_leverages, difference.through[1])


@allowance("Unchecked fields")
def unchecked_fields(twins, call, difference):
    return is_refused_with(10001, difference) and "bboSideType" in call.params


@allowance("Rights")
def rights(twins, call, difference):
    if call.path == "user/query-api":
        return (difference.field, difference.through) == ("apiKey", twins.through.login.key)
    return is_refused_with(10005, difference) and call.path in ("user/query-sub-members", "account/set-limit-px-action")
