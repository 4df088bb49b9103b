"""The boundary between the user's call and compiled code."""

import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from diffmc.core.captured import captured_values
from diffmc.core.inputs import concrete, is_traced
from diffmc.engine.devices import replicated, with_plain_types

Result = TypeVar("Result")


def _traced(leaf: jax.core.Tracer, dtype: Any) -> jax.Array:
    array = leaf if leaf.dtype == dtype and not leaf.weak_type else jnp.asarray(leaf, dtype)
    return array if concrete(leaf) is None else replicated(array)  # known under a bare jax.grad


def _canonical(leaves: list[Any]) -> list[Any]:
    """Give equal shapes one signature, whatever their Python type, precision or device.

    Editing a model as a pytree skips its constructor, and a gradient step moves it to the devices
    that the gradient came from. Neither should cause a compilation.
    """
    dtype = jax.dtypes.canonicalize_dtype(np.float64)

    def canonical(leaf: Any) -> Any:
        if isinstance(leaf, jax.core.Tracer):
            return leaf if leaf.dtype == np.uint32 else _traced(leaf, dtype)
        array = np.asarray(leaf)
        return array if array.dtype == np.uint32 else array.astype(dtype, copy=False)

    return [canonical(leaf) for leaf in leaves]


def constant(tree: Any) -> Any:
    """The tree, held fixed under differentiation."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


class _Form:
    """All that a call's compilation depends on but its arrays, with the hash worked out once."""

    def __init__(self, structure: Any, static: dict[str, Any], captured: Any) -> None:
        self.structure, self.static = structure, static
        self._key = structure, tuple(static.items()), captured
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Form) and self._key == other._key)


class compiled(Generic[Result]):
    """``jit`` for ``fn(*pytrees, **static)``. Leaves are floats, or the words of a key."""

    def __init__(self, fn: Callable[..., Result]) -> None:
        def traced(form: _Form, leaves: list[Any], rest: list[Any]) -> Result:
            def call(leaves: list[Any], rest: list[Any]) -> Result:
                return fn(*jax.tree.unflatten(form.structure, leaves), *rest, **form.static)

            return with_plain_types(call)(leaves, rest)

        self._traced = jax.jit(traced, static_argnums=0)
        self._first_seen = functools.lru_cache(maxsize=64)(lambda form: form)

    def __call__(self, *trees: Any, **static: Any) -> Result:
        return self.partial(*trees, **static)()

    def partial(self, *trees: Any, **static: Any) -> Callable[..., Result]:
        """A function of any further arrays. Walking a large tree can cost more than the call."""
        leaves, structure = jax.tree.flatten(trees)
        # The first of equal forms stands for all, so that JAX compares them by identity.
        form = self._first_seen(_Form(structure, static, captured_values(trees)))
        leaves = _canonical(leaves)
        return lambda *rest: self._traced(form, leaves, _canonical(list(rest)))
