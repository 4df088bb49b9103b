"""Announcing doubts about derivatives at the moment when JAX takes them."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.captured import captured_arrays
from diffmc.core.doubts import EXPLANATIONS, Doubt, warn
from diffmc.core.estimate import Estimate
from diffmc.core.inputs import concrete
from diffmc.engine.kernel import Integrand

_SECOND_ORDER = (Doubt.MISSED_KINK | Doubt.FIXED_POLICY).value


def _warn_of(flags: Any) -> None:
    for doubt in Doubt(int(np.bitwise_or.reduce(np.asarray(flags, int), axis=None))):
        warn(EXPLANATIONS[doubt])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _watch(taken: int, at_run_time: bool, value: Array, flags: Array, inputs: Any) -> Array:
    """``inputs`` set off the rule even where the value has no derivative, as a raw digital's."""
    return value


@_watch.defjvp
def _watch_jvp(taken: int, at_run_time: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, flags, inputs = primals
    mask, known = _SECOND_ORDER if taken else ~_SECOND_ORDER, concrete(flags)
    if known is not None:
        _warn_of(known.astype(int) & mask)
    elif at_run_time:
        due = flags.astype(jnp.int32) & mask
        lax.cond(due.any(), lambda: jax.debug.callback(_warn_of, due), lambda: None)
    return value if taken else _watch(1, at_run_time, value, flags, inputs), tangents[0]


def watched(
    estimate: Estimate, integrand: Integrand, taken: int, flags: Array, at_run_time: bool
) -> Estimate:
    """The same estimate, which announces ``flags`` if JAX differentiates it far enough.

    ``taken`` counts the derivatives that are in it already. Inside ``jit`` the flags are unknown
    until it runs, and are announced then only ``at_run_time``.
    """
    leaves = [*jax.tree.leaves(integrand), *captured_arrays(integrand)] if at_run_time else []
    inputs = [x for x in leaves if isinstance(x, jax.core.Tracer) and eqx.is_inexact_array(x)]
    value = _watch(min(taken, 1), at_run_time, estimate.value, flags.astype(float), inputs)
    return eqx.tree_at(lambda e: e.value, estimate, value)
