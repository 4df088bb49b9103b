"""Pseudo-random points, alone or in antithetic pairs."""

import jax.numpy as jnp

from diffmc.sampling.random import Key, normals
from diffmc.sampling.sampler import Block, Draws, Layout, Sampler, Space


class Unweighted(Sampler):
    @property
    def weighted(self) -> bool:
        return False


class Plain(Unweighted):
    """Independent paths."""

    def layout(self, paths: int) -> Layout:
        return Layout(max(paths, 2), 1)

    def draw(self, key: Key, space: Space, block: Block) -> Draws:
        return Draws(normals(key, block.replicates, space.dim))


class Antithetic(Unweighted):
    """Pairs of paths, ``z`` and ``−z``. The error comes from the pairs' means."""

    def layout(self, paths: int) -> Layout:
        return Layout(max(-(-paths // 2), 2), 2)

    def draw(self, key: Key, space: Space, block: Block) -> Draws:
        z = normals(key, block.replicates, space.dim)
        return Draws(jnp.where(block.members == 0, z, -z))
