"""Finding the calls to ``indicator`` and ``positive`` in a payoff, and giving each a width.

A payoff is traced for one path and evaluated again from its jaxpr, which reaches calls inside
loops, branches and jitted helpers without any global state.

Derivatives come from a second evaluation in which each indicator is rounded in value too. So they
are right however the indicators are combined, as when a loop multiplies by the same one again.

Kinks within kinks need the same at second order, because the outer one may lie on a plateau of the
inner. There ``positive(x)`` becomes ``x`` times the rounded step, which keeps its zero at zero.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from diffmc.core.breaks import derivatives_of, rounded_step, step_p, with_derivatives
from diffmc.core.internals import Loop, applied, body, branches, control, equations
from diffmc.core.jaxprs import evaluated
from diffmc.core.widths import bandwidth, scales

# As written; with indicators rounded; with kinks rounded too, if they are nested; or with every
# site rounded within a bounded range.
Mode = Literal["exact", "rounded", "nested", "bounded"]
_NESTED_WIDTH = 1.4  # that kernel is more peaked, and so needs more width for the same noise


def _holds_sites(equation: Any) -> bool:
    inner = (e for jaxpr in core.jaxprs_in_params(equation.params) for e in equations(jaxpr))
    return equation.primitive is step_p or any(e.primitive is step_p for e in inner)


def _site(x: Array, width: Array, mode: Mode, params: dict[str, Any]) -> Array:
    width = jnp.broadcast_to(lax.stop_gradient(width), x.shape).astype(x.dtype)
    if mode in ("rounded", "nested") and is_indicator(params):
        return rounded_step(x, width)
    if mode == "nested" and params["order"] < 0:
        return x * rounded_step(x, _NESTED_WIDTH * width)
    if mode != "bounded" or params["order"] > 0:
        return step_p.bind(x, width, **params)
    width = jnp.where(width > 0, width, 1)
    u = jnp.clip(x / width, -1, 1)
    if params["order"] == 0:
        return jnp.where(x == 0, 0, (2 + 3 * u - u**3) / 4)
    return jnp.where(u >= 1, x, width * (1 + u) ** 2 / 4)


def is_indicator(params: dict[str, Any]) -> bool:
    return params["order"] == 0 and params["tie"] == 0


def _evaluate(jaxpr: Any, widths: Any, mode: Mode, *arguments: Any) -> tuple[list[Any], list[Any]]:
    """The results, and the sites' arguments. ``widths`` is None for zero, or is like the latter."""
    seen: list[Any] = []

    def apply(equation: Any, inputs: list[Any]) -> Sequence[Any]:
        handler = _step if equation.primitive is step_p else _HANDLERS.get(control(equation))
        if handler is None or not _holds_sites(equation):
            return applied(equation, inputs)
        own = None if widths is None else widths[len(seen)]
        results, found = handler(equation, own, mode, inputs)
        seen.append(found)
        return results

    return evaluated(jaxpr, arguments, apply), seen


def _step(equation: Any, width: Any, mode: Mode, inputs: Sequence[Any]) -> tuple[Any, Any]:
    x, *given = map(jnp.asarray, inputs)
    width = given[0] if given else jnp.zeros(()) if width is None else width
    return [_site(x, width, mode, equation.params)], None if given else x


def _call(equation: Any, widths: Any, mode: Mode, inputs: Sequence[Any]) -> tuple[Any, Any]:
    return _evaluate(body(equation), widths, mode, *inputs)


def _scan(equation: Any, widths: Any, mode: Mode, inputs: Sequence[Any]) -> tuple[Any, Any]:
    constant, carried, length, reverse = Loop.of(equation)
    fixed, start = inputs[:constant], list(inputs[constant : constant + carried])

    def step(state: Any, rows: Any) -> tuple[Any, Any]:
        results, seen = _evaluate(body(equation), rows[1], mode, *fixed, *state, *rows[0])
        return results[:carried], (results[carried:], seen)

    rows = inputs[constant + carried :], widths
    state, (stacked, seen) = lax.scan(step, start, rows, length=length, reverse=reverse)
    return [*state, *stacked], seen


