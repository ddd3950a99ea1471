"""The gateway's events. `docs/protocol.md` defines their fields."""

from dataclasses import dataclass, fields
from decimal import Decimal
from typing import Any, Literal, TypeVar

from ._errors import Refused, refusal

Side = Literal["buy", "sell"]
Level = tuple[Decimal, Decimal]
T = TypeVar("T")


@dataclass(frozen=True, slots=True, kw_only=True)
class Order:
    seq: int
    account: str
    market: str
    client_order_id: str
    state: str
    side: Side
    qty: Decimal
    filled: Decimal
    price: Decimal | None = None
    venue_order_id: str | None = None
    reason: str | None = None
    error: Refused | None = None
    amend_error: Refused | None = None
    fills_pending: bool = False
    strategy: str | None = None

    @property
    def is_final(self) -> bool:
        return self.state in ("filled", "cancelled", "rejected", "expired")


@dataclass(frozen=True, slots=True, kw_only=True)
class Fill:
    seq: int
    account: str
    market: str
    client_order_id: str
    fill_id: str
    side: Side
    price: Decimal
    qty: Decimal
    fee: Decimal | None = None
    fee_asset: str | None = None
    rebate: Decimal | None = None
    rebate_asset: str | None = None
    maker: bool | None = None
    time_ms: int | None = None
    strategy: str | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Account:
    account: str
    state: str
    until_ms: int | None = None
    swept: bool = False


@dataclass(frozen=True, slots=True, kw_only=True)
class BookUpdate:
    account: str
    market: str
    snapshot: bool
    bids: list[Level]
    asks: list[Level]
    stale: bool = False


@dataclass(frozen=True, slots=True, kw_only=True)
class Trade:
    account: str
    market: str
    trade_id: str
    side: Side
    price: Decimal
    qty: Decimal
    time_ms: int | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Other:
    """Any other event, such as `position`, `market`, `budget`, `data` or `gap`, as it came."""

    event: str
    fields: dict[str, Any]


@dataclass(frozen=True, slots=True)
class Reconnected:
    """The connection was lost and is back. Books are stale until their next snapshot."""


Event = Order | Fill | Account | BookUpdate | Trade | Other | Reconnected

_KINDS: dict[str, type[Event]] = {"order": Order, "fill": Fill, "account": Account, "book": BookUpdate, "trade": Trade}
_NAMES: dict[type, set[str]] = {kind: {field.name for field in fields(kind)} for kind in _KINDS.values()}


def _value(name: str, value: Any) -> Any:
    if name in ("price", "qty", "filled", "fee", "rebate"):
        return Decimal(value)
    if name in ("bids", "asks"):
        return [(Decimal(price), Decimal(qty)) for price, qty in value]
    return refusal(value) if name in ("error", "amend_error") else value


def build(kind: type[T], message: dict[str, Any]) -> T:
    """Fields from a later release are left out."""
    return kind(**{name: _value(name, value) for name, value in message.items() if name in _NAMES[kind]})


def decode(message: dict[str, Any]) -> Event:
    kind = _KINDS.get(message["event"])
    return build(kind, message) if kind else Other(event=message["event"], fields=message)
