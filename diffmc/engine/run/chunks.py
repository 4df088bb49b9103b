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
from diffmc.engine.programs.devices import from_all_devices, this_device
from diffmc.engine.run.moments import Moments, Sum
from diffmc.engine.run.tally import Sizes, Tally
from diffmc.sampling.sampler import Block, Draws, Layout

# From normals shaped (dim, paths) to a dict of quantities, each with a last axis over the paths.
Sample = Callable[[Array], dict[str, Array]]
Draw = Callable[[Block], Draws]

_CACHED = 2**15  # numbers in a chunk's largest array: a few such arrays fit a core's L2 cache
_NARROWEST, _WIDEST = 128, 4096  # narrower, and each operation's fixed cost shows
_ROOMY = 2**23  # numbers that a chunk may hold before it is narrowed to save memory
_VECTOR = 16
_NESTED_WIDTH = 256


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


def _members(size: int, width: int) -> int:
    whole = size.bit_count() == 1  # then they are a power of two as well
    return _ceil(size, _ceil(size, _power_of_two(width) if whole else width))


def _ceil(a: Any, b: int) -> Any:
    return (a + (b - 1)) // b


class Chunks(NamedTuple):
    """Each device runs ``rounds`` groups of ``replicates``, each in ``blocks`` of ``members``.

    The layout's counts may be traced, and the loops then stop wherever those say.
    """

    layout: Layout
    devices: int
    replicates: int
    members: int

    @staticmethod
    def of(layout: Layout, width: int, devices: int) -> "Chunks":
        """Chunks that share out a run of known length evenly."""
        members = _members(layout.size, width)
        widest = max(width // members, 1)
        rounds = _ceil(layout.replicates, devices * widest)
        replicates = _ceil(layout.replicates, devices * rounds)
        if members < _VECTOR:
            replicates = min(_ceil(replicates, _VECTOR) * _VECTOR, widest, layout.replicates)
        return Chunks(layout, devices, replicates, members)

    @staticmethod
    def for_any(layout: Layout, size: int, width: int, devices: int) -> "Chunks":
        """Chunks for a traced layout, whose replicates have ``size`` members or a multiple."""
        members = _members(size, width)
        replicates = max(width // members, 1)
        if layout.nested:  # there are few, so the last round's padding would show
            replicates = min(replicates, max(_NESTED_WIDTH // members, 1))
        return Chunks(layout, devices, replicates, members)

    @property
    def rounds(self) -> Any:
        return _ceil(self.layout.replicates, self.devices * self.replicates)

    @property
    def blocks(self) -> Any:
        return _ceil(self.layout.size, self.members)

    @property
    def member_axis(self) -> int:
        """The longer index goes last, where it is vectorised."""
        return -1 if self.members >= _VECTOR else -2

    def block(self, group: Array, block: Array, batch: Array | None = None) -> tuple[Block, Array]:
        """A chunk's indices, and which of its paths are real.

        Padding repeats the last real path, so it cannot misbehave. ``batch`` is as in a ``Run``.
        """
        layout = self.layout
        count, size = jnp.uint32(layout.replicates), jnp.uint32(layout.size)
        replicates = group * np.uint32(self.replicates) + _range(self.replicates)
        members = block * np.uint32(self.members) + _range(self.members)
        replicates = jnp.expand_dims(replicates, self.member_axis)
        members = jnp.expand_dims(members, -3 - self.member_axis)
        real = (replicates < count) & (members < size)
        replicates = jnp.minimum(replicates, count - 1)
        members = jnp.minimum(members, size - 1)
        if batch is not None and layout.nested:
            members, size = (
                members + batch,
                jnp.maximum(size, np.uint32(1) << (32 - lax.clz(batch))),
            )
        elif batch is not None:
            replicates += batch
        return Block(replicates, members, size), real


def _range(count: int) -> Array:
    return jnp.arange(count, dtype=jnp.uint32)


def _repeated(body: Callable[[Any, Array], Any], state: Any, count: Any) -> tuple[Any, Any]:
    """A ``scan`` over a range. If its end is traced, it stacks nothing and has no reverse mode."""
    if isinstance(count, int):
        return lax.scan(body, state, _range(count))
    return lax.fori_loop(jnp.uint32(0), count, lambda i, state: body(state, i)[0], state), None


def tally(
    sample: Sample, draw: Draw, chunks: Chunks, batch: Array | None = None, keep: bool = False
) -> dict[str, Tally]:
    """The mean of each sampled quantity, with its error from the replicates. For ``on_devices``.

    With ``keep``, the tallies hold each replicate's mean too.
    """
    layout, shapes = chunks.layout, dict[str, tuple[int, ...]]()
    known = isinstance(layout.size, int)

    # The quantities are rows of one array, since each operation on them costs time to compile.
    @jax.jit  # traced once, for its shapes and for the loop
    def weighted(group: Array, index: Array) -> tuple[Array, Array]:
        block, real = chunks.block(group, index, batch)
        z, log_weight = draw(block)
        quantities = sample(z.reshape(len(z), real.size))
        shapes.update({name: x.shape[:-1] for name, x in quantities.items()})
        x = jnp.concatenate([x.reshape(-1, *block.shape) for x in quantities.values()])
        return x if log_weight is None else x * jnp.exp(log_weight), real

    rows = jax.eval_shape(weighted, jnp.uint32(0), jnp.uint32(0))[0].shape[0]

    def block_sums(group: Array, index: Array, sizes: Sizes) -> tuple[Array, Sizes]:
        x, real = weighted(group, index)
        kept = x if known and layout.size % chunks.members == 0 else jnp.where(real, x, 0)
        return kept.sum(chunks.member_axis), sizes.add(x, real)

    def replicate_sums(group: Array, sizes: Sizes) -> tuple[Array, Sizes]:
        if known and chunks.blocks == 1:
            return block_sums(group, jnp.uint32(0), sizes)

        @recomputed
        def add_block(state: tuple[Sum, Sizes], index: Array) -> tuple[Any, None]:
            sums, sizes = block_sums(group, index, state[1])
            return (state[0].add(sums), sizes), None

        zero = jnp.zeros((rows, chunks.replicates))
        sums, sizes = _repeated(add_block, (Sum(zero, zero), sizes), chunks.blocks)[0]
        return sums.total, sizes

    @recomputed  # so that memory is flat in the paths under jax.grad too
    def add_round(state: tuple[Moments, Sizes], index: Array) -> tuple[Any, Array | None]:
        group = index * np.uint32(chunks.devices) + this_device(chunks.devices)
        real = chunks.block(group, jnp.uint32(0))[1].any(chunks.member_axis)
        sums, sizes = replicate_sums(group, state[1])
        means = sums / layout.size
        return (state[0].add(means, real), sizes), means if keep else None

    found = _repeated(add_round, (Moments.empty((rows,)), Sizes.empty((rows,))), chunks.rounds)
    (moments, sizes), means = from_all_devices(chunks.devices, found)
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


def collect(sample: Callable[[Array, Array | None], Any], draw: Draw, chunks: Chunks) -> Any:
    """This device's share of every ``sample(z, log_weight)``, replicate by replicate.

    The first axis runs over paths. The last devices' shares end in padding.
    """

    def one_block(group: Array, index: Array) -> Any:
        block, real = chunks.block(group, index)
        z, log_weight = draw(block)

        def by_path(x: Array) -> Array:
            x = jnp.broadcast_to(x, (*x.shape[:-1], real.size)).reshape(*x.shape[:-1], *real.shape)
            return jnp.moveaxis(x, (-3 - chunks.member_axis, chunks.member_axis), (0, 1))

        return jax.tree.map(by_path, sample(z.reshape(len(z), real.size), log_weight))

    def one_round(group: Array) -> Any:
        return lax.map(functools.partial(one_block, group), _range(chunks.blocks))

    def in_order(x: Array) -> Array:
        rest = x.shape[4:]  # after rounds, blocks, replicates and members
        groups, size = chunks.rounds * chunks.replicates, chunks.layout.size
        x = x.swapaxes(1, 2).reshape(groups, chunks.blocks * chunks.members, *rest)
        return x[:, :size].reshape(groups * size, *rest)

    first = this_device(chunks.devices) * np.uint32(chunks.rounds)
    return jax.tree.map(in_order, lax.map(one_round, first + _range(chunks.rounds)))
