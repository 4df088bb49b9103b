"""Telling XLA which values of a hot loop to keep.

On a CPU, XLA makes a loop for each result, and repeats in each all the cheap arithmetic that leads
to it. The adjoint of one time step has many results, and so repeats most of its work several times.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from diffmc.core.internals import applied, body, control, equations, is_costly
from diffmc.core.jaxprs import evaluated

# Operations. Fewer would make more loops than the 64 that JAX 0.12 compiles as one function.
_WORTH_A_LOOP = 40


@jax.custom_jvp
def kept(x: Array) -> Array:
    """``x``, computed once and stored. JAX 0.10 drops an ``optimization_barrier`` before it fuses.

    XLA never repeats a division. It cannot tell that this one is by 1, but LLVM can, and drops it.
    """
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    bits = lax.bitcast_convert_type(x, np.dtype(f"uint{8 * x.dtype.itemsize}"))
    return x / (1 + (bits >> (8 * x.dtype.itemsize - 1) >> 1).astype(x.dtype))


kept.defjvp(lambda primals, tangents: (kept(*primals), tangents[0]))


def _inputs(equation: Any) -> list[Any]:
    return [x for x in equation.invars if not isinstance(x, Literal)]


def _operations(equation: Any) -> int:
    inner = equations(body(equation)) if control(equation) == "custom rule" else ()
    return 1 + len(list(inner))


def _worth_keeping(jaxpr: Any) -> set[Any]:
    """The values that several of XLA's loops would each work out at length."""
    stored = {i for i, equation in enumerate(jaxpr.eqns) if is_costly(equation)}
    # For each value, the loops that need it: one for each result, and each costly operation.
    readers = {x: {x} for x in jaxpr.outvars if not isinstance(x, Literal)}
    for i, equation in reversed(list(enumerate(jaxpr.eqns))):
        loops = set().union(*(readers.get(x, ()) for x in equation.outvars))
        for x in _inputs(equation):
            readers[x] = readers.get(x, set()) | ({i} if loops and i in stored else loops)

    # For each value, the work that leads to it from what is stored.
    chosen, behind = set[Any](), dict[Any, dict[int, int]]()
    for i, equation in enumerate(jaxpr.eqns):
        if i in stored or not equation.outvars:  # a jax.debug.print has no result
            continue
        work = {j: cost for x in _inputs(equation) for j, cost in behind.get(x, {}).items()}
        work[i] = _operations(equation)
        first, *others = equation.outvars
        real = not others and jnp.issubdtype(first.aval.dtype, jnp.floating)
        repeated = len(readers.get(first, ())) > 1 and sum(work.values()) >= _WORTH_A_LOOP
        if real and repeated:
            chosen.add(first)
        else:
            behind.update(dict.fromkeys(equation.outvars, work))
    return chosen


def sharing(fn: Callable[..., Any]) -> Callable[..., Any]:
    """``fn`` of arrays, with what its results have in common ``kept``."""

    def call(*arguments: Any) -> Any:
        closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*arguments)
        chosen = _worth_keeping(closed.jaxpr)

        def apply(equation: Any, inputs: list[Any]) -> list[Any]:
            found = zip(equation.outvars, applied(equation, inputs), strict=True)
            return [kept(x) if variable in chosen else x for variable, x in found]

        results = evaluated(closed, jax.tree.leaves(arguments), apply)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call
