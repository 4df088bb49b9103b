"""The names that diffmc relies on inside JAX, which JAX does not promise to keep.

No other file holds one. ``tests/core/test_internals.py`` fails on a version where any has changed.
"""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax._src import config
from jax.extend import core

# Operations whose result may jump, or have a kink, as their inputs move.
# A "high" primitive hides its operations, so it may do either.
MAY_JUMP = frozenset({
    "sign", "floor", "ceil", "round", "rem", "sort", "atan2", "call_hi_primitive",
})  # fmt: skip
MAY_KINK = frozenset({
    "max", "min", "abs", "clamp", "reduce_max", "reduce_min", "cummax", "cummin", "sqrt",
})  # fmt: skip
_COSTLY = frozenset({
    "div", "sqrt", "rsqrt", "exp", "expm1", "log", "log1p", "pow", "tanh", "gather", "scatter-add",
    "reduce_sum", "dot_general", "scan", "while", "cond",
})  # fmt: skip
_ELEMENTWISE = frozenset({
    "add", "add_any", "sub", "mul", "div", "pow", "max", "min", "clamp", "select_n",
    "and", "or", "xor", "lt", "le", "gt", "ge", "eq", "ne",
})  # fmt: skip

Control = Literal["call", "loop", "branch", "custom rule"]
_CONTROLS: dict[str, Control] = {
    "jit": "call",
    "closed_call": "call",
    "remat2": "call",
    "checkpoint": "call",
    "scan": "loop",
    "cond": "branch",
    "custom_jvp_call": "custom rule",
    "custom_vjp_call": "custom rule",
}


def is_transformed() -> bool:
    """Whether the caller is inside ``jit``, ``grad``, ``vmap`` or any other JAX transformation."""
    return type(core.find_top_trace(())).__name__ != "EvalTrace"


def checking_indices() -> AbstractContextManager[Any]:
    """Makes a constant index past an array's end an error. JAX would take the last entry."""
    return config.check_static_indices(True)


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation, those of inner jaxprs too."""
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def operation(equation: Any) -> str:
    """Its name, or ``"floor"`` for any that turns real numbers into whole ones or into truths."""

    def are_real(atoms: Sequence[Any]) -> list[bool]:
        return [jnp.issubdtype(getattr(atom.aval, "dtype", int), jnp.inexact) for atom in atoms]

    name = equation.primitive.name
    rounds = any(are_real(equation.invars)) and not all(are_real(equation.outvars))
    return "floor" if rounds and name != "is_finite" and not control(equation) else name


def control(equation: Any) -> Control | None:
    """How it runs the jaxprs that it holds, if it is one of those kinds."""
    return _CONTROLS.get(equation.primitive.name)


def body(equation: Any) -> Any:
    """Of a call, a loop or a custom rule."""
    return equation.params.get("jaxpr") or equation.params["call_jaxpr"]


def branches(equation: Any) -> Sequence[Any]:
    return equation.params["branches"]


def closed_over(equation: Any) -> int:
    """How many of a custom rule's first inputs are constants."""
    return equation.params["num_consts"]


class Loop(NamedTuple):
    """A ``scan``. Its inputs are the ``constant`` ones, the ``carried`` ones, and the sliced."""

    constant: int
    carried: int
    length: int
    reverse: bool

    @staticmethod
    def of(equation: Any) -> "Loop":
        def unsliced(outer: Sequence[Any], inner: Sequence[Any]) -> int:
            return sum(a.aval.ndim == b.ndim for a, b in zip(outer, inner, strict=True))

        # Told apart by rank, since JAX's versions record the counts in different ways.
        carried = unsliced(equation.outvars, body(equation).out_avals)
        whole = unsliced(equation.invars, body(equation).in_avals)
        return Loop(whole - carried, carried, equation.params["length"], equation.params["reverse"])


def applied(equation: Any, inputs: Sequence[Any]) -> Sequence[Any]:
    """Its results on other inputs."""
    primitive = equation.primitive
    results = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def is_costly(equation: Any) -> bool:
    """Whether it ends in an operation that XLA stores for its readers, and does not repeat."""
    if control(equation) in ("call", "custom rule") and (inner := body(equation).eqns):
        return is_costly(inner[-1])
    return equation.primitive.name in _COSTLY


def is_elementwise(equation: Any) -> bool:
    """Whether it is one of the usual operations on like entries of several arrays."""
    return equation.primitive.name in _ELEMENTWISE


def is_inlined(equation: Any) -> bool:
    """Whether it is a call that means no more than its body."""
    return equation.primitive.name == "jit"
