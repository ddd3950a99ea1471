"""An asyncio client for the ordergate exchange gateway."""

from ._book import Book
from ._client import Client, connect
from ._errors import Disconnected, Error, OutcomeUnknown, Refused, RiskLimit, Unavailable
from ._events import Account, BookUpdate, Event, Fill, Order, Other, Reconnected, Trade

__all__ = [
    "Account",
    "Book",
    "BookUpdate",
    "Client",
    "Disconnected",
    "Error",
    "Event",
    "Fill",
    "Order",
    "Other",
    "OutcomeUnknown",
    "Reconnected",
    "Refused",
    "RiskLimit",
    "Trade",
    "Unavailable",
    "connect",
]
