"""Tells a fill that has been heard before. After a failure of its journal the gateway says it again."""

from collections import OrderedDict

from ._events import Event, Fill, Other

MAX_FILLS = 100_000
"""So many of the latest fills are remembered."""


def _key(event: Event) -> tuple[object, ...] | None:
    """One trade can concern a strategy on both sides or legs. An admin's copy names its strategy, and is no repeat."""
    if isinstance(event, Fill):
        return ("fill", event.strategy, event.account, event.market, event.fill_id, event.side)
    if isinstance(event, Other) and event.event == "position" and event.fields.get("fill_id"):
        return ("position", *map(event.fields.get, ("strategy", "account", "market", "fill_id", "position_index")))
    return None


class Repeats:
    def __init__(self) -> None:
        self._heard: OrderedDict[tuple[object, ...], None] = OrderedDict()

    def is_repeat(self, event: Event) -> bool:
        """Whether the event tells of a fill that an earlier one has told of."""
        if (key := _key(event)) is None:
            return False
        if key in self._heard:
            return True
        self._heard[key] = None
        if len(self._heard) > MAX_FILLS:
            self._heard.popitem(last=False)
        return False
