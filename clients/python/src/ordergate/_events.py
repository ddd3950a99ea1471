"""The gateway's events. `docs/protocol.md` defines their fields."""

from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from ._errors import Refused
from ._market import MarketInfo
from ._types import Level, Side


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
    avg_price: Decimal | None = None
    trigger_price: Decimal | None = None
    triggered: bool = False
    protective: bool = False
    parent: str | None = None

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
    base_fee: Decimal | None = None
    position_index: int | None = None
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
class Bbo:
    """The best bid and ask. An empty side is `None`, and so are both while the feed is `stale`."""

    account: str
    market: str
    bid: Decimal | None = None
    bid_qty: Decimal | None = None
    ask: Decimal | None = None
    ask_qty: Decimal | None = None
    stale: bool = False


@dataclass(frozen=True, slots=True, kw_only=True)
class Mark:
    account: str
    market: str
    mark_price: Decimal
    time_ms: int
    index_price: Decimal | None = None
    funding_rate: Decimal | None = None
    next_funding_ms: int | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Markets:
    """An event, and the result of `Client.markets`. Only a result has a `warning`."""

    account: str
    markets: list[MarketInfo]
    age_ms: int | None = None
    stale: bool = False
    warning: str | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class PositionInfo:
    """`qty` is the account's position, and `own` is this strategy's part of it. Short is negative."""

    market: str
    qty: Decimal
    own: Decimal
    position_index: int | None = None
    entry_price: Decimal | None = None
    own_entry_price: Decimal | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Positions:
    """An event, and the result of `Client.positions`. A position that is left out is flat."""

    account: str
    positions: list[PositionInfo]
    age_ms: int | None = None
    stale: bool = False
    warning: str | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Balance:
    asset: str
    total: Decimal
    available: Decimal
    borrowed: Decimal = Decimal(0)


@dataclass(frozen=True, slots=True, kw_only=True)
class Balances:
    """An event, and the result of `Client.balances`. An asset that is left out is zero."""

    account: str
    balances: list[Balance]
    age_ms: int | None = None
    stale: bool = False
    warning: str | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Other:
    """Any other event, such as `position`, `market`, `budget`, `data` or `gap`, as it came."""

    event: str
    fields: dict[str, Any]


@dataclass(frozen=True, slots=True)
class Reconnected:
    """The connection was lost and is back. Books are stale until their next snapshot."""


Event = Order | Fill | Account | BookUpdate | Trade | Bbo | Mark | Markets | Positions | Balances | Other | Reconnected
