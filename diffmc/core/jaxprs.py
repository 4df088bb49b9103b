"""What a piece of code means now, learnt by tracing it, as a key that can be compared.

Compiling freezes all that a function reads from its surroundings. diffmc compiles behind the
user's back, so it traces their code again at each call. Two traces with equal keys compute the
same thing, whatever Python they came from.
"""

import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from diffmc.core import internals

_JAXPRS = (core.Jaxpr, core.ClosedJaxpr)


class Same:
    """Hashes any object: by value if it allows that, and otherwise by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def _key(self) -> Any:
        try:
            hash(self.value)
        except TypeError:
            return id(self.value)
        return id(self.value) if isinstance(self.value, Array) else (type(self.value), self.value)

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self._key() == other._key()


class Weak:
    """A tracer by its identity. JAX caches pytrees' structures, which must not keep one alive."""

    def __init__(self, tracer: Any) -> None:
        self.tracer, self._hash = weakref.ref(tracer), id(tracer)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        alive = self.tracer()
        return self is other or (isinstance(other, Weak) and alive is other.tracer() is not None)


class Key:
    """A large tuple whose hash is worked out once."""

    def __init__(self, *parts: Hashable) -> None:
        self.parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Key) and self._hash == other._hash and self.parts == other.parts
        )


def key_of(value: Any) -> Hashable:
    """Arrays and jaxprs by what they hold, and anything else by its own equality."""
    if isinstance(value, _JAXPRS):
        return _inner_key(value)
    if isinstance(value, tuple | list):
        return type(value), *map(key_of, value)
    if isinstance(value, jax.core.Tracer):
        return Weak(value)
    if isinstance(value, Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            return str(value.dtype), key_of(jax.random.key_data(value))
    if isinstance(value, Array | np.ndarray | np.generic | float):
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    return Same(value)


# JAX keeps the trace of each jitted function, jax.numpy's own among them, and so may this.
_KNOWN: weakref.WeakKeyDictionary[Any, Key] = weakref.WeakKeyDictionary()


def _inner_key(jaxpr: Any) -> Key:
    if jaxpr not in _KNOWN:
        _KNOWN[jaxpr] = Key(code_key(jaxpr), key_of(list(getattr(jaxpr, "consts", ()))))
    return _KNOWN[jaxpr]


def code_key(jaxpr: Any, rules: bool = True) -> Key:
    """The operations, and with ``rules`` any custom derivatives. The constants are left out."""
    jaxpr, places = getattr(jaxpr, "jaxpr", jaxpr), dict[Any, int]()

    def made(variables: Sequence[Any]) -> Hashable:
        return tuple((places.setdefault(v, len(places)), v.aval) for v in variables)

    def read(atoms: Sequence[Any]) -> Hashable:
        return tuple(
            (key_of(a.val), a.aval) if isinstance(a, core.Literal) else places[a] for a in atoms
        )

    def settings(equation: Any) -> Hashable:
        if internals.control(equation) != "custom rule":
            return tuple((name, key_of(value)) for name, value in equation.params.items())
        return key_of(internals.body(equation)), _derivative_key(equation) if rules else None

    inputs = made([*jaxpr.constvars, *jaxpr.invars])
    steps = [(e.primitive, read(e.invars), settings(e), made(e.outvars)) for e in jaxpr.eqns]
    return Key(inputs, *steps, read(jaxpr.outvars))


def _derivative_key(equation: Any) -> Hashable:
    """A custom rule is Python that a trace of the value never runs."""
    closed = internals.closed_over(equation)

    def total(free: list[Array], fixed: list[Array]) -> Array:
        results = internals.applied(equation, [*fixed, *free])
        return sum((x.sum() for x in results if x.dtype.kind == "f"), jnp.zeros(()))

    inputs = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]
    try:
        jaxpr = jax.make_jaxpr(jax.grad(total, allow_int=True))(inputs[closed:], inputs[:closed])
    except Exception:  # a rule that cannot be traced will fail again if it is ever needed
        return None
    return code_key(jaxpr, rules=False), key_of(list(jaxpr.consts))


def traced_afresh(fn: Callable[..., Any], *arguments: Any) -> tuple[Any, Any]:
    """The jaxpr and the result's structure. JAX would reuse its last trace of ``fn`` itself."""
    leaves, structure = jax.tree.flatten(arguments)  # JAX would cache what the structure holds

    def flat(*leaves: Any) -> Any:
        return fn(*jax.tree.unflatten(structure, leaves))

    jaxpr, shapes = jax.make_jaxpr(flat, return_shape=True)(*leaves)
    return jaxpr, jax.tree.structure(shapes)


def evaluated(
    jaxpr: Any, arguments: Sequence[Any], apply: Callable[[Any, list[Any]], Sequence[Any]]
) -> list[Any]:
    """Its results, where ``apply`` gives those of each equation from its inputs."""
    inner = getattr(jaxpr, "jaxpr", jaxpr)
    values = dict(zip(inner.invars, arguments, strict=True))
    values |= zip(inner.constvars, getattr(jaxpr, "consts", ()), strict=True)

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [a.val if isinstance(a, core.Literal) else values[a] for a in atoms]

    for equation in inner.eqns:
        values |= zip(equation.outvars, apply(equation, read(equation.invars)), strict=True)
    return read(inner.outvars)


def reads_first(fn: Callable[..., Any], first: Any, *rest: Any) -> bool:
    """Whether any result is computed from the first argument. Nothing is run."""
    jaxpr = jax.make_jaxpr(fn)(first, *rest).jaxpr
    reached = set(map(id, jaxpr.invars[: len(jax.tree.leaves(first))]))
    for equation in jaxpr.eqns:
        if reached.intersection(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    return bool(reached.intersection(map(id, jaxpr.outvars)))
