"""The payouts that options share."""

import jax.numpy as jnp
from jax import Array

CALL_OR_PUT = ("call", "put")


def vanilla(kind: str, underlying: Array, strike: Array) -> Array:
    if kind == "straddle":
        return vanilla("call", underlying, strike) + vanilla("put", underlying, strike)
    return jnp.maximum(underlying - strike if kind == "call" else strike - underlying, 0)


def payout(pays: str, kind: str, spot: Array, strike: Array) -> Array:
    """The ``"vanilla"`` payout, or a digital one in ``"cash"`` or the ``"asset"``."""
    if pays == "vanilla":
        return vanilla(kind, spot, strike)
    in_the_money = spot > strike if kind == "call" else spot <= strike
    return jnp.where(in_the_money, spot if pays == "asset" else 1.0, 0)
