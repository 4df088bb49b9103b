"""The direction in which ``F = log |G|`` curves most, which is the best one to stratify.

Glasserman, Heidelberger and Shahabuddin (1999, eq. 9) rank the eigenvectors of the Hessian of
``F`` at the shift by ``(λ / (1 − λ))²``.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from diffmc.core.arrays import matmul
from diffmc.core.limits import PILOT_CHUNK
from diffmc.sampling.bases import Basis
from diffmc.sampling.problem import Problem, in_chunks
from diffmc.sampling.random import Key, normal_columns
from diffmc.sampling.rotations import Columns
from diffmc.sampling.search import unit

_LARGEST_DENSE = 256
_KRYLOV_SIZE = 40


def log_payoff(problem: Problem, scales: Array, z: Columns) -> Array:
    """``F`` for each column, −∞ where nothing pays. Several outputs are scaled and added."""
    size = abs(problem.chunk(z) / scales[:, None]).sum(0)
    pays = (size > 0) & jnp.isfinite(size)
    return jnp.where(pays, jnp.log(jnp.where(pays, size, 1)), -jnp.inf)


def _krylov(times_hessian: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """Lanczos's orthonormal vectors and their images, as rows. Both ends of the spectrum show."""

    def extend(state: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], Array]:
        vectors, v = state
        vectors = vectors.at[i].set(v)
        image = following = times_hessian(v[:, None])[:, 0]
        for _ in range(2):  # the second pass mends the rounding of the first
            following = unit(following - matmul(matmul(vectors, following), vectors))
        spent = abs(matmul(vectors, following)).max() > 1e-3
        return (vectors, jnp.where(spent, 0, following)), image

    empty = jnp.zeros((_KRYLOV_SIZE, len(start)))
    (vectors, _), images = lax.scan(extend, (empty, unit(start)), jnp.arange(_KRYLOV_SIZE))
    return vectors, images


def best_eigenvector(
    problem: Problem, scales: Array, basis: Basis, shift: Array, key: Key
) -> tuple[Array, int]:
    """The direction, and how many Hessian-vector products it took.

    Where ``F`` is flat, as for a digital, it is the shift's own direction.
    """
    gradient = jax.grad(lambda z: log_payoff(problem, scales, z).sum())

    def times_hessian(y: Array) -> Array:
        v = basis.expand(y)
        return basis.reduce(
            jax.jvp(gradient, (jnp.broadcast_to(shift[:, None], v.shape),), (v,))[1]
        )

    if basis.size <= _LARGEST_DENSE:
        columns = -(-basis.size // PILOT_CHUNK) * PILOT_CHUNK
        padded = jnp.eye(basis.size, columns if basis.size > PILOT_CHUNK else basis.size)
        vectors, images = jnp.eye(basis.size), in_chunks(times_hessian, padded)[:, : basis.size].T
    else:
        noise = unit(normal_columns(key, basis.size, 1)[:, 0])
        vectors, images = _krylov(times_hessian, unit(basis.reduce(shift)) + noise)
    values, coordinates = jnp.linalg.eigh(jnp.nan_to_num(matmul(vectors, images.T)))
    merit = abs(values / (1 - values))
    best = basis.expand(matmul(coordinates[:, merit.argmax()], vectors))
    best *= jnp.where(matmul(best, shift) < 0, -1, 1)
    return jnp.where(merit.max() > 1e-4, best, shift), len(vectors)
