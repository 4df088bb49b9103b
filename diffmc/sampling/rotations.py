"""Orthogonal maps of the normals. They keep the distribution, and decide what leads."""

import abc

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from diffmc.core.arrays import matmul, take_rows
from diffmc.sampling.sampler import Space

Columns = Float[Array, "dim paths"]

_MAX_PRINCIPAL_STEPS = 2048


class Rotation(eqx.Module):
    @abc.abstractmethod
    def __call__(self, space: Space, x: Columns) -> Columns: ...


class Bridge(Rotation):
    """Brownian-bridge order: each factor's end point, then its midpoints, level by level.

    An interval's normalised increment ``a`` and a new normal ``x`` give those of its two parts,
    ``c a + s x`` and ``s a − c x``, where ``c²`` is the first part's share of the time.
    """

    def __call__(self, space: Space, x: Columns) -> Columns:
        steps = len(space.times)
        if steps <= 1:
            return x
        times, rows = np.append(0.0, space.times), x.reshape(steps, -1)
        edges, increments, used = np.array([0, steps]), rows[:1], 1
        while used < steps:
            start, end = edges[:-1], edges[1:]
            middle = (start + end + 1) // 2
            splits = middle < end  # only the last level has intervals of one step
            share = (times[middle] - times[start]) / (times[end] - times[start])
            c, s = np.sqrt(share), np.sqrt(1 - share)
            new = take_rows(rows, used + np.maximum(np.cumsum(splits) - 1, 0))
            old_weights, new_weights = (
                jnp.asarray(w[..., None]) for w in (np.c_[c, s], np.c_[s, -c])
            )
            parts = old_weights * increments[:, None] + new_weights * new[:, None]
            kept = np.flatnonzero(np.c_[np.ones_like(splits), splits])
            increments = take_rows(parts.reshape(2 * len(start), -1), kept)
            edges, used = np.union1d(edges, middle), len(kept)
        return increments.reshape(x.shape)


def principal_increments(space: Space) -> np.ndarray:
    """As columns, the normalised increments of a Brownian path's principal components."""
    if len(space.times) > _MAX_PRINCIPAL_STEPS:
        raise ValueError(
            f"principal components need at most {_MAX_PRINCIPAL_STEPS:,} steps; "
            f"got {len(space.times):,}"
        )
    path = np.tril(np.broadcast_to(np.sqrt(space.dt), (len(space.dt),) * 2))
    vectors = np.linalg.eigh(path.T @ path)[1][:, ::-1]
    return vectors * np.where(vectors[:1] < 0, -1, 1)


class Principal(Rotation):
    """The principal components of each factor's path. It costs O(steps²) a path."""

    matrix: Float[Array, "steps steps"]

    def __call__(self, space: Space, x: Columns) -> Columns:
        return (
            matmul(self.matrix, x.reshape(len(self.matrix), -1)).reshape(x.shape) if x.size else x
        )


class Householder(Rotation):
    """Takes the first few axes to given directions, up to sign, in O(dim × rank) a path.

    The reflections are kept in the compact form ``I − W Vᵀ`` of Schreiber and Van Loan (1989).
    """

    v: Float[Array, "dim rank"]
    w: Float[Array, "dim rank"]

    @staticmethod
    def onto(directions: Float[Array, "dim rank"]) -> "Householder":
        """The directions are made orthogonal in order. Whatever they are, this is a rotation."""
        packed, tau = jnp.linalg.qr(directions, mode="raw")
        v = (jnp.tril(packed.T, -1) + jnp.eye(len(directions), len(tau))) * (tau != 0)
        inverse = jnp.triu(matmul(v.T, v), 1) + jnp.diag(1 / jnp.where(tau != 0, tau, 1))
        return Householder(v, solve_triangular(inverse, v.T, trans=1).T)

    def __call__(self, space: Space, x: Columns) -> Columns:
        return x - matmul(self.w, matmul(self.v.T, x))
