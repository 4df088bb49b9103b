"""Users' functions as pytrees, and their traces, which stand in for them in compiled programs."""

import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from diffmc.core.arrays import broadcasting
from diffmc.core.inputs import as_array
from diffmc.core.internals import checking_indices
from diffmc.core.jaxprs import Key, Same, Weak, code_key, key_of, traced_afresh
from diffmc.core.methods import is_users
from diffmc.core.modules import edited

Tree = TypeVar("Tree")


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

    def real_result(self, name: str, *args: Any) -> Array:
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


class _Code(Key):
    """A jaxpr, and those of its constants that are part of it. None marks one that is passed in."""

    def __init__(self, jaxpr: Any, result: Any, constants: Sequence[Any], key: Key) -> None:
        super().__init__(key, result, key_of(list(constants)))
        self.jaxpr, self.result = jaxpr, result
        self.constants = [Weak(x) if isinstance(x, jax.core.Tracer) else x for x in constants]

    def _with(self, closure: Sequence[Array]) -> list[Any]:
        remaining = iter(closure)
        held = (x.tracer() if isinstance(x, Weak) else x for x in self.constants)
        return [next(remaining) if x is None else x for x in held]

    def holding(self, closure: Sequence[Array]) -> "_Code":
        return _Code(self.jaxpr, self.result, self._with(closure), self.parts[0])  # type: ignore[arg-type]

    def __call__(self, closure: Sequence[Array], *arguments: Any) -> Any:
        inputs = []
        given = [*self._with(closure), *jax.tree.leaves(with_closures_hidden(arguments))]
        for x, variable in zip(given, self.jaxpr.invars, strict=True):
            assert np.shape(x) == variable.aval.shape, "a function was traced for other shapes"
            inputs.append(x.astype(variable.aval.dtype) if isinstance(x, Array) else x)
        return self.result.unflatten(jax.core.eval_jaxpr(self.jaxpr, [], *inputs))


class TracedFunction(UserFunction):
    """What a function meant when it was traced. The arrays that it closed over are leaves too."""

    closure: list[Array]

    def __init__(self, floats: list[Any], code: _Code, closure: list[Array]) -> None:
        self.floats, self.rest, self.structure, self.closure = floats, (), code, closure

    def unwrap(self) -> Callable[..., Any]:
        return functools.partial(self.structure, self.closure, self.floats)

    def _revealed(self) -> "TracedFunction":
        """With the tracers that ``with_closures_hidden`` took as leaves again, to outlive them."""
        code = self.structure
        if self.closure or not any(isinstance(x, Weak) for x in code.constants):
            return self
        held = code._with([])
        passed = [jnp.issubdtype(x.dtype, jnp.floating) for x in held]
        kept = [None if out else x for x, out in zip(held, passed, strict=True)]
        closure = list(itertools.compress(held, passed))
        return TracedFunction(
            self.floats, _Code(code.jaxpr, code.result, kept, code.parts[0]), closure
        )


class Call(NamedTuple):
    """How diffmc will call a user's function: the name for errors, and arguments of their shapes.

    By default it must return real numbers. One that returns a model says ``model``.
    """

    name: str
    arguments: tuple[Any, ...]
    model: bool = False


class Setting(NamedTuple):
    """What the shapes of those arguments may depend on. ``dim`` counts a path's normals."""

    model: Any = None
    dim: Callable[[], int] = int

    def normals(self) -> jax.ShapeDtypeStruct:
        return floats(self.dim())


def floats(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(float))


def _trace(fn: UserFunction, call: Call) -> tuple[_Code, list[Array]]:
    def result(fn: UserFunction, *arguments: Any) -> Any:
        if call.model:
            return traced(fn.unwrap()(*arguments))
        return fn.real_result(call.name, *arguments)

    shapes = jax.tree.map(
        lambda x: floats(*np.shape(x)), (fn, *with_closures_hidden(call.arguments))
    )
    with checking_indices():
        found, structure = traced_afresh(result, *shapes)
    body, closure, constants = found.jaxpr, list[Any](), list[Any]()
    for x in found.consts:
        x = x if isinstance(x, Array) else np.array(x)  # a copy, since the user may change it
        passed = jnp.issubdtype(x.dtype, jnp.floating)
        closure += [x] * passed
        constants.append(None if passed else x)
    inputs = [*body.constvars, *body.invars]
    jaxpr = core.Jaxpr([], inputs, body.outvars, body.eqns, body.effects, body.debug_info)
    return _Code(jaxpr, structure, constants, code_key(body)), closure


def _holds_functions(node: Any) -> bool:
    return hasattr(type(node), "_calls") or is_users(node)


@broadcasting
def traced(tree: Tree, setting: Setting = Setting()) -> Tree:  # noqa: B008
    """The tree with each function replaced by its trace, as its holder's ``_calls`` describes.

    Those inside a user's own class stay, since only its methods can call them.
    """
    seen: dict[Hashable, tuple[_Code, list[Array]]] = {}

    def stand_in(fn: UserFunction, call: Call) -> UserFunction:
        leaves, structure = jax.tree.flatten((fn, with_closures_hidden(call.arguments)))
        if (key := (structure, *map(np.shape, leaves))) not in seen:
            seen[key] = _trace(fn, call)
        return TracedFunction(fn.floats, *seen[key])

    def visit(node: Any) -> Any:
        if not hasattr(type(node), "_calls") or is_users(node):
            return node
        changes: dict[str, Any] = {}
        for name, field in vars(node).items():
            if type(field) is UserFunction:
                changes[name] = stand_in(field, node._calls(setting)[name])
            elif isinstance(field, eqx.Module) and untraced(field):
                changes[name] = traced(field, setting)
        return edited(node, **changes)

    return jax.tree.map(visit, tree, is_leaf=_holds_functions) if untraced(tree) else tree


def untraced(tree: Any) -> bool:
    """Whether ``traced`` would change the tree."""

    def ends(node: Any) -> bool:
        return type(node) is UserFunction or is_users(node)

    return UserFunction in map(type, jax.tree.leaves(tree, is_leaf=ends))


def holds_users_code(tree: Any) -> bool:
    def ends(node: Any) -> bool:
        return isinstance(node, UserFunction) or is_users(node)

    return any(map(ends, jax.tree.leaves(tree, is_leaf=ends)))


def with_closures_hidden(tree: Tree) -> Tree:
    """The tree with its own numbers alone as leaves, for use within one trace."""

    def hidden(node: Any) -> Any:
        if not isinstance(node, TracedFunction):
            return node
        return TracedFunction(node.floats, node.structure.holding(node.closure), [])

    return jax.tree.map(hidden, tree, is_leaf=lambda node: isinstance(node, TracedFunction))
