"""Likelihood ratios, for derivatives that come from a path's probability in place of its values.

A ratio is a density over its own frozen value: one, whose first derivative is the score and whose
later ones are right too. A model multiplies its deflators by the ratios of the steps before them.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from diffmc.core.arrays import count_below, prepend, summed, take_rows
from diffmc.core.breaks import derivatives_of
from diffmc.core.grid import TimeGrid, Times
from diffmc.core.model import Normals
from diffmc.models.paths.intervals import merged
from diffmc.models.paths.motion import Motion, Path

Ratios = Float[Array, "steps paths"]


def ratio_of_logs(log_density: Array) -> Array:
    return jnp.exp(log_density - lax.stop_gradient(log_density))


def normal_ratios(residual: Array, deviation: Array) -> Array:
    return ratio_of_logs(-((residual / deviation) ** 2) / 2 - jnp.log(abs(deviation)))


def multinormal_ratios(
    residual: Float[Array, "steps size paths"],
    loadings: Float[Array, "steps size factors #paths"],
    grid: TimeGrid,
) -> Ratios:
    real = (grid.dt > 0)[:, None, None, None]  # a step of padding has no density of its own
    loadings = jnp.where(
        real, loadings, np.eye(loadings.shape[1], loadings.shape[2])[None, :, :, None]
    )
    if residual.shape[1] == 1:
        return normal_ratios(residual[:, 0], jnp.sqrt((loadings[:, 0] ** 2).sum(1)))
    covariance = jnp.einsum("sikp,sjkp->spij", loadings, loadings, precision="highest")
    root = jnp.linalg.cholesky(covariance)
    root = jnp.broadcast_to(root, (len(residual), residual.shape[2], *root.shape[2:]))
    normals = solve_triangular(root, residual.swapaxes(1, 2)[..., None], lower=True)[..., 0]
    return ratio_of_logs(-(normals**2 / 2 + jnp.log(jnp.diagonal(root, 0, 2, 3))).sum(-1))


def spread_over_steps(ratios: Array, begins: Times, ends: Times, steps: int) -> Ratios:
    """Ratios for groups of steps, each put on the last step of its group. Some may be empty."""
    places = jnp.where(ends > begins, ends - 1, steps + np.arange(len(ends)))
    return jnp.ones((steps, ratios.shape[-1])).at[places].set(ratios, unique_indices=True)


def frozen(motion: Motion, grid: TimeGrid, begins: Times, ends: Times) -> Motion:
    """With the spots held fixed, and the likelihood ratios that make up for it.

    The moves must be normal, and stated against the forwards. One asset's density is taken over
    each range of steps in which it is not seen, however many steps that is.
    """

    def freeze(trend: Array, path: Path, z: Normals) -> Path:
        x = lax.stop_gradient(path.x) + (lax.stop_gradient(trend[1:]) - trend[1:])
        lag = prepend(0, x - path.x)  # zero, but it moves with the parameters
        if path.increments is None:
            shocks = (path.loadings * z[:, None, : path.loadings.shape[2]]).sum(2)
            ratios = multinormal_ratios(shocks + jnp.diff(lag, axis=0), path.loadings, grid)
        else:
            deviation, normal = merged(*path.increments, begins, ends)
            residual = deviation * normal + take_rows(lag, ends) - take_rows(lag, begins)
            empty = (grid.times[ends] == grid.times[begins])[:, None]
            ratios = normal_ratios(residual, jnp.where(empty, 1, deviation))
            ratios = spread_over_steps(ratios, begins, ends, len(x))
        return path._replace(x=x).weighted(ratios)

    assert motion.forwards is not None
    return motion.then(motion.forwards.trend(grid), freeze) if len(ends) else motion


def weights(ratios: Ratios, grid: TimeGrid, dates: Times) -> Array:
    """What to multiply the deflators on ``dates`` by."""
    done = count_below(grid.times[1:], dates + 1e-9, or_equal=True).clip(max=grid._count)
    # The ratios' values are known to be one, so only their derivatives are ever computed.
    logs = jnp.log1p(derivatives_of(ratios))
    return jnp.exp(derivatives_of(summed(logs, np.zeros(done.shape, int), done)))
