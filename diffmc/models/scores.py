"""Likelihood ratios, for derivatives that come from a path's probability in place of its values.

A ratio is a density over its own frozen value: one, whose first derivative is the score and whose
later ones are right too. A model multiplies its deflators by the ratios of the steps before them.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from diffmc.core.arrays import prepend, running_product, take_rows
from diffmc.core.grid import TimeGrid
from diffmc.core.jumps import derivatives_of

Ratios = Float[Array, "steps paths"]


def ratio_of_logs(log_density: Array) -> Array:
    return jnp.exp(log_density - lax.stop_gradient(log_density))


def normal_ratios(residual: Array, deviation: Array) -> Array:
    return ratio_of_logs(-((residual / deviation) ** 2) / 2 - jnp.log(abs(deviation)))


def multinormal_ratios(
    residual: Float[Array, "steps size paths"], loadings: Float[Array, "steps size factors #paths"]
) -> Ratios:
    if residual.shape[1] == 1:
        return normal_ratios(residual[:, 0], jnp.sqrt((loadings[:, 0] ** 2).sum(1)))
    covariance = jnp.einsum("sikp,sjkp->spij", loadings, loadings, precision="highest")
    root = jnp.linalg.cholesky(covariance)
    root = jnp.broadcast_to(root, (len(residual), residual.shape[2], *root.shape[2:]))
    normals = solve_triangular(root, residual.swapaxes(1, 2)[..., None], lower=True)[..., 0]
    return ratio_of_logs(-(normals**2 / 2 + jnp.log(jnp.diagonal(root, 0, 2, 3))).sum(-1))


def spread_over_steps(ratios: Array, ends: np.ndarray, steps: int) -> Ratios:
    """Ratios for groups of steps, each put on the last step of its group."""
    return jnp.ones((steps, ratios.shape[-1])).at[ends - 1].set(ratios)


def weights(ratios: Ratios, grid: TimeGrid, dates: np.ndarray) -> Array:
    """What to multiply the deflators on ``dates`` by."""
    done = np.searchsorted(grid.times, dates + 1e-9, side="right") - 1
    return 1 + derivatives_of(take_rows(prepend(1, running_product(ratios)), done))
