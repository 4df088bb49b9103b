"""From a function of one path to one of a chunk, with the paths on the last axis throughout.

``vmap`` alone moves them to the front wherever a path's array meets one that all paths share. XLA
then transposes both ways, which nearly doubles the time of a continuous barrier's Greeks.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from diffmc.core.internals import applied, body, is_elementwise, is_inlined
from diffmc.core.jaxprs import evaluated


class _ByPath(NamedTuple):
    """A value that differs from path to path. Any other is held as it is."""

    array: Array


def _for_each(x: Any, one: Any, paths: int) -> Array:
    """With the shape and type of ``one``, and a last axis of paths."""
    array = x.array if isinstance(x, _ByPath) else jnp.asarray(x, one.dtype)[..., None]
    return jnp.broadcast_to(array, (*one.shape, paths))


def _batched(paths: int, equation: Any, inputs: list[Any]) -> Sequence[Any]:
    axes = [x.array.ndim - 1 if isinstance(x, _ByPath) else None for x in inputs]
    if axes.count(None) == len(axes):
        return applied(equation, inputs)
    if is_inlined(equation):
        return evaluated(body(equation), inputs, functools.partial(_batched, paths))
    if is_elementwise(equation):
        shape = equation.outvars[0].aval.shape
        each = [jax.ShapeDtypeStruct(shape, x.aval.dtype) for x in equation.invars]
        found = applied(equation, [_for_each(*x, paths) for x in zip(inputs, each, strict=True)])
    else:
        arrays = [x.array if isinstance(x, _ByPath) else x for x in inputs]
        found = jax.vmap(functools.partial(applied, equation), (axes,), -1)(arrays)
    return list(map(_ByPath, found))


def over_paths(fn: Callable[..., Any], paths: int, *trees: Any) -> Any:
    """Apply a function of one path to all. Leaves whose last axis has length 1 are shared."""
    leaves, structure = jax.tree.flatten(trees)
    own = [x for x in leaves if x.shape[-1] != 1]

    def one_path(*own: Array) -> Any:
        remaining = iter(own)
        whole = [x[..., 0] if x.shape[-1] == 1 else next(remaining) for x in leaves]
        return fn(*jax.tree.unflatten(structure, whole))

    one = [jax.ShapeDtypeStruct(x.shape[:-1], x.dtype) for x in own]
    jaxpr, shapes = jax.make_jaxpr(one_path, return_shape=True)(*one)
    found = evaluated(jaxpr, list(map(_ByPath, own)), functools.partial(_batched, paths))
    results = [_for_each(*x, paths) for x in zip(found, jaxpr.out_avals, strict=True)]
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
