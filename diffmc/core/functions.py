"""Users' functions as pytrees, and a guard against stale compiled copies of them.

Compiling a function freezes the variables that it reads from its surroundings. diffmc compiles
behind the user's back, so it must notice when one of them changes between two calls.
"""

import dis
import functools
import numbers
import types
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from diffmc.core.inputs import as_array

_LIBRARIES = {"builtins", "chex", "diffmc", "equinox", "jax", "jaxlib", "numpy", "scipy"}
_DEPTH = 6


class _Same:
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
        return isinstance(other, _Same) and self._key() == other._key()


class UserFunction(eqx.Module):
    """A callable as a pytree. The floats in an Equinox module or a ``Partial`` become leaves."""

    floats: list[Any]
    rest: tuple[_Same, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __init__(self, name: str, fn: Callable[..., Any]) -> None:
        if not callable(fn):
            raise TypeError(f"{name} must be a function; got {type(fn).__name__}")
        leaves, self.structure = jax.tree.flatten(fn)
        floats, rest = eqx.partition(leaves, eqx.is_inexact_array_like)
        self.floats = jax.tree.map(functools.partial(as_array, name), floats)
        self.rest = tuple(map(_Same, rest))

    def unwrap(self) -> Callable[..., Any]:
        pairs = zip(self.floats, self.rest, strict=True)
        return self.structure.unflatten([other.value if x is None else x for x, other in pairs])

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


def captured_values(tree: Any) -> Hashable:
    """A key that changes when a variable read by one of the tree's user functions does."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, UserFunction))
    return tuple(
        _snapshot(part.value, _DEPTH, True)
        for node in nodes
        if isinstance(node, UserFunction)
        for part in (*node.rest, _Same(_code_of(node.unwrap())))
    )


def captured_arrays(tree: Any) -> list[jax.Array]:
    """The JAX arrays among those variables."""
    values = (x.value for x in jax.tree.leaves(captured_values(tree)) if isinstance(x, _Same))
    return [value for value in values if isinstance(value, jax.Array)]


def _code_of(fn: Any) -> Any:
    """The plain function behind a callable pytree, without the pytree's floats."""
    if isinstance(fn, jax.tree_util.Partial):
        return getattr(fn.func, "func", fn.func)
    return type(fn).__call__ if isinstance(fn, eqx.Module) else None


def _snapshot(value: Any, depth: int, look_inside: bool) -> Hashable:
    def each(values: Any, inside: bool = look_inside) -> Hashable:
        return tuple(_snapshot(x, depth - 1, inside) for x in values) if depth else None

    if isinstance(value, numbers.Number | str | None):
        return repr(value)
    if isinstance(value, jax.Array | eqx.Module):
        return _Same(value) if eqx.is_array(value) else each(jax.tree.leaves(value))
    if isinstance(value, tuple):
        return each(value)
    if isinstance(value, functools.partial):
        return each([value.func, *value.args, *value.keywords.values()])
    if isinstance(value, types.MethodType):
        return each([value.__func__, value.__self__], not _scan(value.__code__)[1])
    if isinstance(value, types.FunctionType):
        if _in_library(value):
            return _Same(value)
        return value.__code__, each(_variables(value), not _scan(value.__code__)[1])
    if not look_inside or isinstance(value, type | types.ModuleType):
        return None
    if isinstance(value, list | dict):
        return each(value.items() if isinstance(value, dict) else value)
    if hasattr(value, "__array__"):
        return np.shape(value), hash(np.asarray(value).tobytes())
    return None if _in_library(type(value)) else each(getattr(value, "__dict__", {}).values())


def _in_library(definition: Any) -> bool:
    return (definition.__module__ or "").partition(".")[0] in _LIBRARIES


def _variables(fn: types.FunctionType) -> list[Any]:
    scope = {}
    for name, cell in zip(fn.__code__.co_freevars, fn.__closure__ or (), strict=True):
        try:
            scope[name] = cell.cell_contents
        except ValueError:  # not assigned yet
            scope[name] = None
    read = [scope.get(name, fn.__globals__.get(name)) for name in _scan(fn.__code__)[0]]
    return [*read, *(fn.__defaults__ or ()), *(fn.__kwdefaults__ or {}).values()]


@functools.lru_cache(maxsize=1024)
def _scan(code: types.CodeType) -> tuple[tuple[str, ...], bool]:
    """The outer names that the code only reads, and whether it may write into an object.

    What a function itself changes, such as a log or a counter, would never look the same twice.
    """
    read: set[str] = set()
    written: set[str] = set()
    mutates = "append" in code.co_names
    for op in dis.get_instructions(code):
        if op.opname in ("LOAD_GLOBAL", "LOAD_DEREF"):
            read.add(op.argval)
        elif op.opname in ("STORE_GLOBAL", "STORE_DEREF"):
            written.add(op.argval)
        mutates |= op.opname in ("STORE_SUBSCR", "STORE_ATTR")
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            names, inner = _scan(constant)
            read.update(names)
            mutates |= inner
    return tuple(sorted(read - written)), mutates
