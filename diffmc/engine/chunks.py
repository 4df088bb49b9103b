"""The loop over chunks of paths, on every device."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.arrays import recomputed
from diffmc.core.limits import MAX_STORED, check_path_size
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
    check_path_size(stored)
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
    layout, shapes = plan.layout, dict[str, tuple[int, ...]]()

    # The quantities are rows of one array, since each operation on them costs time to compile.
    @jax.jit  # traced once, for its shapes and for the loop
    def weighted(group: Array, index: Array) -> tuple[Array, Array]:
        block, real = plan.block(group, index, batch)
        z, log_weight = draw(block)
        quantities = sample(z.reshape(len(z), real.size))
        shapes.update({name: x.shape[:-1] for name, x in quantities.items()})
        x = jnp.concatenate([x.reshape(-1, *block.shape) for x in quantities.values()])
        return x if log_weight is None else x * jnp.exp(log_weight), real

    rows = jax.eval_shape(weighted, jnp.uint32(0), jnp.uint32(0))[0].shape[0]

    def block_sums(group: Array, index: Array, sizes: Sizes) -> tuple[Array, Sizes]:
        x, real = weighted(group, index)
        kept = jnp.where(real, x, 0) if layout.size % plan.members else x
        return kept.sum(plan.member_axis), sizes.add(x, real)

    def replicate_sums(group: Array, sizes: Sizes) -> tuple[Array, Sizes]:
        if plan.blocks == 1:
            return block_sums(group, jnp.uint32(0), sizes)

        @recomputed
        def add_block(state: tuple[Sum, Sizes], index: Array) -> tuple[Any, None]:
            sums, sizes = block_sums(group, index, state[1])
            return (state[0].add(sums), sizes), None

        zero = jnp.zeros((rows, plan.replicates))
        sums, sizes = lax.scan(add_block, (Sum(zero, zero), sizes), _range(plan.blocks))[0]
        return sums.total, sizes

    @recomputed  # so that memory is flat in the paths under jax.grad too
    def add_round(state: tuple[Moments, Sizes], group: Array) -> tuple[Any, Array | None]:
        real = plan.block(group, jnp.uint32(0))[1].any(plan.member_axis)
        sums, sizes = replicate_sums(group, state[1])
        means = sums / layout.size
        return (state[0].add(means, real), sizes), means if keep else None

    groups = _range(plan.rounds) * np.uint32(plan.devices) + this_device(plan.devices)
    found = lax.scan(add_round, (Moments.empty((rows,)), Sizes.empty((rows,))), groups)
    (moments, sizes), means = from_all_devices(plan.devices, found)
    if means is not None:  # from (devices, rounds, rows, replicates) to the order of the run
        means = means.transpose(2, 1, 0, 3).reshape(rows, -1)[:, : layout.replicates]
    mean, stderr = moments.merged()
    return _by_name(Tally(mean, stderr, sizes.merged(), means), shapes)


def _by_name(whole: Tally, shapes: dict[str, tuple[int, ...]]) -> dict[str, Tally]:
    def part(shape: tuple[int, ...], end: int) -> Tally:
        rows = slice(end - math.prod(shape), end)
        return jax.tree.map(lambda x: x[rows].reshape(*shape, *x.shape[1:]), whole)

    ends = itertools.accumulate(map(math.prod, shapes.values()))
    return dict(zip(shapes, map(part, shapes.values(), ends), strict=True))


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
