"""Users' functions as pytrees."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from diffmc.core.inputs import as_array


class Same:
    """Hashes any object: by value if it allows that, and otherwise by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def _key(self) -> Any:
        try:
            hash(self.value)
        except TypeError:
            return id(self.value)
        return id(self.value) if eqx.is_array(self.value) else (type(self.value), self.value)

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self._key() == other._key()


def reads_first(fn: Callable[..., Any], first: Any, *rest: Any) -> bool:
    """Whether any result is computed from the first argument. Nothing is run."""
    jaxpr = jax.make_jaxpr(fn)(first, *rest).jaxpr
    reached = set(map(id, jaxpr.invars[: len(jax.tree.leaves(first))]))
    for equation in jaxpr.eqns:
        if reached.intersection(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    return bool(reached.intersection(map(id, jaxpr.outvars)))


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)


class UserFunction(eqx.Module):
    """A callable as a pytree. The floats in an Equinox module or a ``Partial`` become leaves."""

    floats: list[Any]
    rest: tuple[Same, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __init__(self, name: str, fn: Callable[..., Any]) -> None:
        if not callable(fn):
            raise TypeError(f"{name} must be a function; got {type(fn).__name__}")
        leaves, self.structure = jax.tree.flatten(fn)
        floats, rest = eqx.partition(leaves, _is_float)
        self.floats = jax.tree.map(functools.partial(as_array, name), floats)
        self.rest = tuple(map(Same, rest))

    def unwrap(self) -> Callable[..., Any]:
        pairs = zip(self.floats, self.rest, strict=True)
        return self.structure.unflatten([other.value if x is None else x for x, other in pairs])

    def __getattr__(self, name: str) -> Any:
        """The callable's own attributes, so that Greeks in its numbers can be read by name."""
        if name.startswith("_") or name in ("floats", "rest", "structure"):
            raise AttributeError(name)
        return getattr(self.unwrap(), name)

    def __repr__(self) -> str:
        return repr(self.unwrap())

    def real_result(self, name: str, *args: Any) -> jax.Array:
        """Call the function, which must return real numbers or booleans."""
        try:
            result = self.unwrap()(*args)
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise TypeError(
                f"{name} must be written with jax.numpy: use jnp.maximum and jnp.where in place "
                "of max, if, NumPy and math"
            ) from error
        if result is None or jnp.iscomplexobj(result):
            got = "None" if result is None else "complex numbers"
            raise TypeError(f"{name} must return real numbers; got {got}")
        return jnp.asarray(result, dtype=float)