def _cond(equation: Any, widths: Any, mode: Mode, inputs: Sequence[Any]) -> tuple[Any, Any]:
    index, *operands = inputs
    runs = [
        functools.partial(_evaluate, branch, None if widths is None else widths[i], mode)
        for i, branch in enumerate(branches(equation))
    ]
    results = lax.switch(index, [lambda *x, run=run: run(*x)[0] for run in runs], *operands)
    return results, [run(*operands)[1] for run in runs]


_HANDLERS: dict[str | None, Callable[..., Any]] = {"call": _call, "loop": _scan, "branch": _cond}


def _nests_kinks(jaxpr: Any) -> bool:
    """Whether the argument of some ``positive`` may depend on another."""
    kinked: set[int] = set()
    for equation in jaxpr.jaxpr.eqns:
        inner = [e for held in core.jaxprs_in_params(equation.params) for e in equations(held)]
        within = [equation, *inner]
        kinks = sum(e.primitive is step_p and e.params["order"] < 0 for e in within)
        fed = bool(kinked.intersection(map(id, equation.invars)))
        if kinks and (fed or kinks > 1 or "loop" in map(control, within)):
            return True
        if kinks or fed:
            kinked.update(map(id, equation.outvars))
    return False


def with_sites(
    fn: Callable[..., Array], widths: Any, mode: Mode, *arguments: Any
) -> tuple[Array, list[Any]]:
    """``fn(*arguments)`` with those widths, and the argument of each site that had none.

    In the ``"rounded"`` and ``"nested"`` modes the value stays exact.
    """
    jaxpr, leaves = jax.make_jaxpr(fn)(*arguments), jax.tree.leaves(arguments)

    def value(mode: Mode, inputs: Sequence[Any]) -> Array:
        count = len(jaxpr.consts)
        bound = core.ClosedJaxpr(jaxpr.jaxpr, inputs[:count])
        return jnp.asarray(_evaluate(bound, widths, mode, *inputs[count:])[0][0])

    first: Mode = "rounded" if mode == "nested" else mode
    (result,), seen = _evaluate(jaxpr, widths, first, *leaves)
    rounds = any(e.primitive is step_p and is_indicator(e.params) for e in equations(jaxpr))
    if nested := mode == "nested" and _nests_kinks(jaxpr):
        inputs = [*jaxpr.consts, *leaves]
        # First derivatives need no rounding of the kinks, so they are put back as they were.
        change = _linear(lambda x: value("rounded", x) - value("nested", x), inputs)
        result = value("nested", inputs) + change
    if nested or (first == "rounded" and rounds):
        (exact,), _ = _evaluate(jaxpr, None, "exact", *leaves)
        result = with_derivatives(jnp.asarray(exact), jnp.asarray(result))
    return jnp.asarray(result), seen


def _linear(fn: Callable[[list[Any]], Array], inputs: list[Any]) -> Array:
    """Zero, with the first derivatives of ``fn`` and no others."""
    moving, fixed = eqx.partition(inputs, lambda x: isinstance(x, Array) and x.dtype.kind == "f")
    here = lax.stop_gradient(moving)
    moves = jax.tree.map(derivatives_of, moving)
    return jax.jvp(lambda x: fn(eqx.combine(x, fixed)), (here,), (moves,))[1]


def widths_from(seen: Any, paths: float | Array) -> Any:
    """From the sites' arguments on a pilot, whose last axis runs over its paths.

    A first axis runs over separate payoffs. The widths suit a run of ``paths``.
    """
    leaves, structure = jax.tree.flatten(lax.stop_gradient(seen))
    if not any(x.size for x in leaves):
        return None
    rows = [x.reshape(len(x), -1, x.shape[-1]) for x in leaves]
    found = bandwidth(paths) * lax.map(scales, jnp.concatenate(rows, 1))
    parts = jnp.split(found, np.cumsum([x.shape[1] for x in rows])[:-1], 1)
    return jax.tree.unflatten(
        structure, [part.reshape(x.shape[:-1]) for part, x in zip(parts, leaves, strict=True)]
    )
