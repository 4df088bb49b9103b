"""Scrambled Sobol points, made chunk by chunk.

The direction numbers are those of Joe and Kuo (2008), from SciPy. Each replicate and dimension
gets its own nested scramble (Owen, 1995), by a hash in which a digit depends only on those before
it (Laine and Karras, 2011). The words are kept with their bits reversed until the end, since
carries and products then run the right way.
"""

import functools
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from diffmc.core.inputs import as_choice, as_count
from diffmc.core.modules import made
from diffmc.sampling.composed import Composed, Preset
from diffmc.sampling.points import Points, Unweighted
from diffmc.sampling.random import Key, normal_from_bits, threefry
from diffmc.sampling.rotations import Bisections, Bridge, Matrix, principal_increments
from diffmc.sampling.sampler import Block, Layout, Sampler, Space

TABLE_DIM = 21201
_LEAST_REPLICATES = 32
_SCIPYS_TABLE = "_sobol_direction_numbers.npz"
_SWAPS = ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0x0000FFFF))


def reverse_bits(x: Array | np.ndarray) -> Array:
    for width, mask in _SWAPS:
        x = ((x >> width) & np.uint32(mask)) | ((x & np.uint32(mask)) << width)
    return x  # type: ignore[return-value]


@functools.lru_cache(maxsize=8)
def _direction_numbers(dim: int) -> np.ndarray:
    """Shaped ``(dim, 32)``, with their bits reversed."""
    # Read from SciPy's table, since importing scipy.stats would add a second to a first price.
    try:
        with np.load(Path(scipy.__file__).parent / "stats" / _SCIPYS_TABLE) as table:
            polynomial, first = table["poly"][:dim], table["vinit"][:dim]
    except (OSError, KeyError):  # a SciPy that keeps it elsewhere
        from scipy.stats import qmc

        return np.asarray(reverse_bits(qmc.Sobol(dim, scramble=False, bits=32)._sv.astype("u4")))
    degree, rows = np.frexp(polynomial)[1] - 1, np.arange(dim)
    odd = np.pad(first, ((0, 0), (0, 32 - first.shape[1])))
    for k in range(32):
        new = odd[rows, k - degree]
        for back in range(1, min(k, degree.max()) + 1):
            used = (back <= degree) & (polynomial >> np.maximum(degree - back, 0))
            new = new ^ (used * odd[:, k - back]) << back
        odd[:, k] = np.where(k < degree, odd[:, k], new)
    odd[0] = 1
    return np.asarray(reverse_bits((odd << np.arange(31, -1, -1)).astype(np.uint32)))


def digits(members: Array, dim: int, axes: Array) -> Array:
    """The unscrambled points, bits reversed, for an aligned block of 2^k members."""
    directions = np.resize(_direction_numbers(min(dim, TABLE_DIM)), (dim, 32))
    within = np.zeros((dim, 1), np.uint32)
    for bit in range(members.size.bit_length() - 1):
        within = np.c_[within, within ^ directions[:, bit, None]]
    bits = (members.ravel()[0] >> jnp.arange(32, dtype=jnp.uint32)) & 1
    own, rest = (
        lax.dynamic_slice_in_dim(x, axes.ravel()[0], len(axes)) for x in (directions, within)
    )
    first = lax.reduce(own * bits[None], np.uint32(0), lax.bitwise_xor, (1,))
    return (first[:, None] ^ rest).reshape(len(axes), *members.shape)


def scramble(x: Array, seeds: tuple[Array, ...]) -> Array:
    """Each step permutes the words and lets a bit see only those below it.

    The last adds a uniform word, so every scrambled point is exactly uniform.
    """
    x = (x + seeds[0]) * (seeds[1] | 1)
    x ^= x * np.uint32(0x9E3779B6)
    x = (x ^ seeds[2]) * ((seeds[1] >> 15) | 1)
    x ^= x * np.uint32(0x6A09E66A)
    x ^= x * np.uint32(0xBB67AE84)
    return x + seeds[3]


def _blur(u: Array, noise: Array, size: Array) -> Array:
    """Move each coordinate by up to half of ``1/size``, reflecting at the ends.

    Without this, a jump along one axis gives every replicate one of two values, often the same
    one, and the error bar can be zero while the answer is wrong. A symmetric move keeps each point
    uniform, and is no coarser than the points' own spacing.
    """
    step = noise >> jnp.minimum(32 - lax.clz(size), 31)
    down = noise & 1 == 1
    moved = jnp.where(down, u - step, u + step)
    return jnp.where(jnp.where(down, moved > u, moved < u), ~moved, moved)


