"""Pseudo-random points, alone or in antithetic pairs."""

import jax.numpy as jnp
from jax import Array

from diffmc.sampling.random import Key, normals
from diffmc.sampling.sampler import Draws, Layout, Sampler, Space


class Plain(Sampler):
    """Independent paths."""

    def layout(self, paths: int) -> Layout:
        return Layout(max(paths, 2), 1)

    def draw(self, key: Key, space: Space, replicates: Array, members: Array) -> Draws:
        return Draws(normals(key, replicates, space.dim)[:, None])


class Antithetic(Sampler):
    """Pairs of paths, ``z`` and ``−z``. The error comes from the pairs' means."""

    def layout(self, paths: int) -> Layout:
        return Layout(max(-(-paths // 2), 2), 2)

    def draw(self, key: Key, space: Space, replicates: Array, members: Array) -> Draws:
        z = normals(key, replicates, space.dim)[:, None]
        return Draws(jnp.where(members[:, None] == 0, z, -z))
