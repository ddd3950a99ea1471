from decimal import Decimal

from ._events import BookUpdate
from ._types import Level


class Book:
    """One market's order book. While it is stale it has no levels, so that nobody quotes from it."""

    def __init__(self) -> None:
        self.stale = True
        self._bids: dict[Decimal, Decimal] = {}
        self._asks: dict[Decimal, Decimal] = {}

    @property
    def bids(self) -> list[Level]:
        """Best first."""
        return [] if self.stale else sorted(self._bids.items(), reverse=True)

    @property
    def asks(self) -> list[Level]:
        """Best first."""
        return [] if self.stale else sorted(self._asks.items())

    def apply(self, update: BookUpdate) -> None:
        for side, levels in ((self._bids, update.bids), (self._asks, update.asks)):
            if update.snapshot:
                side.clear()
            for price, qty in levels:
                if qty:
                    side[price] = qty
                else:
                    side.pop(price, None)
        self.stale = update.stale or (self.stale and not update.snapshot)
