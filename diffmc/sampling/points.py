"""Points whose coordinates can be drawn a few at a time, so that padding need not be drawn."""

import abc

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, UInt32

from diffmc.core.modules import Light, made
from diffmc.sampling.random import Key
from diffmc.sampling.sampler import Block, Draws, Layout, Sampler, Space

_AT_ONCE = 4  # steps


class Unweighted(Sampler, Light):
    @property
    def weighted(self) -> bool:
        return False


class Points(Unweighted):
    """A coordinate depends on its own axis, and not on how many there are."""

    @abc.abstractmethod
    def _coordinates(
        self, key: Key, dim: int, block: Block, axes: UInt32[Array, "axes 1 1"]
    ) -> Float[Array, "axes rows columns"]:
        """Along some consecutive ``axes`` of all ``dim``."""

    def draw(self, key: Key, space: Space, block: Block) -> Draws:
        return Draws(self._coordinates(key, space.dim, block, _axes(space.dim)))

    def _padded(self, times: np.ndarray, steps: int) -> Sampler:
        if steps <= 2 * _AT_ONCE:
            return self
        return made(FirstSteps, points=self, count=np.uint32(len(times) - 1))


def _axes(count: int) -> Array:
    return jnp.arange(count, dtype=jnp.uint32).reshape(count, 1, 1)


class FirstSteps(Unweighted):
    """The points on at least the first ``count`` steps, and zeros on the rest."""

    points: Points
    count: Array | np.uint32

    def layout(self, paths: int) -> Layout:
        return self.points.layout(paths)

    def draw(self, key: Key, space: Space, block: Block) -> Draws:
        steps = max(_AT_ONCE >> (space.factors - 1).bit_length(), 1)
        rows = steps * space.factors

        def draw(i: Array, z: Array) -> Array:
            first = jnp.minimum(i * np.uint32(rows), np.uint32(space.dim - rows))
            part = self.points._coordinates(key, space.dim, block, first + _axes(rows))
            return lax.dynamic_update_slice_in_dim(z, part, first, 0)

        rounds = (self.count + (steps - 1)) // steps
        return Draws(
            lax.fori_loop(np.uint32(0), rounds, draw, jnp.zeros((space.dim, *block.shape)))
        )
