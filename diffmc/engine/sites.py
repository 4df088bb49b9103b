"""Finding the calls to ``indicator`` and ``positive`` in a payoff, and giving each a width.

A payoff is traced for one path and evaluated again from its jaxpr, which reaches calls inside
loops, branches and jitted helpers without any global state.

Derivatives come from a second evaluation in which each indicator is rounded in value too. So they
are right however the indicators are combined, as when a loop multiplies by the same one again.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from diffmc.core.jumps import rounded_step, step_p, with_derivatives
from diffmc.core.widths import bandwidth, scales

_CALLS = {"jit", "pjit", "closed_call", "remat2", "checkpoint"}

# As written; with indicators rounded; or with every site rounded within a bounded range.
Mode = Literal["exact", "rounded", "bounded"]


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation, those of inner jaxprs too."""
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def _holds_sites(equation: Any) -> bool:
    inner = (e for jaxpr in core.jaxprs_in_params(equation.params) for e in equations(jaxpr))
    return equation.primitive is step_p or any(e.primitive is step_p for e in inner)


def _site(x: Array, width: Array, mode: Mode, params: dict[str, Any]) -> Array:
    width = jnp.broadcast_to(lax.stop_gradient(width), x.shape).astype(x.dtype)
    if mode == "rounded" and is_indicator(params):
        return rounded_step(x, width)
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
    inner = getattr(jaxpr, "jaxpr", jaxpr)
    values = dict(zip(inner.invars, arguments, strict=True))
    values |= zip(inner.constvars, getattr(jaxpr, "consts", ()), strict=True)
    seen: list[Any] = []

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for equation in inner.eqns:
        primitive, inputs = equation.primitive, [read(atom) for atom in equation.invars]
        handler = _call if primitive.name in _CALLS else _HANDLERS.get(primitive.name)
        if handler is not None and _holds_sites(equation):
            own = None if widths is None else widths[len(seen)]
            results, found = handler(equation, own, mode, inputs)
            seen.append(found)
        else:
            results = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
            results = results if primitive.multiple_results else [results]
        values |= zip(equation.outvars, results, strict=True)
    return [read(atom) for atom in inner.outvars], seen


def _step(equation: Any, width: Any, mode: Mode, inputs: Sequence[Any]) -> tuple[Any, Any]:
    x, *given = map(jnp.asarray, inputs)
    width = given[0] if given else jnp.zeros(()) if width is None else width
    return [_site(x, width, mode, equation.params)], None if given else x


def _call(equation: Any, widths: Any, mode: Mode, inputs: Sequence[Any]) -> tuple[Any, Any]:
    body = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
    return _evaluate(body, widths, mode, *inputs)


def _scan(equation: Any, widths: Any, mode: Mode, inputs: Sequence[Any]) -> tuple[Any, Any]:
    params = equation.params
    body = params["jaxpr"]

    def unsliced(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.ndim for a, b in zip(outer, inner, strict=True))

    # Told apart by rank, since JAX's versions record the counts in different ways.
    carried = unsliced(equation.outvars, body.out_avals)
    whole = unsliced(equation.invars, body.in_avals)

    def step(state: Any, rows: Any) -> tuple[Any, Any]:
        results, seen = _evaluate(body, rows[1], mode, *inputs[: whole - carried], *state, *rows[0])
        return results[:carried], (results[carried:], seen)

    state, (stacked, seen) = lax.scan(
        step,
        list(inputs[whole - carried : whole]),
        (inputs[whole:], widths),
        length=params["length"],
        reverse=params["reverse"],
    )
    return [*state, *stacked], seen


def _cond(equation: Any, widths: Any, mode: Mode, inputs: Sequence[Any]) -> tuple[Any, Any]:
    (index, *operands), bodies = inputs, equation.params["branches"]
    branches = [
        functools.partial(_evaluate, body, None if widths is None else widths[i], mode)
        for i, body in enumerate(bodies)
    ]
    results = lax.switch(index, [lambda *x, run=run: run(*x)[0] for run in branches], *operands)
    return results, [run(*operands)[1] for run in branches]


_HANDLERS = {step_p.name: _step, "scan": _scan, "cond": _cond}


def with_sites(
    fn: Callable[..., Array], widths: Any, mode: Mode, *arguments: Any
) -> tuple[Array, list[Any]]:
    """``fn(*arguments)`` with those widths, and the argument of each site that had none.

    In the ``"rounded"`` mode the value stays exact.
    """
    jaxpr, leaves = jax.make_jaxpr(fn)(*arguments), jax.tree.leaves(arguments)
    (result,), seen = _evaluate(jaxpr, widths, mode, *leaves)
    if mode == "rounded" and any(
        e.primitive is step_p and is_indicator(e.params) for e in equations(jaxpr)
    ):
        (exact,), _ = _evaluate(jaxpr, None, "exact", *leaves)
        result = with_derivatives(jnp.asarray(exact), jnp.asarray(result))
    return jnp.asarray(result), seen


def widths_from(seen: Any, paths: int) -> Any:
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
