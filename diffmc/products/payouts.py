"""The payout that calls, puts and straddles share."""

import jax.numpy as jnp
from jax import Array

CALL_OR_PUT = ("call", "put")


def vanilla(kind: str, underlying: Array, strike: Array) -> Array:
    if kind == "straddle":
        return vanilla("call", underlying, strike) + vanilla("put", underlying, strike)
    return jnp.maximum(underlying - strike if kind == "call" else strike - underlying, 0)
