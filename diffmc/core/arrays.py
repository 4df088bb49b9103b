"""Array operations for data whose last axis runs over paths."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Function = TypeVar("Function", bound=Callable[..., Any])

_FEW_PAIRS = 2**15
_FEW_TERMS = 4
_FEW_RANGES = 2  # for which masks are quicker than a running sum, to run and to compile


def broadcasting(fn: Function) -> Function:
    """Lets ``fn`` broadcast as NumPy does, even for a user who has JAX forbid rank promotion."""

    @functools.wraps(fn)
    def call(*arguments: Any, **keywords: Any) -> Any:
        with jax.numpy_rank_promotion("allow"):
            return fn(*arguments, **keywords)

    return cast(Function, call)


def numpy_for(*arrays: Any) -> Any:
    """NumPy for dates that are known, so that they stay constants, and otherwise ``jax.numpy``."""
    return jnp if any(isinstance(x, jax.core.Tracer) for x in arrays) else np


def count_below(ordered: Any, x: Any, *, or_equal: bool = False) -> Any:
    """``searchsorted``, for known or traced arrays."""
    side = "right" if or_equal else "left"
    if numpy_for(ordered, x) is np:
        return np.asarray(np.searchsorted(ordered, x, side))  # type: ignore[call-overload]
    few = np.size(ordered) * np.size(x) <= _FEW_PAIRS  # then no loop need be compiled
    method = "compare_all" if few else "scan"
    return jnp.searchsorted(jnp.asarray(ordered), jnp.asarray(x), side, method=method)


def nonzero(x: Any) -> Any:
    return numpy_for(x).where(x == 0, 1, x)


def recomputed(body: Callable[..., Any]) -> Callable[..., Any]:
    """A loop body that reverse mode runs again, in place of storing its intermediate values."""
    return jax.checkpoint(body, prevent_cse=False)


def matmul(a: Array, b: Array) -> Array:
    """``a @ b`` at the arrays' full precision, which accelerators do not give by default."""
    return jnp.matmul(a, b, precision="highest")


def take_rows(x: Array, index: Any) -> Array:
    """``x[index]``, within bounds. A known index becomes a slice where one will do."""
    if isinstance(index, Array):
        return x.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    flat = np.ravel(index)
    shape = np.shape(index) + x.shape[1:]
    stride = int(flat[1] - flat[0]) if flat.size > 1 else 0
    if flat.size == 0 or stride < 0 or np.any(np.diff(flat) != stride):
        return x[flat].reshape(shape)
    rows = lax.slice_in_dim(x, int(flat[0]), int(flat[-1]) + 1, max(stride, 1))
    return rows.reshape(shape) if stride else jnp.broadcast_to(rows[0], shape)


def row_at(rows: Any, i: Array) -> Any:
    """Row ``i`` of every leaf, inside a loop."""
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, i, keepdims=False), rows)


def with_row(rows: Any, i: Array, row: Any) -> Any:
    return jax.tree.map(lambda x, y: lax.dynamic_update_index_in_dim(x, y, i, 0), rows, row)


def running_sum(x: Array) -> Array:
    """The cumulative sum over the first axis: on a CPU, several times faster than ``cumsum``."""
    return lax.scan(lambda total, row: (total + row,) * 2, jnp.zeros(x.shape[1:], x.dtype), x)[1]


def running_product(x: Array) -> Array:
    return lax.scan(lambda total, row: (total * row,) * 2, jnp.ones(x.shape[1:], x.dtype), x)[1]


def prepend(value: Any, x: Array) -> Array:
    """``x`` with one more row in front."""
    return jnp.concatenate([jnp.broadcast_to(jnp.asarray(value, x.dtype), (1, *x.shape[1:])), x])


def after_steps(start: Any, x: Array, steps: Any) -> Array:
    """The value after so many ``steps``, given that at the start and a row for each step."""
    if not len(x):
        return take_rows(prepend(start, x), steps)
    if not isinstance(steps, Array) and np.all(steps):
        return take_rows(x, steps - 1)
    today = (steps == 0).reshape(*steps.shape, *[1] * (x.ndim - 1))
    return jnp.where(today, start, take_rows(x, numpy_for(steps).maximum(steps - 1, 0)))


def short_sum(x: Array, axis: int) -> Array:
    """``x.sum(axis)``, with a few terms added one by one, so that XLA fuses them."""
    if not 0 < x.shape[axis] <= _FEW_TERMS:
        return x.sum(axis)
    return functools.reduce(jnp.add, jnp.unstack(x, axis=axis))


def summed(x: Array, first: Any, last: Any) -> Array:
    """The sum of the rows from each ``first`` up to its ``last``."""
    if numpy_for(first, last) is np and np.all(last - first == 1):
        return take_rows(x, first)
    if np.size(last) > _FEW_RANGES:
        total = running_sum(x)
        return after_steps(0, total, last) - after_steps(0, total, first)
    rows = np.arange(len(x))
    within = (first[..., None] <= rows) & (rows < last[..., None])
    return jnp.where(within.reshape(*within.shape, *[1] * (x.ndim - 1)), x, 0).sum(last.ndim)


def after_events(start: Any, x: Array, counts: Array) -> Array:
    """As ``after_steps``, for counts that a schedule has passed on, and so may be floats."""
    return take_rows(prepend(start, x), jnp.asarray(counts).astype(np.int32))


def with_paths(tree: Any, paths: int = 1) -> Any:
    """Give every leaf a last axis of ``paths`` copies."""
    return jax.tree.map(
        lambda x: jnp.broadcast_to(jnp.asarray(x)[..., None], (*jnp.shape(x), paths)), tree
    )
