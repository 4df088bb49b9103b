"""The directions in which a weighted payoff changes most, from its gradients on a pilot."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from diffmc.core.arrays import matmul
from diffmc.sampling.assess import log_variances
from diffmc.sampling.problem import Problem, in_chunks
from diffmc.sampling.proposals import shift_log_weights
from diffmc.sampling.random import Key, normal_columns
from diffmc.sampling.rotations import Columns
from diffmc.sampling.search import Pilot, log_size, unit

_SHIFT_RANK = 3
_GRADIENTS = 1024


def leading(key: Key, columns: Columns, rank: int) -> Array:
    """The leading eigenvectors of ``columns columnsᵀ`` (Halko, Martinsson and Tropp, 2011)."""
    dim = len(columns)
    columns = columns / jnp.maximum(abs(columns).max(), jnp.finfo(columns.dtype).tiny)
    basis = jnp.eye(dim)
    if dim > 2 * rank:
        basis = normal_columns(key, dim, 2 * rank)
        for _ in range(2):
            basis = jnp.linalg.qr(matmul(columns, matmul(columns.T, basis)))[0]
    reduced = matmul(basis.T, columns)
    return matmul(basis, jnp.linalg.eigh(matmul(reduced, reduced.T))[1][:, ::-1][:, :rank])


def pilot_gradients(problem: Problem, pilot: Pilot, key: Key) -> tuple[Pilot, Columns]:
    """Part of the pilot, with one value for each path and its gradient.

    Several outputs are added with random signs, which gives the sum of their gradient matrices in
    one backward pass.
    """
    z, log_weight = pilot.z[:, :_GRADIENTS], pilot.log_weight[:_GRADIENTS]
    outputs = len(jax.eval_shape(problem.values, z))
    sizes = jnp.exp(log_variances(pilot, 0.0) / 2) * pilot.scales()
    sizes = jnp.where(sizes > 0, sizes, jnp.inf)[:outputs, None]  # a stand-in may have fewer
    signs = jnp.sign(normal_columns(key, outputs, z.shape[1])) / sizes

    def slope(z: Columns, signs: Array) -> tuple[Array, Columns]:
        values, back = jax.vjp(lambda z: (signs * problem.chunk(z)).sum(0), z)
        return values, back(jnp.ones_like(values))[0]

    values, gradients = jax.tree.map(
        lambda x: jnp.where(jnp.isfinite(x), x, 0), in_chunks(slope, z, signs)
    )
    return Pilot(z, values[None], log_weight), gradients


def weighted_slopes(
    pilot: Pilot, slopes: Columns, log_weight: Array, towards: Array
) -> Float[Array, "dim columns"]:
    """Columns whose outer products add up to ``E[∇h ∇hᵀ]`` under a proposal."""
    exponent = jnp.where(pilot.values[0] != 0, log_weight + pilot.log_weight, -jnp.inf) / 2
    mass = jnp.exp(exponent - jnp.where(jnp.isfinite(exponent.max()), exponent.max(), 0))
    columns = slopes * mass
    # A jump has no gradient. Poincaré's inequality bounds a continuous payoff's variance by its
    # squared gradient, so any excess is due to jumps, and is put along the way to the paying paths.
    energy, square = (columns**2).sum(), ((pilot.values * mass) ** 2).sum()
    jumps = jnp.maximum(square / 2 - energy, 1e-6 * energy)
    return jnp.concatenate([columns, jnp.sqrt(jumps) * unit(towards).T], axis=1)


def partial_shift(mean: Array, pilot: Pilot, gradients: Columns, key: Key) -> Array:
    """As far towards ``mean`` as the gradient's mass lies, and within its leading directions.

    Sobol points integrate the leading direction almost exactly. What is left comes from the other
    directions, and is largest where the gradient is, rather than where the payoff is. A shift's
    noise in those directions would add to it.
    """
    mass = jax.nn.softmax(log_size(jnp.linalg.norm(gradients, axis=0)) + pilot.log_weight)
    fraction = matmul(matmul(mean, pilot.z), mass) / matmul(mean, mean)
    shift = jnp.clip(jnp.nan_to_num(fraction, nan=0.9), 0, 1) * mean
    columns = weighted_slopes(pilot, gradients, shift_log_weights(shift, pilot.z), mean[None])
    directions = leading(key, columns, min(_SHIFT_RANK, len(mean)))
    return matmul(directions, matmul(shift, directions))
