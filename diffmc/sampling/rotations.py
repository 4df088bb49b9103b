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


def _bisections(times: np.ndarray, edges: np.ndarray, levels: int) -> tuple[np.ndarray, ...]:
    """Halve each interval of steps, again and again.

    An interval's normalised increment ``a`` and a new normal ``x`` give those of its two parts,
    ``c a + s x`` and ``s a − c x``, where ``c²`` is the first part's share of the time.

    Returns the parts' edges; for each interval, the matrix from its increment and its new normals
    to its parts' increments; and the places of those inputs in bridge order.
    """
    count, size = len(edges) - 1, 2**levels
    matrices, used = np.tile(np.eye(1, size), (count, 1, 1)), count
    places = [np.arange(count)[:, None]]
    for width in (2**level for level in range(levels)):
        start, end = edges[:-1], edges[1:]
        middle = (start + end + 1) // 2
        splits = middle < end  # at the last level some second parts may be empty
        share = (times[middle] - times[start]) / (times[end] - times[start])
        c, s = (np.sqrt(x).reshape(count, width, 1) for x in (share, 1 - share))
        new = np.eye(width, size, width)
        matrices = np.stack([c * matrices + s * new, s * matrices - c * new], 2).reshape(
            count, -1, size
        )
        places.append(np.where(splits, used + np.cumsum(splits) - 1, 0).reshape(count, width))
        edges, used = np.append(np.c_[start, middle], edges[-1]), used + splits.sum()
    return edges, matrices, np.concatenate(places, 1)


class Bridge(Rotation):
    """Brownian-bridge order: each factor's end point, then its midpoints, level by level.

    The levels are applied as two rounds of small matrices, about √steps on a side. That is several
    times faster than one level at a time, which XLA recomputes for every step.
    """

    def __call__(self, space: Space, x: Columns) -> Columns:
        steps = len(space.times)
        if steps <= 1:
            return x
        times, rows = np.append(0.0, space.times), x.reshape(steps, -1)
        levels = (steps - 1).bit_length()
        edges, (coarse,), _ = _bisections(times, np.array([0, steps]), levels // 2)
        edges, fine, places = _bisections(times, edges, levels - levels // 2)
        rows = rows.at[: len(coarse)].set(matmul(jnp.asarray(coarse), rows[: len(coarse)]))
        parts = matmul(jnp.asarray(fine), rows[places]).reshape(places.size, -1)
        return take_rows(parts, np.flatnonzero(np.diff(edges))).reshape(x.shape)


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


class Matrix(Rotation):
    """An orthogonal matrix over all the normals, or over the steps of each factor alike."""

    matrix: Float[Array, "size size"]

    def __call__(self, space: Space, x: Columns) -> Columns:
        return (
            matmul(self.matrix, x.reshape(len(self.matrix), -1)).reshape(x.shape) if x.size else x
        )


class Householder(Rotation):
    """Takes the first few axes to given directions, up to sign, in O(dim × rank) a path.

    The reflections are kept in the compact form ``I − W Vᵀ`` of Schreiber and Van Loan (1989).
    """

    v: Float[Array, "rank dim"]  # transposed once, here: a product with v.T is five times slower
    w: Float[Array, "dim rank"]

    @staticmethod
    def onto(directions: Float[Array, "dim rank"]) -> "Householder":
        """The directions are made orthogonal in order. Whatever they are, this is a rotation."""
        packed, tau = jnp.linalg.qr(directions, mode="raw")
        v = (jnp.tril(packed.T, -1) + jnp.eye(len(directions), len(tau))) * (tau != 0)
        inverse = jnp.triu(matmul(v.T, v), 1) + jnp.diag(1 / jnp.where(tau != 0, tau, 1))
        return Householder(v.T, solve_triangular(inverse, v.T, trans=1).T)

    def __call__(self, space: Space, x: Columns) -> Columns:
        return x - matmul(self.w, matmul(self.v, x))
