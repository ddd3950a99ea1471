from decimal import Decimal
from typing import Literal

Amount = Decimal | str | int
Level = tuple[Decimal, Decimal]
Side = Literal["buy", "sell"]


def refuse_float(name: str, value: object) -> None:
    if isinstance(value, float):
        raise TypeError(f"{name} is a float, which is not exact; pass a Decimal or a string")
