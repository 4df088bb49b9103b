"""Counter-based normals: each is a function of the key, its path and its dimension alone.

The bits are Threefry-2x32-20 (Salmon, Moraes, Dror and Shaw, 2011), equal to JAX's own. With the
rounds unrolled and a polynomial inverse CDF, a normal costs a quarter of ``jax.random.normal``.
"""

import enum
import functools
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, UInt32

from diffmc.core.fusion import kept
from diffmc.core.inputs import is_traced
from diffmc.core.special import tail_quantile

Key = UInt32[Array, "2"]
Words = tuple[Array, Array]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA
# Keeps diffmc's streams apart from the keys that jax.random.split makes of the same key.
_DOMAIN = 0x64696666


class Stream(enum.IntEnum):
    """Independent uses of one key."""

    PATHS = 0
    PILOT = 1
    STEPS = 2
    CHECK = 3
    CONTROLS = 4
    FIT = 5
    LEVELS = 6
    POLICY = 7
    FRESH = 8
    STEP_BIAS = 9
    PARTS = 10


def as_key(key: Any) -> Any:
    """The two words of a seed or a JAX key. ``0`` and ``jax.random.key(0)`` are the same key."""
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        if not 0 <= int(key) < 2**64:
            raise ValueError(f"key must be a JAX key or an int from 0 to 2**64 - 1; got {key}")
        return np.array(divmod(int(key), 2**32), np.uint32)
    if isinstance(key, Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            words = jax.random.key_data(key)
            return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)
        if key.dtype == np.uint32 and key.shape == (2,):
            return key
        if jnp.issubdtype(key.dtype, jnp.integer) and key.shape == ():
            if isinstance(key, jax.core.Tracer):
                return jax.random.key_data(jax.random.key(key, impl="threefry2x32"))
            return as_key(int(key))
    raise TypeError(f"key must be an int or a single JAX key; got {key!r}")


def _rounds(state: Words, turns: Any, first: Array, second: Array) -> Words:
    """Four of them, after which two words of the key's schedule are added."""
    a, b = state
    for turn in turns:
        a = a + b
        b = ((b << turn) | (b >> (32 - turn))) ^ a
    return a + first, b + second


def threefry(key: Key | Words, first: ArrayLike, second: ArrayLike) -> Words:
    """Two words of random bits for each pair of counter words, which broadcast."""
    words = key[0], key[1], key[0] ^ key[1] ^ np.uint32(_PARITY)
    state = jnp.asarray(first, jnp.uint32) + words[0], jnp.asarray(second, jnp.uint32) + words[1]
    for i in range(1, 6):
        turns = _ROTATIONS[(i - 1) % 2]
        state = _rounds(state, turns, words[i % 3], words[(i + 1) % 3] + np.uint32(i))
    return state


def _stream_round(i: Any, state: Any, words: Any, xp: Any) -> Any:
    turns = xp.asarray(_ROTATIONS, np.uint32)[i % 2]
    added = words[(i + 1) % 3], words[(i + 2) % 3] + (i + 1)
    return xp.concatenate(_rounds((state[:1], state[1:]), turns, *added))


def _stream_key(key: Any, stream: Any, xp: Any = jnp) -> Any:
    words = xp.append(key, key[0] ^ key[1] ^ np.uint32(_PARITY))
    state = key + xp.array([_DOMAIN, stream], np.uint32)
    if xp is np:
        return functools.reduce(lambda x, i: _stream_round(i, x, words, np), range(5), state)
    # In a loop, since XLA would compile unrolled rounds again for each reader.
    step = functools.partial(_stream_round, words=words, xp=jnp)
    return jax.lax.fori_loop(np.uint32(0), np.uint32(5), step, state)


_traced_stream_key = jax.jit(_stream_key)


def stream_key(key: Key, stream: Any) -> Key:
    """``threefry`` of the stream. NumPy takes a known key's, which then compiles nothing."""
    if is_traced((key, stream)):
        return _traced_stream_key(key, stream)
    with np.errstate(over="ignore"):
        return _stream_key(np.asarray(key), int(stream), np)


def normal_from_bits(high: Array, low: Array) -> Array:
    """The top bit is the sign and the other 63 the tail's probability.

    Both tails so reach 9.1 standard deviations in either precision, and none is infinite.
    """
    tail = (high & 0x7FFFFFFF).astype(float) + (low.astype(float) + 0.5) * 2.0**-32
    # Kept, or XLA would run the Threefry rounds a second time for the sign.
    signed = kept(tail * jnp.where(high >> 31 == 1, 2.0**-32, -(2.0**-32)))
    size = tail_quantile(abs(signed))
    return jnp.where(signed < 0, -size, size)


def uniform_from_bits(high: Array, low: Array) -> Array:
    """In (0, 1], with full relative precision near 0."""
    return (high.astype(float) + (low.astype(float) + 0.5) * 2.0**-32) * 2.0**-32


def counters(index: UInt32[Array, "*paths"], dim: int) -> tuple[Array, Array]:
    """Counter words that broadcast to ``(dim, *paths)``."""
    return index[None], jnp.arange(dim, dtype=jnp.uint32).reshape(dim, *[1] * index.ndim)


def normals(key: Key, index: UInt32[Array, "*paths"], dim: int) -> Float[Array, "dim *paths"]:
    """``dim`` independent standard normals for each index."""
    return normal_from_bits(*threefry(key, *counters(index, dim)))


def normal_columns(key: Key, dim: int, paths: int) -> Float[Array, "dim paths"]:
    return normals(key, jnp.arange(paths, dtype=jnp.uint32), dim)
