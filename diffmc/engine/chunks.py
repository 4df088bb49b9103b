"""The loop over chunks of paths, on every device."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from diffmc.core.limits import MAX_STORED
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

    devices: int
    rounds: int
    replicates: int
    blocks: int
    members: int

    @staticmethod
    def of(layout: Layout, chunk: int) -> "Plan":
        blocks = _ceil(layout.size, chunk)
        members = _ceil(layout.size, blocks)
        widest = max(chunk // members, 1)
        devices = len(jax.devices()) if layout.paths > chunk else 1
        rounds = _ceil(layout.replicates, devices * widest)
        replicates = _ceil(layout.replicates, devices * rounds)
        replicates = min(_ceil(replicates, _VECTOR) * _VECTOR, widest, layout.replicates)
        return Plan(devices, rounds, replicates, blocks, members)


def _indices(block: Array, width: int, count: int) -> tuple[Array, Array]:
    """A block of indices, and which are real. Padding repeats the last, so it cannot misbehave."""
    index = block * np.uint32(width) + jnp.arange(width, dtype=jnp.uint32)
    return jnp.minimum(index, np.uint32(count - 1)), index < np.uint32(count)


def on_devices(devices: int, work: Callable[[Array], Any]) -> Any:
    """``work(device)`` for each device, stacked along a first axis."""

    def stacked(device: Array) -> Any:
        return jax.tree.map(lambda x: x[None], work(device[0]))

    if devices > 1:
        spec = PartitionSpec("diffmc")
        mesh = Mesh(np.array(jax.devices()), ("diffmc",))
        # Unchecked, because users' loops do not mark their carries as varying across devices.
        stacked = jax.shard_map(stacked, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    return stacked(jnp.arange(devices, dtype=jnp.uint32))


class Tally(NamedTuple):
    mean: Array
    stderr: Array
    nonfinite: Array


def tally(
    sample: Sample, sampler: Sampler, key: Key, space: Space, layout: Layout, chunk: int
) -> dict[str, Tally]:
    """The mean of each sampled quantity, with its error from the replicates."""
    plan = Plan.of(layout, chunk)
    width = plan.members * plan.replicates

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
    # Reverse mode then reruns a chunk rather than storing it, so memory is flat in the paths.
    recomputed = functools.partial(jax.checkpoint, prevent_cse=False)

    def replicate_sums(replicates: Array, real: Array) -> dict[str, Any]:
        if plan.blocks == 1:
            return block_sums(replicates, real, jnp.uint32(0))

        @recomputed
        def add_block(sums: Any, block: Array) -> tuple[Any, None]:
            return jax.tree.map(jnp.add, sums, block_sums(replicates, real, block)), None

        return lax.scan(add_block, zeros, jnp.arange(plan.blocks, dtype=jnp.uint32))[0]

    @recomputed
    def add_round(state: Any, group: Array) -> tuple[Any, None]:
        replicates, real = _indices(group, plan.replicates, layout.replicates)
        return {
            name: (state[name][0].add(total / layout.size, real), state[name][1] + nonfinite)
            for name, (total, nonfinite) in replicate_sums(replicates, real).items()
        }, None

    def work(device: Array) -> Any:
        start = {name: (Moments.empty(count.shape), count) for name, (_, count) in zeros.items()}
        groups = jnp.arange(plan.rounds, dtype=jnp.uint32) * np.uint32(plan.devices) + device
        return lax.scan(add_round, start, groups)[0]

    return {
        name: Tally(*moments.merged(), nonfinite.sum(0, dtype=jnp.uint32))
        for name, (moments, nonfinite) in on_devices(plan.devices, work).items()
    }


def collect(
    sample: Callable[[Array, Array | None], Any],
    sampler: Sampler,
    key: Key,
    space: Space,
    layout: Layout,
    chunk: int,
) -> Any:
    """Every path's ``sample(z, log_weight)``, along a first axis, replicate by replicate."""
    plan = Plan.of(layout, chunk)
    width = plan.members * plan.replicates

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

    def work(device: Array) -> Any:
        first = device * np.uint32(plan.rounds)
        return lax.map(one_round, first + jnp.arange(plan.rounds, dtype=jnp.uint32))

    def in_order(x: Array) -> Array:
        rest = x.shape[5:]  # after devices, rounds, blocks, replicates and members
        groups = plan.devices * plan.rounds * plan.replicates
        x = x.swapaxes(2, 3).reshape(groups, plan.blocks * plan.members, *rest)
        return x[: layout.replicates, : layout.size].reshape(layout.paths, *rest)

    return jax.tree.map(in_order, on_devices(plan.devices, work))
