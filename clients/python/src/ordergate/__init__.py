"""An asyncio client and a blocking client for the ordergate exchange gateway."""

from ._blocking import BlockingClient, connect_blocking
from ._book import Book
from ._client import Client, connect
from ._errors import Disconnected, Error, OutcomeUnknown, Refused, RiskLimit, Unavailable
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
    Reconnected,
    Trade,
)
from ._market import MarketInfo

__all__ = [
    "Account",
    "Balance",
    "Balances",
    "Bbo",
    "BlockingClient",
    "Book",
    "BookUpdate",
    "Client",
    "Disconnected",
    "Error",
    "Event",
    "Fill",
    "Mark",
    "MarketInfo",
    "Markets",
    "Order",
    "Other",
    "OutcomeUnknown",
    "PositionInfo",
    "Positions",
    "Reconnected",
    "Refused",
    "RiskLimit",
    "Trade",
    "Unavailable",
    "connect",
    "connect_blocking",
]
