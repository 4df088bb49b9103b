"""Stratified sampling along directions (Glasserman, Heidelberger and Shahabuddin, 1999)."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.checked import checked_array
from diffmc.core.inputs import Numbers, as_count, check_rank, concrete
from diffmc.core.special import quantile
from diffmc.sampling.composed import Composed, Preset
from diffmc.sampling.points import Unweighted
from diffmc.sampling.random import Key, normals, threefry, uniform_from_bits
from diffmc.sampling.rotations import Householder
from diffmc.sampling.sampler import Block, Draws, Layout, Sampler, Space, check_dimension

MAX_STRATA = 2**20
_LEAST_SWEEPS = 8


class Strata(Sampler):
    """A replicate has one point in each cell of a grid of equal probability on the first axes."""

    counts: tuple[int, ...] = eqx.field(static=True)

    def layout(self, paths: int) -> Layout:
        cells = math.prod(self.counts)
        return Layout(max(-(-paths // cells), _LEAST_SWEEPS), cells)

    def draw(self, key: Key, space: Space, block: Block) -> Draws:
        z = normals(key, block.paths, space.dim)
        cell = block.members
        for axis, count in enumerate(self.counts[: space.dim]):
            high, low = threefry(key, block.paths, np.uint32(axis))
            cell, stratum = cell // count, cell % count
            lower = stratum.astype(float) + uniform_from_bits(high, low)
            upper = (count - 1 - stratum).astype(float) + uniform_from_bits(~high, ~low)
            z = z.at[axis].set(quantile(lower / count, upper / count))
        return Draws(z)


class Stratified(Preset, Unweighted):
    """Equally likely strata along one or a few directions, with one path in each.

    Args:
        direction: Shape ``(dim,)``, or ``(count, dim)`` for several, which are made orthogonal in
            order. By default, the end point of the first factor's Brownian path.
        strata: How many along each direction: one number, or one for each.

    A replicate is one sweep of all the cells, and at least eight run.
    """

    direction: Array | None
    strata: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, direction: Numbers | None = None, strata: int | Sequence[int] = 100) -> None:
        self.direction = None if direction is None else _as_directions(direction)
        count = 1 if self.direction is None else len(self.direction)
        each = list(np.ravel(strata)) if np.ndim(strata) else [strata] * count
        self.strata = tuple(as_count("strata", n, 1, MAX_STRATA) for n in each)
        if len(each) != count or math.prod(self.strata) > MAX_STRATA:
            raise ValueError(
                f"strata must be one number or one for each of the {count} directions, making at "
                f"most {MAX_STRATA:,} cells; got {self.strata}"
            )

    @property
    def _dimension(self) -> int | None:
        return None if self.direction is None else np.shape(self.direction)[1]

    def layout(self, paths: int) -> Layout:
        return Strata(self.strata).layout(paths)

    def _padded(self, times: np.ndarray, steps: int) -> Sampler | None:
        """The default direction has no part in a step of no length."""
        return self if self.direction is None else None

    def ready(self, space: Space) -> Sampler:
        if self.direction is None:
            directions = jnp.outer(jnp.sqrt(space.dt), np.arange(space.factors) == 0)
            directions = directions.reshape(1, space.dim)
        else:
            directions = self.direction
            check_dimension("direction", directions.shape[1], space)
        rotations = (Householder.onto(directions.T),) if space.dim else ()
        return Composed(Strata(self.strata), rotations, None)


def _as_directions(direction: Numbers) -> Array:
    array = checked_array("direction", direction)
    check_rank("direction", array.shape, (1, 2))
    known, rows = concrete(array), jnp.atleast_2d(array)
    if known is not None and np.linalg.matrix_rank(known.reshape(rows.shape)) < len(rows):
        raise ValueError(f"direction must be non-zero and linearly independent; got {known}")
    return rows
