"""Orthogonal maps of the normals. They keep the distribution, and decide what leads."""

import abc
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from diffmc.core.arrays import matmul, nonzero, numpy_for, take_rows
from diffmc.core.modules import Light, made
from diffmc.core.padding import repeating_last
from diffmc.sampling.sampler import Space

Columns = Float[Array, "dim paths"]

_MAX_PRINCIPAL_STEPS = 2048


class Rotation(Light):
    @abc.abstractmethod
    def __call__(self, space: Space, x: Columns) -> Columns: ...


class _Tree(NamedTuple):
    """Steps halved again and again, the first half the longer. A leaf is one step, or is empty.

    The levels are applied as two rounds of small matrices, about √steps on a side. That is several
    times faster than one level at a time, which XLA recomputes for every step.

    Attributes:
        steps: For each coarse interval, the step in each of its leaves; one past the last for none.
        order: Takes the normals in bridge order to the columns of the coarse matrix.
        places: For each coarse interval, where its own increment and its new normals are.
        leaves: Each step's.
    """

    steps: np.ndarray
    order: np.ndarray
    places: np.ndarray
    leaves: np.ndarray

    @staticmethod
    @functools.lru_cache(maxsize=256)
    def of(steps: int, room: int) -> "_Tree":
        levels = (room - 1).bit_length()
        count, sizes = 2 ** (levels // 2), np.array([steps])
        splits = [sizes > 0]  # the first normal gives the whole increment
        for _ in range(levels):
            splits.append(sizes > 1)
            sizes = np.c_[(sizes + 1) // 2, sizes // 2].ravel()
        taken = np.concatenate(splits)
        normals = np.split((np.cumsum(taken) - 1) * taken, 2 ** np.arange(levels // 2, levels))
        places = [np.arange(count), *normals[1:]]
        return _Tree(
            np.where(sizes, np.cumsum(sizes) - 1, steps).reshape(count, -1),
            np.eye(count)[normals[0]],
            np.concatenate([x.reshape(count, -1) for x in places], 1).astype(np.uint32),
            repeating_last(np.flatnonzero(sizes), room).astype(np.uint32),
        )


@functools.cache
def _halves(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Which leaves are in the first and the second half of each interval, the whole one first."""
    signs = np.ones((1, 1))
    while len(signs) < size:
        signs = np.c_[np.kron(signs, [[1], [1]]), np.kron(np.eye(len(signs)), [[1], [-1]])]
    return 1.0 * (signs > 0), 1.0 * (signs < 0)


def _increments(lengths: Any) -> Any:
    """From an interval's normalised increment and its new normals, to those of its leaves.

    A new normal moves one half up and the other down, so that their sum stays as it was.
    """
    first, second = _halves(lengths.shape[-1])
    left, right = ((lengths[..., None] * half).sum(-2, keepdims=True) for half in (first, second))
    whole, other = nonzero(left + right), right + (np.arange(len(first)) == 0) * left
    up, down = (other / nonzero(left) / whole) ** 0.5, (left / nonzero(right) / whole) ** 0.5
    return lengths[..., None] ** 0.5 * (first * up - second * down)


class Bisections(Rotation):
    """Brownian-bridge order, worked out for some steps. ``places`` and ``leaves`` are a tree's."""

    coarse: Float[Array, "count count"]
    fine: Float[Array, "count size size"]
    places: Any
    leaves: Any

    @staticmethod
    def of(dt: Any, room: int) -> "Bisections":
        """For a grid that is padded to ``room`` steps."""
        tree, xp = _Tree.of(len(dt), room), numpy_for(dt)
        lengths = xp.append(dt, 0)[tree.steps]
        coarse = (_increments(lengths.sum(1))[..., None] * tree.order).sum(1)
        fine = _increments(lengths)
        return made(Bisections, coarse=coarse, fine=fine, places=tree.places, leaves=tree.leaves)

    def __call__(self, space: Space, x: Columns) -> Columns:
        rows, count = x.reshape(len(self.leaves), -1), len(self.coarse)
        rows = rows.at[:count].set(matmul(self.coarse, rows[:count]))
        parts = matmul(self.fine, take_rows(rows, self.places.astype(np.int32)))
        leaves = self.leaves.astype(np.int32)
        return take_rows(parts.reshape(self.places.size, -1), leaves).reshape(x.shape)


class Bridge(Rotation):
    """Brownian-bridge order: each factor's end point, then its midpoints, level by level."""

    def __call__(self, space: Space, x: Columns) -> Columns:
        steps = len(space.times)
        return x if steps <= 1 else Bisections.of(space.dt, steps)(space, x)


def principal_increments(space: Space) -> np.ndarray:
    """As columns, the normalised increments of a Brownian path's principal components."""
    if len(space.times) > _MAX_PRINCIPAL_STEPS:
        raise ValueError(
            f"principal components need at most {_MAX_PRINCIPAL_STEPS:,} steps; "
            f"got {len(space.times):,}"
        )
    xp = numpy_for(space.times)
    path = xp.tril(xp.broadcast_to(xp.sqrt(space.dt), (len(space.dt),) * 2))
    vectors = xp.linalg.eigh(path.T @ path)[1][:, ::-1]
    return vectors * xp.where(vectors[:1] < 0, -1, 1)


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
