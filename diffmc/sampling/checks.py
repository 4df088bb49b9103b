"""Catching the slips in a user's sampler that would give a wrong price or error in silence."""

from typing import Any

import numpy as np

from diffmc.core.inputs import check_type
from diffmc.core.jaxprs import reads_first
from diffmc.core.methods import is_users
from diffmc.sampling.random import Key
from diffmc.sampling.sampler import Block, Draws, Sampler, Space


def checked_draw(sampler: Sampler, key: Key, space: Space, block: Block) -> Draws:
    draws, name = sampler.draw(key, space, block), f"{type(sampler).__name__}.draw"
    if not is_users(sampler):
        return draws
    check_type(f"what {name} returns", draws, Draws, "Draws(z, log_weight)")
    if np.shape(draws.z) != (shape := (space.dim, *block.shape)):
        raise ValueError(
            f"{name} must give z the shape (space.dim, *block.shape) = {shape}; "
            f"got {np.shape(draws.z)}"
        )
    if draws.log_weight is not None and np.shape(draws.log_weight) not in ((), block.shape):
        raise ValueError(
            f"{name} must give one log_weight for each path, in block.shape = {block.shape}; "
            f"got {np.shape(draws.log_weight)}. Sum over the first axis"
        )

    def points(replicates: Any, key: Key) -> Any:
        return sampler.draw(key, space, block._replace(replicates=replicates)).z

    # One that ignores the key as well is replaying a chosen path.
    random = space.dim and reads_first(lambda key: points(block.replicates, key), key)
    if random and not reads_first(points, block.replicates, key):
        raise ValueError(
            f"{name} ignores block.replicates, so every block would repeat the same draws. All "
            "blocks get one key; use extend.normals(key, block.paths, space.dim)"
        )
    return draws
