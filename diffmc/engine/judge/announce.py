"""Turning doubts into warnings and errors: at once, or inside ``jit`` when the program runs."""

import dataclasses
import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.checked import enforce_rules
from diffmc.core.doubts import ABOUT_INPUTS, EXPLANATIONS, FATAL, DiffmcWarning, explained, warn
from diffmc.core.estimate import Estimate
from diffmc.core.inputs import concrete, is_traced


def _report(paths: int, flags: Any, nonfinite: Any) -> np.ndarray:
    for message in explained(flags, nonfinite, paths).values():
        try:
            warn(message)
        except DiffmcWarning as error:
            # A filter has made it an error, which would leave the other devices waiting for ever.
            warnings.showwarning(error, DiffmcWarning, "<a compiled program>", 0)
    return np.ones(np.shape(flags), np.float32)


def alarm(flags: Any, paths: int, nonfinite: Any = 0) -> Array | float:
    """The number 1, which warns of the flags as it is computed. Multiply a result by it.

    The callback is pure, so it goes with a result that nobody uses, and ``vmap`` makes one call of
    it. A fatal doubt needs none, since its result is NaN.
    """
    if (known := concrete(flags)) is not None:
        for message in explained(known, 0, paths).values():
            warn(message)
        return 1.0
    return _alarm(flags, nonfinite, paths)


@functools.partial(jax.jit, static_argnums=2)
def _alarm(flags: Array, nonfinite: Array, paths: int) -> Array:
    due = jnp.bitwise_or.reduce(flags, axis=None)
    due = jnp.where(due & FATAL.value, 0, due)

    def call() -> Array:
        report, one = functools.partial(_report, paths), jax.ShapeDtypeStruct((), np.float32)
        return jax.pure_callback(report, one, due, jnp.max(nonfinite), vmap_method="broadcast_all")

    return lax.cond(due != 0, call, lambda: (due == 0).astype(np.float32))


def has_doubts(estimate: Estimate) -> bool:
    flags = concrete(estimate.flags)
    return flags is not None and bool(flags.any())


def announce(inputs: Any, estimate: Estimate) -> None:
    """Raise or warn for an estimate's doubts, unless a transformation hides them."""
    if not has_doubts(estimate):
        return
    messages = estimate._explain()
    if any(doubt in ABOUT_INPUTS for doubt in messages):
        enforce_rules(inputs)  # which names the input
    for doubt in messages.keys() & set(FATAL & ~ABOUT_INPUTS):
        raise ValueError(EXPLANATIONS[doubt])
    for doubt, message in messages.items():
        if doubt not in ABOUT_INPUTS or (doubt not in FATAL and is_traced(inputs)):
            warn(message)


def armed(estimate: Estimate) -> Estimate:
    """If a transformation hides its doubts, the same estimate, whose value will announce them."""
    if concrete(estimate.flags) is not None:
        return estimate
    factor = alarm(estimate.flags, estimate.paths, estimate.nonfinite)
    return dataclasses.replace(estimate, value=estimate.value * factor)


def announced(inputs: Any, estimate: Estimate) -> Estimate:
    announce(inputs, estimate)
    return armed(estimate)
