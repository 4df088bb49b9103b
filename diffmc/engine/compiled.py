"""The boundary between the user's call and compiled code."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from diffmc.core.captured import captured_values
from diffmc.core.inputs import concrete
from diffmc.engine.devices import replicated

Result = TypeVar("Result")


def _traced(leaf: jax.core.Tracer, dtype: Any) -> jax.Array:
    array = leaf if leaf.dtype == dtype and not leaf.weak_type else jnp.asarray(leaf, dtype)
    return array if concrete(leaf) is None else replicated(array)  # known under a bare jax.grad


def _canonical(leaf: Any) -> Any:
    """Give equal shapes one signature, whatever their Python type, precision or device.

    Editing a model as a pytree skips its constructor, and a gradient step moves it to the devices
    that the gradient came from. Neither should cause a compilation.
    """
    dtype = jnp.result_type(float)
    if isinstance(leaf, jax.core.Tracer):
        return leaf if leaf.dtype == np.uint32 else _traced(leaf, dtype)
    array = np.asarray(leaf)
    return array if array.dtype == np.uint32 else array.astype(dtype, copy=False)


def constant(tree: Any) -> Any:
    """The tree, held fixed under differentiation."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
    return jax.lax.stop_gradient(tree) if traced else tree


def compiled(fn: Callable[..., Result]) -> Callable[..., Result]:
    """``jit`` for ``fn(*pytrees, **static)``. Leaves are floats, or the words of a key."""

    @functools.partial(jax.jit, static_argnums=(1, 2))
    def traced(trees: tuple[Any, ...], static: tuple[Any, ...], captured: Any) -> Result:
        return fn(*trees, **dict(static))

    @functools.wraps(fn)
    def call(*trees: Any, **static: Any) -> Result:
        return traced(
            jax.tree.map(_canonical, trees), tuple(static.items()), captured_values(trees)
        )

    return call


class _Form:
    """A pytree's structure, with its hash worked out once."""

    def __init__(self, tree: Any) -> None:
        self.structure = jax.tree.structure(tree)
        self._key = self.structure, captured_values(tree)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Form) and self._key == other._key)


@functools.lru_cache(maxsize=64)
def _first_seen(form: _Form) -> _Form:
    """So that later comparisons, made on each call, are by identity."""
    return form


@functools.partial(jax.jit, static_argnums=(0, 1))
def _on_leaves(fn: Any, form: _Form, leaves: list[Any], x: Any) -> Any:
    return fn(jax.tree.unflatten(form.structure, leaves), x)


def bound(fn: Callable[[Any, Any], Result], tree: Any) -> Callable[[Any], Result]:
    """``x ↦ compiled(fn)(tree, x)``. Walking a large tree at each call can cost more than fn."""
    form, leaves = _first_seen(_Form(tree)), [_canonical(leaf) for leaf in jax.tree.leaves(tree)]
    return lambda x: _on_leaves(fn, form, leaves, _canonical(x))
