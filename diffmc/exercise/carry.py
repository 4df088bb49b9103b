"""What holding an asset earns from one exercise date to the next.

Where a model's spots are martingales but for rates and dividends, their forward prices are known
whatever their vol does. That gives an exercise policy a hedge, and a bound on the value of waiting.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from diffmc.core.arrays import numpy_for
from diffmc.core.grid import Times
from diffmc.core.model import Model


class Carry(eqx.Module):
    """From each date to the next, on which a spot's mean is ``growth × spot − cash``."""

    growth: Float[Array, "dates *assets"]
    cash: Float[Array, "dates *assets"]
    discount: Float[Array, " dates"]

    def forward(self, spots: Any) -> Any:
        """On one date and one path."""
        return jax.tree.map(lambda spot: jnp.maximum(self.growth * spot - self.cash, 0), spots)


def carry_of(model: Model, scheme: str, dates: Times, asset: int | None) -> Carry | None:
    """None if the model does not state its drift. Nothing follows the last date, or its copies."""
    times = numpy_for(dates).append(dates, dates[-1])
    if scheme not in model._martingale_schemes or (stated := model._carry(times)) is None:
        return None
    if asset is not None and model.assets is not None:
        stated = stated[0][:, asset], stated[1][:, asset], stated[2]
    growth, cash, interest = (jnp.diff(x, axis=0) for x in stated)
    discount = jnp.where(dates < dates[-1], jnp.exp(-interest), 0)
    return Carry(jnp.exp(growth), cash * jnp.exp(stated[0][1:]), discount)
