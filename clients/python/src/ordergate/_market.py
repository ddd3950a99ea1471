"""A market's rules, and fitting an order to them."""

from dataclasses import dataclass
from decimal import MAX_EMAX, MAX_PREC, MIN_EMIN, ROUND_DOWN, Context, Decimal

from ._types import Amount, Side, refuse_float

# So wide that it never rounds. The operators of Decimal would use the caller's context, which may.
_EXACT = Context(prec=MAX_PREC, rounding=ROUND_DOWN, Emin=MIN_EMIN, Emax=MAX_EMAX, clamp=0, traps=[])


@dataclass(frozen=True, slots=True, kw_only=True)
class MarketInfo:
    """A market and its rules. A rule is `None` if the venue has none, or has not been read yet."""

    market: str
    state: str
    reason: str | None = None
    base: str | None = None
    quote: str | None = None
    spot: bool = False
    inverse: bool = False
    tick: Decimal | None = None
    step: Decimal | None = None
    min_qty: Decimal | None = None
    max_qty: Decimal | None = None
    min_value: Decimal | None = None
    max_value: Decimal | None = None
    options: tuple[str, ...] = ()

    def takes(self, option: str) -> bool:
        """Whether `place` takes this field here, such as `protective` or `stop_loss`."""
        return option in self.options

    def round_price(self, side: Side, price: Amount) -> Decimal:
        """The nearest price on a tick that is no worse for this side: down for a buy, up for a sell."""
        if side not in ("buy", "sell"):
            raise ValueError(f"side must be 'buy' or 'sell', not {side!r}")
        return _to_step(_number("price", price), self.tick, up=side == "sell")

    def round_qty(self, qty: Amount) -> Decimal:
        """The nearest quantity on a step, towards zero."""
        return _to_step(_number("qty", qty), self.step, up=False)

    def is_large_enough(self, price: Amount, qty: Amount) -> bool:
        """Whether an order of this size is above zero and reaches the market's minimums."""
        price, qty = _number("price", price), _number("qty", qty)
        value = qty if self.inverse else _EXACT.multiply(price, qty)
        return (
            qty > 0
            and (self.min_qty is None or qty >= self.min_qty)
            and (self.min_value is None or value >= self.min_value)
        )


def _number(name: str, amount: Amount) -> Decimal:
    refuse_float(name, amount)
    number = Decimal(amount, _EXACT)
    if not number.is_finite():
        raise ValueError(f"{name} must be a finite number, not {amount!r}")
    return number


def _to_step(value: Decimal, step: Decimal | None, *, up: bool) -> Decimal:
    """To a multiple of `step`: towards zero, or for a positive value with `up`, away from it."""
    if step:
        rest = _EXACT.remainder(value, step)
        value = _EXACT.subtract(value, rest)
        if up and rest > 0:
            value = _EXACT.add(value, step)
    # `normalize` alone would turn 2500 into 2.5E+3, and keep the sign of -0.
    return Decimal(format(_EXACT.normalize(value), "f")) if value else Decimal(0)
