"""The payouts that options share."""

from jax import Array

from diffmc.core.breaks import indicator, positive
from diffmc.core.laws import Law

CALL_OR_PUT = ("call", "put")


def vanilla(kind: str, underlying: Array, strike: Array) -> Array:
    if kind == "straddle":
        return vanilla("call", underlying, strike) + vanilla("put", underlying, strike)
    return positive(underlying - strike if kind == "call" else strike - underlying)


def payout(pays: str, kind: str, spot: Array, strike: Array) -> Array:
    """The ``"vanilla"`` payout, or a digital one in ``"cash"`` or the ``"asset"``."""
    if pays == "vanilla":
        return vanilla(kind, spot, strike)
    above = indicator(spot - strike)
    return (above if kind == "call" else 1 - above) * (spot if pays == "asset" else 1.0)


def mean_payout(pays: str, kind: str, law: Law, strike: Array, level: Array | None = None) -> Array:
    """The payout's expectation; with a ``level`` beyond the strike, over the spots beyond that."""
    sign = 1 if kind == "call" else -1
    chance, spot = law.beyond(strike if level is None else level, sign)
    return {"cash": chance, "asset": spot, "vanilla": sign * (spot - strike * chance)}[pays]
