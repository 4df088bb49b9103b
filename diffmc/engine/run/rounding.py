"""An estimate of float32 rounding, tallied beside a price."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from diffmc.engine.kernel import Kernel


def priced(kernel: Kernel, terms: Any, observed: Any, values: Array) -> dict[str, Array]:
    """What a run tallies for a price.

    In float32 that includes how far the payoff moves when each observation is off by the rounding
    that its steps gather. A payoff that is a small difference of large numbers magnifies it.
    """
    quantities = {"value": values}
    if kernel.extras is not None:
        quantities |= kernel.extras(terms, observed, values)
    if values.dtype == jnp.float64:
        return quantities
    error = float(jnp.finfo(values.dtype).eps) * math.ceil(
        1 + math.sqrt(len(kernel.space.times)) / 2
    )
    leaves, structure = jax.tree.flatten(lax.stop_gradient(observed))
    # Signs alternate, since errors of one sign cancel in a difference of observations.
    nudged = jax.tree.unflatten(
        structure, [x + (-1) ** i * error * x for i, x in enumerate(leaves)]
    )
    moved = kernel.pay(lax.stop_gradient(terms), nudged, values.shape[-1])
    return quantities | {"rounding": moved - lax.stop_gradient(values)}
