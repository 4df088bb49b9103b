"""Interest and growth on a grid, which under ``theta`` begins a little after or before today."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from diffmc.core.curve import Curve, accumulated
from diffmc.core.grid import TimeGrid, Times


def since_now(rate: Array | Curve, dates: Times, grid: TimeGrid) -> Array:
    """A rate's integral from the grid's start to each date."""
    total = accumulated(rate, dates)
    return total - accumulated(rate, grid.elapsed * (dates != 0)) if grid._is_aged else total


def on_the_clock(rate: Array | Curve, grid: TimeGrid, assets: int | None = None) -> Array:
    """The same to each of the grid's times, with a last axis if there are several assets."""
    total = accumulated(rate, grid.clock if assets is None else grid.clock[:, None])
    return total - total[0]


class Forwards(NamedTuple):
    """Today's forward prices of one asset or several, but for any discrete dividends."""

    spot: Array
    rate: Array | Curve
    dividend: Array | Curve
    assets: int | None

    def log_growth(self, dates: Times, grid: TimeGrid) -> Array:
        dates = dates if self.assets is None else dates[..., None]
        return since_now(self.rate, dates, grid) - since_now(self.dividend, dates, grid)

    def trend(self, grid: TimeGrid) -> Array:
        """Their logarithm at each of the grid's times."""
        rate, dividend = (on_the_clock(x, grid, self.assets) for x in (self.rate, self.dividend))
        return jnp.log(self.spot) + rate - dividend
