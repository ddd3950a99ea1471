"""Finds where Bybit's own answer and the gateway's differ, ids and times apart."""

import json
from typing import Any, NamedTuple

# Each venue numbers these by itself. One of Bybit's must always stand for the same one of the gateway's.
IDS = {"orderId": "order", "smpOrderId": "order", "execId": "fill", "tradeId": "fill"}
# Only the type of these is compared, and of each member whose name ends in `Time`.
TIMES = {"time", "timeSecond", "timeNano", "ts", "cts", "createAt", "createdAt", "expiredAt", "deadlineDay"}
COUNTERS = {"id", "seq", "u", "connId", "nextPageCursor"}
# The trade socket's limit headers, which follow the timing of the calls.
UNCOMPARED = {"header"}
SUMMARY = ("orderId", "orderLinkId", "symbol", "side", "stopOrderType", "orderStatus", "qty", "execQty", "size")
ABSENT = "(absent)"


class Difference(NamedTuple):
    """`field` is a member's name, `row` for a row that the gateway lacks, or `rows` for lists of unequal length."""

    field: str
    direct: Any
    through: Any
    # What holds the member in Bybit's own answer.
    within: dict

    def __str__(self):
        return f"`{self.field}`: directly {brief(self.direct)}, through the gateway {brief(self.through)}"


def brief(value):
    def summary(item):
        if isinstance(item, list):
            return [summary(row) for row in item[:8]]
        if isinstance(item, dict) and "symbol" in item:
            return " ".join(str(item[name]) for name in SUMMARY if item.get(name))
        return item

    return json.dumps(summary(value))


def align_pairs(direct, through):
    """Bybit does not say which is the older of a take-profit and a stop-loss that one call has set."""

    def kinds(rows):
        return [row.get("stopOrderType") for row in rows if isinstance(row, dict)]

    aligned = list(through)
    for index in range(len(aligned) - 1):
        pair = slice(index, index + 2)
        if set(kinds(direct[pair])) == {"TakeProfit", "StopLoss"} and kinds(aligned[pair]) == kinds(direct[pair])[::-1]:
            aligned[pair] = aligned[pair][::-1]
    return aligned


class Comparison:
    """`ids` has the gateway's id for each of Bybit's that is known, by kind. It gains those that this pairs."""

    def __init__(self, ids, direct, through):
        self.ids, self.differences = dict(ids), []
        if direct.get("retCode") == through.get("retCode"):
            self._compare("", direct, through, {})
        else:
            codes = [(answer.get("retCode"), answer.get("retMsg")) for answer in (direct, through)]
            self.differences.append(Difference("retCode", *codes, direct))

    def _compare(self, field, direct, through, within):
        if isinstance(direct, dict) and isinstance(through, dict):
            if not self._is_same("orderId", direct.get("orderId"), through.get("orderId")):
                self.differences.append(Difference("orderId", direct, through, within))
                return
            for name in sorted((direct.keys() | through.keys()) - UNCOMPARED):
                self._compare(name, direct.get(name, ABSENT), through.get(name, ABSENT), direct)
        elif isinstance(direct, list) and isinstance(through, list):
            self._compare_lists(field, direct, through, within)
        elif not self._is_same(field, direct, through):
            self.differences.append(Difference(field, direct, through, within))

    def _compare_lists(self, field, direct, through, within):
        if len(direct) > len(through):
            missing = [row for row in direct if self._is_missing(row, through)]
            self.differences += [Difference("row", row, ABSENT, within) for row in missing]
            direct = [row for row in direct if row not in missing]
        if len(direct) != len(through):
            self.differences.append(Difference("rows", direct, through, within))
            return
        for one, other in zip(direct, align_pairs(direct, through), strict=True):
            self._compare(field, one, other, within)

    def _is_missing(self, row, rows):
        known = isinstance(row, dict) and self.ids.get(("order", row.get("orderId")))
        return known and all(other.get("orderId") != known for other in rows)

    def _is_same(self, field, direct, through):
        if type(direct) is not type(through) or ABSENT in (direct, through):
            return False
        if field in TIMES or field in COUNTERS or field.endswith("Time"):
            return True
        if field in IDS and direct and through:
            kind = IDS[field]
            if (kind, direct) not in self.ids and not self._is_paired(kind, through):
                self.ids[kind, direct] = through
            return self.ids.get((kind, direct)) == through
        return direct == through

    def _is_paired(self, kind, through):
        return any(of == kind and paired == through for (of, _), paired in self.ids.items())
