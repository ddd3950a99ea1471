from typing import Any


class Error(Exception):
    """The base of this package's errors."""


class Disconnected(Error):
    """The gateway cannot be reached, or the client is closed."""


class Refused(Error):
    """The gateway or the venue refused. `code` is one of the protocol's stable words."""

    def __init__(self, fields: dict[str, Any]) -> None:
        super().__init__(fields)
        self.code: str = fields["code"]
        self.message: str = fields["message"]
        self.venue_code: str | None = fields.get("venue_code")
        self.venue_message: str | None = fields.get("venue_message")
        wait = fields.get("retry_after_ms")
        self.retry_after: float | None = None if wait is None else wait / 1000
        """In seconds."""

    def __str__(self) -> str:
        return f"{self.code}: {self.message}"


class Unavailable(Refused):
    """Nothing was done, for a reason that passes: a ban, an outage, a halt or a full queue."""


class RiskLimit(Refused):
    """A risk limit refused the order."""


class OutcomeUnknown(Refused):
    """The request may or may not have been carried out."""


_PASSING = {
    "banned",
    "create_banned",
    "expired",
    "halted",
    "journal_unavailable",
    "queue_full",
    "rate_limited",
    "shutting_down",
    "strategy_in_use",
    "too_many_clients",
    "no_leader",
    "venue_down",
}


def refusal(fields: dict[str, Any]) -> Refused:
    kinds = {"risk_limit": RiskLimit, "outcome_unknown": OutcomeUnknown}
    return kinds.get(fields["code"], Unavailable if fields["code"] in _PASSING else Refused)(fields)
