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
from diffmc.engine.moments import Moments, Sum
from diffmc.engine.tally import Sizes, Tally
from diffmc.sampling.sampler import Block, Draws, Layout

# From normals shaped (dim, paths) to a dict of quantities, each with a last axis over the paths.
Sample = Callable[[Array], dict[str, Array]]
Draw = Callable[[Block], Draws]

_CACHED = 2**15  # numbers in a chunk's largest array: a few such arrays fit a core's L2 cache
_NARROWEST, _WIDEST = 128, 4096  # narrower, and each operation's fixed cost shows
_ROOMY = 2**23  # numbers that a chunk may hold before it is narrowed to save memory
_VECTOR = 16


def chunk_width(working: int, stored: int, wanted: int | None) -> int:
    """Paths in a chunk, given the numbers that a path works on at a time and holds in all."""
    if stored > MAX_STORED // _VECTOR:
        raise ValueError(
            f"one path would hold {stored:,} numbers; the limit is {MAX_STORED // _VECTOR:,}. "
            "Use fewer steps, rates or products"
        )
    if wanted and wanted * stored > MAX_STORED:
        raise ValueError(
            f"chunk_size must be at most {MAX_STORED // stored:,}, since a path holds {stored:,} "
            f"numbers; got {wanted:,}"
        )
    width = min(max(_CACHED // max(working, 1), _NARROWEST), _WIDEST, _ROOMY // max(stored, 1))
    return wanted or _power_of_two(max(width, _VECTOR))


def _power_of_two(at_most: int) -> int:
    return 1 << (at_most.bit_length() - 1)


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
        whole = layout.size.bit_count() == 1  # then blocks are a power of two as well
        blocks = _ceil(layout.size, _power_of_two(chunk) if whole else chunk)
        members = _ceil(layout.size, blocks)
        widest = max(chunk // members, 1)
        rounds = _ceil(layout.replicates, devices * widest)
        replicates = _ceil(layout.replicates, devices * rounds)
        if members < _VECTOR:
            replicates = min(_ceil(replicates, _VECTOR) * _VECTOR, widest, layout.replicates)
        return Plan(layout, devices, rounds, replicates, blocks, members)

    @property
    def member_axis(self) -> int:
        """The longer index goes last, where it is vectorised."""
        return -1 if self.members >= _VECTOR else -2

    def block(self, group: Array, block: Array, batch: Array | None = None) -> tuple[Block, Array]:
        """A chunk's indices, and which of its paths are real.

        Padding repeats the last real path, so it cannot misbehave. ``batch`` counts the runs of
        this layout that have gone before.
        """
        layout, size = self.layout, jnp.uint32(self.layout.size)
        replicates = group * np.uint32(self.replicates) + _range(self.replicates)
        members = block * np.uint32(self.members) + _range(self.members)
        replicates = jnp.expand_dims(replicates, self.member_axis)
        members = jnp.expand_dims(members, -3 - self.member_axis)
        real = (replicates < np.uint32(layout.replicates)) & (members < size)
        replicates = jnp.minimum(replicates, np.uint32(layout.replicates - 1))
        members = jnp.minimum(members, size - 1)
        if batch is not None and layout.nested:
            members, size = members + batch * size, size << (32 - lax.clz(batch))
        elif batch is not None:
            replicates += batch * np.uint32(layout.replicates)
        return Block(replicates, members, size), real


def _range(count: int) -> Array:
    return jnp.arange(count, dtype=jnp.uint32)


def tally(
    sample: Sample, draw: Draw, plan: Plan, batch: Array | None = None, keep: bool = False
) -> dict[str, Tally]:
    """The mean of each sampled quantity, with its error from the replicates. For ``on_devices``.

    With ``keep``, the tallies hold each replicate's mean too.
    """
    layout = plan.layout

    @jax.jit  # traced once, for its shapes and for the loop
    def block_sums(group: Array, index: Array) -> dict[str, tuple[Array, Sizes]]:
        block, real = plan.block(group, index, batch)
        z, log_weight = draw(block)
        sums = {}
        for name, x in sample(z.reshape(len(z), real.size)).items():
            x = x.reshape(*x.shape[:-1], *block.shape)
            if log_weight is not None:
                x *= jnp.exp(log_weight)
            if layout.size % plan.members:
                x = jnp.where(real, x, 0)
            sums[name] = x.sum(plan.member_axis), Sizes.of(x, real)
        return sums

    shapes = jax.eval_shape(block_sums, jnp.uint32(0), jnp.uint32(0))
    zeros = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)

    def replicate_sums(group: Array) -> dict[str, tuple[Array, Sizes]]:
        if plan.blocks == 1:
            return block_sums(group, jnp.uint32(0))

        @recomputed
        def add_block(state: Any, index: Array) -> tuple[Any, None]:
            return {
                name: (state[name][0].add(total), state[name][1].merge(sizes))
                for name, (total, sizes) in block_sums(group, index).items()
            }, None

        start = {name: (Sum(zero, zero), sizes) for name, (zero, sizes) in zeros.items()}
        sums = lax.scan(add_block, start, _range(plan.blocks))[0]
        return {name: (total.total, sizes) for name, (total, sizes) in sums.items()}

    @recomputed  # so that memory is flat in the paths under jax.grad too
    def add_round(state: Any, group: Array) -> tuple[Any, Any]:
        real = plan.block(group, jnp.uint32(0))[1].any(plan.member_axis)
        sums = replicate_sums(group)
        means = {name: total / layout.size for name, (total, _) in sums.items()}
        return {
            name: (moments.add(means[name], real), sizes.merge(sums[name][1]))
            for name, (moments, sizes) in state.items()
        }, means if keep else dict.fromkeys(means)

    def finish(moments: Moments, sizes: Sizes, means: Array | None) -> Tally:
        parts = [Sizes(*(x[device] for x in sizes)) for device in range(plan.devices)]
        if means is not None:  # from (devices, rounds, ..., replicates) to the order of the run
            means = jnp.moveaxis(means, (1, 0), (-3, -2))
            means = means.reshape(*means.shape[:-3], -1)[..., : layout.replicates]
        mean, stderr = moments.merged()
        return Tally(mean, stderr, functools.reduce(Sizes.merge, parts), means)

    start = {name: (Moments.empty(sizes.peak.shape), sizes) for name, (_, sizes) in zeros.items()}
    groups = _range(plan.rounds) * np.uint32(plan.devices) + this_device(plan.devices)
    states, means = from_all_devices(plan.devices, lax.scan(add_round, start, groups))
    return {name: finish(moments, sizes, means[name]) for name, (moments, sizes) in states.items()}


def collect(sample: Callable[[Array, Array | None], Any], draw: Draw, plan: Plan) -> Any:
    """This device's share of every ``sample(z, log_weight)``, replicate by replicate.

    The first axis runs over paths. The last devices' shares end in padding.
    """

    def one_block(group: Array, index: Array) -> Any:
        block, real = plan.block(group, index)
        z, log_weight = draw(block)

        def by_path(x: Array) -> Array:
            x = jnp.broadcast_to(x, (*x.shape[:-1], real.size)).reshape(*x.shape[:-1], *real.shape)
            return jnp.moveaxis(x, (-3 - plan.member_axis, plan.member_axis), (0, 1))

        return jax.tree.map(by_path, sample(z.reshape(len(z), real.size), log_weight))

    def one_round(group: Array) -> Any:
        return lax.map(functools.partial(one_block, group), _range(plan.blocks))

    def in_order(x: Array) -> Array:
        rest = x.shape[4:]  # after rounds, blocks, replicates and members
        groups, size = plan.rounds * plan.replicates, plan.layout.size
        x = x.swapaxes(1, 2).reshape(groups, plan.blocks * plan.members, *rest)
        return x[:, :size].reshape(groups * size, *rest)

    first = this_device(plan.devices) * np.uint32(plan.rounds)
    return jax.tree.map(in_order, lax.map(one_round, first + _range(plan.rounds)))
