"""From the gateway's JSON to this package's classes. The type of a field says how it is read."""

from collections.abc import Callable
from dataclasses import fields
from decimal import Decimal
from functools import cache
from typing import Any, TypeVar

from ._errors import Refused, refusal
from ._events import (
    Account,
    Balance,
    Balances,
    Bbo,
    BookUpdate,
    Event,
    Fill,
    Mark,
    Markets,
    Order,
    Other,
    PositionInfo,
    Positions,
    Trade,
)
from ._market import MarketInfo
from ._types import Level

T = TypeVar("T")
_Reader = Callable[[Any], object]

_KINDS: dict[str, type[Event]] = {
    "order": Order,
    "fill": Fill,
    "account": Account,
    "book": BookUpdate,
    "trade": Trade,
    "bbo": Bbo,
    "mark": Mark,
    "markets": Markets,
    "positions": Positions,
    "balances": Balances,
}
_READERS: dict[object, _Reader] = {
    Decimal: Decimal,
    Decimal | None: Decimal,
    Refused | None: refusal,
    tuple[str, ...]: tuple,
    list[Level]: lambda levels: [(Decimal(price), Decimal(qty)) for price, qty in levels],
    list[MarketInfo]: lambda rows: [build(MarketInfo, row) for row in rows],
    list[PositionInfo]: lambda rows: [build(PositionInfo, row) for row in rows],
    list[Balance]: lambda rows: [build(Balance, row) for row in rows],
}


@cache
def _readers(kind: type) -> dict[str, _Reader]:
    return {field.name: _READERS.get(field.type, lambda value: value) for field in fields(kind)}


def build(kind: type[T], message: dict[str, Any]) -> T:
    """Fields from a later release are left out."""
    key: type = kind
    readers = _readers(key)
    return kind(
        **{name: readers[name](value) for name, value in message.items() if name in readers and value is not None}
    )


def decode(message: dict[str, Any]) -> Event:
    kind = _KINDS.get(message["event"])
    return build(kind, message) if kind else Other(event=message["event"], fields=message)
