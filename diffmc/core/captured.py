"""A guard against stale compiled copies of users' code.

Compiling a function freezes the variables that it reads from its surroundings. diffmc compiles
behind the user's back, so it must notice when one of them changes between two calls.
"""

import dis
import functools
import itertools
import numbers
import sys
import types
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from diffmc.core.functions import Same, UserFunction

_LIBRARIES = {"chex", "diffmc", "equinox", "jax", "jaxlib", "numpy", "pandas", "scipy"}
_MUTATORS = {"add", "append", "extend", "insert", "pop", "setdefault", "update"}
_DEPTH = 8


def captured_values(tree: Any) -> Hashable:
    """A key that changes when a variable does that the tree's user-written code reads."""
    code: dict[Same, None] = {}

    def note(node: Any) -> bool:
        if isinstance(node, UserFunction):
            code.update(dict.fromkeys(node.rest))
            jax.tree.leaves(node.unwrap(), is_leaf=note)
        elif isinstance(node, jax.tree_util.Partial):
            code[Same(getattr(node.func, "func", node.func))] = None
        elif isinstance(node, eqx.Module):
            code.update(dict.fromkeys(map(Same, _methods(type(node)))))
        return False

    jax.tree.leaves(tree, is_leaf=note)
    return tuple(_snapshot(part.value, _DEPTH, _NO_NAMES) for part in code)


def captured_arrays(tree: Any) -> list[jax.Array]:
    """The JAX arrays among those variables."""
    values = (x.value for x in jax.tree.leaves(captured_values(tree)) if isinstance(x, Same))
    return [value for value in values if isinstance(value, jax.Array)]


class _Names(NamedTuple):
    """The variables and attributes that some code reads, and those that it changes.

    What a function itself changes, such as a log or a counter, would never look the same twice.
    """

    variables: tuple[str, ...]
    attributes: tuple[str, ...]
    written: frozenset[str]


_NO_NAMES = _Names((), (), frozenset())


def _snapshot(value: Any, depth: int, names: _Names) -> Hashable:
    def each(values: Iterable[Any], names: _Names = names) -> Hashable:
        return tuple(_snapshot(x, depth - 1, names) for x in values) if depth else None

    if isinstance(value, numbers.Number | str | None):
        return repr(value)
    if isinstance(value, jax.Array):
        return Same(value)
    if isinstance(value, list | tuple | dict):
        return each(value.items() if isinstance(value, dict) else value)
    if isinstance(value, functools.partial):
        return each([value.func, *value.args, *value.keywords.values()])
    if isinstance(value, types.MethodType):
        return each([value.__func__, value.__self__], _scan(value.__code__))
    if isinstance(value, types.FunctionType):
        if _in_library(value.__module__):
            return value.__code__
        return value.__code__, each(_variables(value), _scan(value.__code__))
    if isinstance(value, type | types.ModuleType):
        if _in_library(value.__module__ if isinstance(value, type) else value.__name__):
            return None
        return each(getattr(value, name, None) for name in names.attributes)
    if hasattr(value, "__array__"):
        return np.shape(value), hash(np.asarray(value).tobytes())
    if isinstance(value, eqx.Module):
        return each(jax.tree.leaves(value))
    methods = _methods(value.__class__)
    if not methods and not isinstance(value, types.SimpleNamespace):
        return each([getattr(value, "__wrapped__", None)])
    written = names.written.union(*(_scan(method.__code__).written for method in methods))
    fields = [x for name, x in getattr(value, "__dict__", {}).items() if name not in written]
    return each([type(value), *fields, *methods])


def _in_library(module: str | None) -> bool:
    package = (module or "").partition(".")[0]
    return package in _LIBRARIES or (package in sys.stdlib_module_names and package != "test")


@functools.lru_cache(maxsize=1024)
def _methods(kind: type) -> tuple[types.FunctionType, ...]:
    """Those of a class's methods that the user wrote."""
    own = (vars(base).values() for base in kind.__mro__ if not _in_library(base.__module__))
    functions = (getattr(x, "method", x) for x in itertools.chain.from_iterable(own))
    return tuple(x for x in functions if isinstance(x, types.FunctionType))


def _variables(fn: types.FunctionType) -> list[Any]:
    scope = {}
    for name, cell in zip(fn.__code__.co_freevars, fn.__closure__ or (), strict=True):
        try:
            scope[name] = cell.cell_contents
        except ValueError:  # not assigned yet
            scope[name] = None
    read = [scope.get(name, fn.__globals__.get(name)) for name in _scan(fn.__code__).variables]
    return [*read, *(fn.__defaults__ or ()), *(fn.__kwdefaults__ or {}).values()]


@functools.lru_cache(maxsize=1024)
def _scan(code: types.CodeType) -> _Names:
    def start(op: dis.Instruction) -> Any:
        return op.positions and (op.positions.lineno, op.positions.col_offset)

    ops = list(dis.get_instructions(code))
    variables = [op for op in ops if op.opname in ("LOAD_GLOBAL", "LOAD_DEREF")]
    attributes = [op for op in ops if op.opname in ("LOAD_ATTR", "LOAD_METHOD")]
    # In `a.b[i] = x` and `a.b.append(x)`, the loads of a and b start where the change does.
    changes = {start(op) for op in ops if op.opname in ("STORE_SUBSCR", "STORE_ATTR")}
    changes |= {start(op) for op in attributes if op.argval in _MUTATORS}
    written = {op.argval for op in variables + attributes if start(op) in changes}
    written |= {
        op.argval for op in ops if op.opname in ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")
    }
    read = [{op.argval for op in loads} for loads in (variables, attributes)]
    for inner in (_scan(c) for c in code.co_consts if isinstance(c, types.CodeType)):
        read = [read[0].union(inner.variables), read[1].union(inner.attributes)]
        written |= inner.written
    return _Names(
        tuple(sorted(read[0] - written)), tuple(sorted(read[1] - written)), frozenset(written)
    )
