"""Pseudo-random points, alone or in antithetic pairs."""

import jax.numpy as jnp
from jax import Array

from diffmc.sampling.points import Points
from diffmc.sampling.random import Key, normal_from_bits, threefry
from diffmc.sampling.sampler import Block, Layout


class Plain(Points):
    """Independent paths."""

    def layout(self, paths: int) -> Layout:
        return Layout(max(paths, 2), 1)

    def _coordinates(self, key: Key, dim: int, block: Block, axes: Array) -> Array:
        return normal_from_bits(*threefry(key, block.replicates[None], axes))


class Antithetic(Points):
    """Pairs of paths, ``z`` and ``−z``. The error comes from the pairs' means."""

    def layout(self, paths: int) -> Layout:
        return Layout(max(-(-paths // 2), 2), 2)

    def _coordinates(self, key: Key, dim: int, block: Block, axes: Array) -> Array:
        z = normal_from_bits(*threefry(key, block.replicates[None], axes))
        return jnp.where(block.members == 0, z, -z)
