"""How far the particles' options are from the surface's, in vol.

The surface's come from Dupire's forward equation ``∂C/∂t = ½ σ² x² ∂²C/∂x²``, by Crank and
Nicolson's steps. So one check serves for quotes and for local vols.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from diffmc.analytic.implied import implied_deviation
from diffmc.calibration.leverage.mesh import Mesh
from diffmc.core.grid import PaddedGrid
from diffmc.models.local_vol import LocalVol

_LARGEST_MISS, _ERRORS = 0.002, 3.0  # in vol, beyond so many of the particles' standard errors
_DEVIATIONS = np.linspace(-2, 2, 9)
_STEPS = 4  # in a period
_HALF_POINTS = 200
_FAR = 2.0  # in an option's own deviations. Beyond it a miss is measured with the vega there.


class Options(NamedTuple):
    """Some out of the money at each period's end, on a unit forward. Vegas are in vol."""

    strikes: Float[Array, "periods strikes"]
    prices: Float[Array, "periods strikes"]
    vegas: Float[Array, "periods strikes"]


def options_on(local: LocalVol, mesh: Mesh) -> Options:
    grid = PaddedGrid(mesh.times, lengths=mesh.lengths)._cut(_STEPS)
    central = local._step_vols(grid.times, jnp.zeros((grid.steps, 1)))[:, 0]
    roughly = jnp.sqrt(jnp.cumsum(central**2 * grid.dt)) + 1e-6
    scale = roughly[_STEPS * mesh.checked.argmax()] / 4
    reach = jnp.minimum(1 + 12 * roughly.max(), 30)
    k = scale * jnp.sinh(jnp.arcsinh(reach / scale) * np.linspace(-1, 1, 2 * _HALF_POINTS + 1))
    vols = local._step_vols(grid.times, jnp.tile(k, (grid.steps, 1)))
    below, above = -jnp.expm1(-jnp.diff(k)[:-1]), jnp.expm1(jnp.diff(k)[1:])
    lower, upper = (jnp.pad(1 / (x * (below + above)), 1) for x in (below, above))
    kink = (np.arange(len(k)) == _HALF_POINTS) / (below + above)[_HALF_POINTS - 1]

    def step(values: Array, variance: Array) -> tuple[Array, Array]:
        """Of the time values: an implicit half step, and as far again."""
        down, up, known = variance * lower, variance * upper, (values + variance * kink)[:, None]
        middle = lax.linalg.tridiagonal_solve(-down, 1 + down + up, -up, known)[:, 0]
        return (2 * middle - values,) * 2

    values = lax.scan(step, jnp.zeros(len(k)), vols**2 * grid.dt[:, None] / 2)[1]
    values = values[_STEPS - 1 :: _STEPS]
    at_the_money = np.sqrt(2 * np.pi) * values[:, _HALF_POINTS, None]
    chosen = abs(k - (at_the_money * _DEVIATIONS)[..., None]).argmin(-1)
    k, prices = k[chosen], jnp.take_along_axis(values, chosen, 1)
    deviation = implied_deviation(prices, jnp.ones(()), jnp.exp(k), "black") + 1e-9
    distance = jnp.minimum(abs(k) / deviation, _FAR)
    density = jnp.exp((k - distance**2 - deviation**2 / 4) / 2) / np.sqrt(2 * np.pi)
    return Options(jnp.exp(k), prices, density * jnp.sqrt(mesh.times[1:, None]))


class Miss(NamedTuple):
    """The model's vol less the surface's, on the option where that is surest to be too large."""

    size: Array
    error: Array
    expiry: Array
    moneyness: Array

    @property
    def matters(self) -> Array:
        return ~(abs(self.size) <= _LARGEST_MISS + _ERRORS * self.error)

    def explained(self) -> str:
        size, _, expiry, moneyness = map(float, self)
        return (
            f"the leverage misses the surface by about {100 * size:+.2f} vol points at "
            f"{expiry:.3g} years, for a strike of {moneyness:.0%} of the forward. Try a smaller "
            "max_step, in the fit and in pricing; more particles; or a variance that stays further "
            "from zero, as with a smaller vol_of_vol"
        )


def worst_miss(
    options: Options, prices: Float[Array, "periods groups strikes"], mesh: Mesh
) -> Miss:
    misses = lax.stop_gradient(prices - options.prices[:, None]) / options.vegas[:, None]
    sizes, errors = misses.mean(1), misses.std(1, ddof=1) / np.sqrt(prices.shape[1])
    excess = jnp.where(mesh.checked[:, None] > 0, abs(sizes) - _ERRORS * errors, -np.inf)
    at = jnp.unravel_index(jnp.nan_to_num(excess, nan=np.inf).argmax(), excess.shape)
    return Miss(sizes[at], errors[at], mesh.times[1:][at[0]], options.strikes[at])
