"""The loop over chunks of paths, on every device."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.arrays import recomputed
from diffmc.core.limits import MAX_STORED
from diffmc.engine.devices import from_all_devices, this_device
from diffmc.engine.moments import Moments
from diffmc.sampling.random import Key
from diffmc.sampling.sampler import Layout, Sampler, Space

# From normals shaped (dim, paths) to a dict of quantities, each with a last axis over the paths.
Sample = Callable[[Array], dict[str, Array]]

_CACHED = 2**15  # numbers in a chunk's largest array: a few such arrays fit a core's L2 cache
_NARROWEST, _WIDEST = 256, 4096  # narrower, and each operation's fixed cost shows
_ROOMY = 2**23  # numbers that a chunk may hold before it is narrowed to save memory
_VECTOR = 16


def default_chunk(working: int, stored: int) -> int:
    """Paths in a chunk, given the numbers that a path works on at a time and holds in all."""
    if stored > MAX_STORED // _VECTOR:
        raise ValueError(
            f"one path would hold {stored:,} numbers; the limit is {MAX_STORED // _VECTOR:,}. "
            "Use fewer steps, rates or products"
        )
    width = min(max(_CACHED // max(working, 1), _NARROWEST), _WIDEST, _ROOMY // max(stored, 1))
    return max(1 << max(width, 1).bit_length() - 1, _VECTOR)


def _ceil(a: int, b: int) -> int:
    return -(-a // b)


class Plan(NamedTuple):
    """Each device runs ``rounds`` groups of replicates, each in ``blocks`` chunks of members."""

    layout: Layout
    devices: int
    rounds: int
    replicates: int
    blocks: int
    members: int

    @staticmethod
    def of(layout: Layout, chunk: int, devices: int) -> "Plan":
        blocks = _ceil(layout.size, chunk)
        members = _ceil(layout.size, blocks)
        widest = max(chunk // members, 1)
        rounds = _ceil(layout.replicates, devices * widest)
        replicates = _ceil(layout.replicates, devices * rounds)
        replicates = min(_ceil(replicates, _VECTOR) * _VECTOR, widest, layout.replicates)
        return Plan(layout, devices, rounds, replicates, blocks, members)


def _indices(block: Array, width: int, count: int) -> tuple[Array, Array]:
    """A block of indices, and which are real. Padding repeats the last, so it cannot misbehave."""
    index = block * np.uint32(width) + jnp.arange(width, dtype=jnp.uint32)
    return jnp.minimum(index, np.uint32(count - 1)), index < np.uint32(count)


class Tally(NamedTuple):
    mean: Array
    stderr: Array
    nonfinite: Array


def tally(sample: Sample, sampler: Sampler, key: Key, space: Space, plan: Plan) -> dict[str, Tally]:
    """The mean of each sampled quantity, with its error from the replicates. For ``on_devices``."""
    layout, width = plan.layout, plan.members * plan.replicates

    @jax.jit  # traced once, for its shapes and for the loop
    def block_sums(replicates: Array, real: Array, block: Array) -> dict[str, Any]:
        members, used = _indices(block, plan.members, layout.size)
        z, log_weight = sampler.draw(key, space, replicates, members)
        sums = {}
        for name, x in sample(z.reshape(space.dim, width)).items():
            x = x.reshape(*x.shape[:-1], plan.members, plan.replicates)
            if log_weight is not None:
                x *= jnp.exp(log_weight)
            if layout.size % plan.members:
                x = jnp.where(used[:, None], x, 0)
            sums[name] = x.sum(-2), (~jnp.isfinite(x) & real).sum((-2, -1), dtype=jnp.uint32)
        return sums

    shapes = jax.eval_shape(block_sums, *_indices(jnp.uint32(0), plan.replicates, 1), jnp.uint32(0))
    zeros = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)

    def replicate_sums(replicates: Array, real: Array) -> dict[str, Any]:
        if plan.blocks == 1:
            return block_sums(replicates, real, jnp.uint32(0))

        @recomputed
        def add_block(sums: Any, block: Array) -> tuple[Any, None]:
            return jax.tree.map(jnp.add, sums, block_sums(replicates, real, block)), None

        return lax.scan(add_block, zeros, jnp.arange(plan.blocks, dtype=jnp.uint32))[0]

    @recomputed  # so that memory is flat in the paths under jax.grad too
    def add_round(state: Any, group: Array) -> tuple[Any, None]:
        replicates, real = _indices(group, plan.replicates, layout.replicates)
        return {
            name: (state[name][0].add(total / layout.size, real), state[name][1] + nonfinite)
            for name, (total, nonfinite) in replicate_sums(replicates, real).items()
        }, None

    start = {name: (Moments.empty(count.shape), count) for name, (_, count) in zeros.items()}
    groups = jnp.arange(plan.rounds, dtype=jnp.uint32) * np.uint32(plan.devices)
    own = lax.scan(add_round, start, groups + this_device(plan.devices))[0]
    return {
        name: Tally._make([*moments.merged(), nonfinite.sum(0, dtype=jnp.uint32)])
        for name, (moments, nonfinite) in from_all_devices(plan.devices, own).items()
    }


def collect(
    sample: Callable[[Array, Array | None], Any],
    sampler: Sampler,
    key: Key,
    space: Space,
    plan: Plan,
) -> Any:
    """This device's share of every ``sample(z, log_weight)``, replicate by replicate.

    The first axis runs over paths. The last devices' shares end in padding.
    """
    layout, width = plan.layout, plan.members * plan.replicates

    def block(replicates: Array, index: Array) -> Any:
        members, _ = _indices(index, plan.members, layout.size)
        z, log_weight = sampler.draw(key, space, replicates, members)
        weight = None if log_weight is None else log_weight.reshape(width)

        def by_path(x: Array) -> Array:
            shape = x.shape[:-1]
            x = jnp.broadcast_to(x, (*shape, width)).reshape(*shape, plan.members, plan.replicates)
            return jnp.moveaxis(x, (-1, -2), (0, 1))

        return jax.tree.map(by_path, sample(z.reshape(space.dim, width), weight))

    def one_round(group: Array) -> Any:
        replicates, _ = _indices(group, plan.replicates, layout.replicates)
        blocks = jnp.arange(plan.blocks, dtype=jnp.uint32)
        return lax.map(functools.partial(block, replicates), blocks)

    def in_order(x: Array) -> Array:
        rest = x.shape[4:]  # after rounds, blocks, replicates and members
        groups = plan.rounds * plan.replicates
        x = x.swapaxes(1, 2).reshape(groups, plan.blocks * plan.members, *rest)
        return x[:, : layout.size].reshape(groups * layout.size, *rest)

    first = this_device(plan.devices) * np.uint32(plan.rounds)
    rounds = lax.map(one_round, first + jnp.arange(plan.rounds, dtype=jnp.uint32))
    return jax.tree.map(in_order, rounds)
