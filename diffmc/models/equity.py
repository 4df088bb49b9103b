"""What models of an asset share: ``S(t) = F(t) exp(X(t))``.

``F`` is today's forward price, from the spot and the two curves. A model supplies only ``X``,
which starts at zero and makes ``exp(X)`` a martingale. The numeraire is the bank account.
"""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from diffmc.core.arrays import take_rows
from diffmc.core.curve import Curve, accumulated
from diffmc.core.grid import TimeGrid
from diffmc.core.model import Model
from diffmc.core.observables import Deflator, LogSpot, Observable, Spot, Variance

SPOT_OBSERVABLES = (Spot, LogSpot, Deflator)


class AssetModel(Model):
    spot: eqx.AbstractVar[Array]
    dividend: eqx.AbstractVar[Array | Curve]

    def underlying_value(self, date: float) -> Array:
        return self.spot * jnp.exp(-accumulated(self.dividend, date))


def random_dates(requests: Sequence[Observable]) -> np.ndarray:
    """The dates to simulate to. A deflator is known today, and needs no step."""
    dates = [request.date.ravel() for request in requests if not isinstance(request, Deflator)]
    return np.concatenate([np.zeros(1), *dates])


def known_levels(
    requests: Sequence[Observable], spot: Array, rate: Array | Curve, dividend: Array | Curve
) -> list[Array | None]:
    """The part of each observation that does not depend on the path."""

    def level(request: Observable) -> Array | None:
        interest = accumulated(rate, request.date)
        if isinstance(request, Deflator):
            return jnp.exp(-interest)
        carry = interest - accumulated(dividend, request.date)
        if isinstance(request, LogSpot):
            return jnp.log(spot) + carry
        return spot * jnp.exp(carry) if isinstance(request, Spot) else None

    return [level(request) for request in requests]


def observe(
    requests: Sequence[Observable],
    levels: Sequence[Array],
    grid: TimeGrid,
    x: Float[Array, "steps paths"],
    variance: Float[Array, "steps+1 paths"] | None = None,
) -> list[Array]:
    """The observations, given ``X`` at the end of each step."""

    def at(dates: np.ndarray) -> Array:
        index = grid.index(dates)
        if index.all():
            return take_rows(x, index - 1)
        return take_rows(jnp.pad(x, ((1, 0), (0, 0))), index)

    def value(request: Observable, level: Array) -> Array:
        if isinstance(request, Deflator):
            # A comparison in a payoff would turn a failed path into an innocent zero.
            return level * jnp.where(jnp.isnan(x[-1]), jnp.nan, 1) if grid.steps else level
        if isinstance(request, Variance):
            assert variance is not None
            return take_rows(variance, grid.index(request.date))
        if isinstance(request, LogSpot):
            return level + at(request.date)
        return level * jnp.exp(at(request.date))

    return [value(request, level) for request, level in zip(requests, levels, strict=True)]
