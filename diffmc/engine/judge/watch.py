"""Announcing doubts about derivatives at the moment when JAX takes them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from diffmc.core.doubts import Doubt, flag
from diffmc.core.estimate import Estimate
from diffmc.core.inputs import concrete
from diffmc.engine.judge.announce import alarm

_SECOND_ORDER = (Doubt.MISSED_KINK | Doubt.FIXED_POLICY).value


class Watched(NamedTuple):
    """What a value came from, and the doubts about its derivatives.

    The inputs set off the rule even where the value has no derivative, as a raw digital's has not.

    Attributes:
        closure: The arrays that users' classes read from their surroundings.
        rough: Whether second derivatives among the model's ``rough_fields`` are heavy-tailed.
    """

    integrand: Any
    run: Any
    closure: list[Array]
    flags: Array
    rough: Array


# From what is watched, and which of its integrand's numbers move, to the doubts that only each
# path's own derivative can show.
Audit = Callable[[Watched, Any], Any]


class _Watch(NamedTuple):
    """``among_rough`` is None before any derivative, and then whether one was in a rough field."""

    paths: int
    audit: Audit | None
    among_rough: bool | None


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _watch(watch: _Watch, value: Array, watched: Watched) -> Array:
    return value


def _watch_jvp(watch: _Watch, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (value, watched), (slope, moves) = primals, tangents
    moving = jax.tree.map(lambda t: not isinstance(t, SymbolicZero), moves.integrand)
    model = getattr(moving._root, "model", None)
    rough = any(
        any(jax.tree.leaves(getattr(model, x, None))) for x in getattr(model, "rough_fields", ())
    )
    flags = watched.flags
    if watch.among_rough is None:
        if watch.audit is not None:
            flags |= watch.audit(lax.stop_gradient(watched), moving)
        due = flags & ~_SECOND_ORDER
    else:
        due = flags = flags | flag(Doubt.UNSTABLE, watched.rough & rough & watch.among_rough)
    zero = jnp.asarray(alarm(due, watch.paths) - 1, value.dtype)
    again = watch._replace(among_rough=rough or bool(watch.among_rough))
    slope = jnp.zeros_like(value) if isinstance(slope, SymbolicZero) else slope
    watched = watched._replace(flags=flags)
    moved = [t for t in jax.tree.leaves(moves) if not isinstance(t, SymbolicZero)]
    moved = [jnp.ravel(t) for t in moved if jnp.issubdtype(t.dtype, jnp.floating)]
    if concrete(due) is not None or not moved:
        return _watch(again, value, watched), slope
    # A compiled program drops what its result does not need. So every input's derivative passes
    # through the alarm, a missed one's zero above all, and so do the derivatives of that.
    return value, slope + _watch(again, zero, watched) * jnp.concatenate(moved).sum()


_watch.defjvp(_watch_jvp, symbolic_zeros=True)


def watched(estimate: Estimate, inputs: Watched, taken: int, audit: Audit | None) -> Estimate:
    """The same estimate, which announces the doubts if JAX differentiates it far enough.

    ``taken`` counts the derivatives that are in it already.
    """
    watch = _Watch(estimate.paths, audit, True if taken else None)
    return dataclasses.replace(estimate, value=_watch(watch, estimate.value, inputs))
