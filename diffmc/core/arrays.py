"""Array operations for data whose last axis runs over paths."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def recomputed(body: Callable[..., Any]) -> Callable[..., Any]:
    """A loop body that reverse mode runs again, in place of storing its intermediate values."""
    return jax.checkpoint(body, prevent_cse=False)


def matmul(a: Array, b: Array) -> Array:
    """``a @ b`` at the arrays' full precision, which accelerators do not give by default."""
    return jnp.matmul(a, b, precision="highest")


def take_rows(x: Array, index: np.ndarray) -> Array:
    """``x[index]`` for a static index. A slice, where one will do, has a far cheaper adjoint."""
    flat = np.ravel(index)
    shape = np.shape(index) + x.shape[1:]
    stride = int(flat[1] - flat[0]) if flat.size > 1 else 0
    if flat.size == 0 or stride < 0 or np.any(np.diff(flat) != stride):
        return x[flat].reshape(shape)
    rows = lax.slice_in_dim(x, int(flat[0]), int(flat[-1]) + 1, max(stride, 1))
    return rows.reshape(shape) if stride else jnp.broadcast_to(rows[0], shape)


def running_sum(x: Array) -> Array:
    """The cumulative sum over the first axis: on a CPU, several times faster than ``cumsum``."""
    return lax.scan(lambda total, row: (total + row,) * 2, jnp.zeros(x.shape[1:], x.dtype), x)[1]


def running_product(x: Array) -> Array:
    return lax.scan(lambda total, row: (total * row,) * 2, jnp.ones(x.shape[1:], x.dtype), x)[1]


def prepend(value: Any, x: Array) -> Array:
    """``x`` with one more row in front."""
    return jnp.concatenate([jnp.broadcast_to(jnp.asarray(value, x.dtype), (1, *x.shape[1:])), x])


def with_paths(tree: Any, paths: int = 1) -> Any:
    """Give every leaf a last axis of ``paths`` copies."""
    return jax.tree.map(
        lambda x: jnp.broadcast_to(jnp.asarray(x)[..., None], (*jnp.shape(x), paths)), tree
    )


def over_paths(fn: Any, paths: int, *trees: Any) -> Any:
    """Apply a function of one path to all. Leaves whose last axis has length 1 are shared."""
    axes = jax.tree.map(lambda x: None if x.shape[-1] == 1 else -1, trees)
    squeezed = jax.tree.map(lambda x: x[..., 0] if x.shape[-1] == 1 else x, trees)
    return jax.vmap(fn, in_axes=axes, out_axes=-1, axis_size=paths)(*squeezed)