def _layout(paths: int, replicates: int | None, least: int = _LEAST_REPLICATES) -> Layout:
    if replicates is None:
        size = 1 << max(paths // least, 1).bit_length() - 1
        return Layout(max(-(-paths // size), 2), size, nested=True)
    return Layout(replicates, 1 << (-(-paths // replicates) - 1).bit_length(), nested=True)


class SobolPoints(Points):
    """Each replicate is one scrambling of the first 2^k points."""

    replicates: int | None = eqx.field(static=True)
    least: int = eqx.field(static=True, default=_LEAST_REPLICATES)  # where `replicates` is None

    def layout(self, paths: int) -> Layout:
        return _layout(paths, self.replicates, self.least)

    def _padded(self, times: np.ndarray, steps: int) -> Sampler:
        """JAX 0.12 draws them 40% more slowly in a loop, which is more than the padding costs."""
        return super()._padded(times, steps) if jax.__version_info__ < (0, 12) else self

    def _coordinates(self, key: Key, dim: int, block: Block, axes: Array) -> Array:
        if dim == 0:
            return jnp.zeros((0, *block.shape))
        words = 4 * axes[None] + np.arange(3, dtype=np.uint32).reshape(3, 1, 1, 1)
        pairs = threefry(key, block.replicates[None, None], words)
        seeds = [words[i] for i in range(3) for words in pairs]
        u = reverse_bits(scramble(digits(block.members, dim, axes), tuple(seeds[:4])))
        noise = (u ^ seeds[4]) * np.uint32(0x85EBCA6B)
        noise = ((noise ^ (noise >> 15)) + seeds[5]) * np.uint32(0xC2B2AE35)
        noise ^= noise >> 16
        u = _blur(u, noise, block.size)
        # The normal takes a sign and a tail probability, so the upper half is mirrored.
        z = normal_from_bits(jnp.where(u >> 31 == 1, u ^ np.uint32(0x7FFFFFFF), u), noise << 16)
        if dim <= TABLE_DIM:
            return z
        own_key = threefry(key, block.replicates, np.uint32(3))
        spare = threefry(own_key, block.members[None], axes - np.uint32(TABLE_DIM))
        return jnp.where(axes < TABLE_DIM, z, normal_from_bits(*spare))


def sobol_normals(key: Key, dim: int, replicates: int, size: int) -> Array:
    """Whole scramblings of at least ``size`` points, shaped ``(dim, replicates, points)``."""
    size = 1 << (size - 1).bit_length()
    rows, columns = (jnp.arange(count, dtype=jnp.uint32) for count in (replicates, size))
    block = Block(rows[:, None], columns[None], jnp.uint32(size))
    return SobolPoints(None).draw(key, Space(np.ones(1), dim), block).z


def as_replicates(replicates: int | None) -> int | None:
    return None if replicates is None else as_count("replicates", replicates, 2, 2**20)


class Sobol(Preset, Unweighted):
    """Scrambled Sobol points. They need no pilot, and the price is smooth in the parameters.

    Args:
        replicates: How many independent scramblings give the error. Each has 2^k points. By
            default there are 32 to 64, so ``paths`` is rounded up by about 3% at most. Fewer give a
            smaller error, and a less reliable estimate of it.
        order: ``"bridge"`` for Brownian-bridge order, ``"principal"`` for principal components,
            or ``"steps"`` to take the steps as they come.

    Dimensions beyond 21,201 are pseudo-random.
    """

    replicates: int | None = eqx.field(static=True)
    order: str = eqx.field(static=True)

    def __init__(self, replicates: int | None = None, *, order: str = "bridge") -> None:
        self.replicates = as_replicates(replicates)
        self.order = as_choice("order", order, ("bridge", "principal", "steps"))

    def layout(self, paths: int) -> Layout:
        return _layout(paths, self.replicates)

    def ready(self, space: Space) -> Sampler:
        points = SobolPoints(self.replicates)
        if self.order == "principal":
            return Composed(points, (Matrix(jnp.asarray(principal_increments(space))),), None)
        return Composed(points, (Bridge(),) if self.order == "bridge" else (), None)

    def _padded(self, times: np.ndarray, steps: int) -> Sampler:
        if steps <= 1 and self.order != "principal":
            return self
        points = made(SobolPoints, replicates=self.replicates, least=_LEAST_REPLICATES)
        rotations: tuple[Any, ...] = ()
        if steps and self.order == "bridge":
            rotations = (Bisections.of(times[1:] - times[:-1], steps),)
        elif steps and self.order == "principal":
            matrix = principal_increments(Space(times[1:], 1))
            rotations = (made(Matrix, matrix=np.pad(matrix, (0, steps - len(matrix)))),)
        padded = points._padded(times, steps)
        return made(Composed, points=padded, rotations=rotations, proposal=None)
