"""The boundary between the user's call and compiled code."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from diffmc.core.arrays import broadcasting
from diffmc.core.functions import Setting, traced, untraced
from diffmc.core.inputs import concrete, is_traced
from diffmc.core.internals import is_transformed
from diffmc.core.jaxprs import Key
from diffmc.core.methods import Meaning, Note, holds_users_class, noting
from diffmc.core.model import Model
from diffmc.engine.programs.devices import replicated, with_plain_types
from diffmc.engine.programs.store import PROGRAMS

Result = TypeVar("Result")

_MEANINGS = 8  # programs kept for one call, as the methods of a user's class change
# JAX 0.10 still has XLA's older code generator, which takes a third less time. On a chunk of paths
# its code is at most an eighth slower, but a regression's may take twice as long.
_FOR_CHUNKS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}


def _as_float(leaf: jax.core.Tracer, dtype: Any) -> jax.Array:
    array = leaf if leaf.dtype == dtype and not leaf.weak_type else jnp.asarray(leaf, dtype)
    return array if concrete(leaf) is None else replicated(array)  # known under a bare jax.grad


def _canonical(leaves: list[Any]) -> list[Any]:
    """Give equal shapes one signature, whatever their Python type, precision or device.

    Editing a model as a pytree skips its constructor, and a gradient step moves it to the devices
    that the gradient came from. Neither should cause a compilation.
    """
    dtype = jax.dtypes.canonicalize_dtype(np.float64)

    def canonical(leaf: Any) -> Any:
        if isinstance(leaf, jax.core.Tracer):
            return leaf if leaf.dtype == np.uint32 else _as_float(leaf, dtype)
        array = np.asarray(leaf)
        return array if array.dtype == np.uint32 else array.astype(dtype, copy=False)

    return [canonical(leaf) for leaf in leaves]


def constant(tree: Any) -> Any:
    """The tree, held fixed under differentiation."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


class _Program:
    """A jitted function, and the calls into users' classes that its traces have made."""

    def __init__(
        self, fn: Callable[..., Any], structure: Any, static: dict[str, Any], options: Any
    ) -> None:
        @broadcasting
        def call(leaves: list[Any], rest: list[Any]) -> Any:
            def whole(leaves: list[Any], rest: list[Any]) -> Any:
                return fn(*jax.tree.unflatten(structure, leaves), *rest, **static)

            return with_plain_types(whole)(leaves, rest)

        self._nested = jax.jit(call)  # only an outermost program may have options
        self._alone = jax.jit(call, compiler_options=options) if options else self._nested
        self._notes: dict[Hashable, Note] = {}
        self._meanings: dict[Hashable, Meaning] = {}

    def call(self, *arguments: Any) -> Any:
        return (self._nested if is_transformed() else self._alone)(*arguments)

    def call_and_note(self, *arguments: Any) -> Any:
        with noting(self._notes):
            result = self.call(*arguments)
        for key in self._notes.keys() - self._meanings.keys():
            self._meanings[key] = self._notes[key].meaning()
        return result

    def is_current(self) -> bool:
        return all(self._notes[key].still_means(old) for key, old in self._meanings.items())

    @property
    def closure(self) -> list[jax.Array]:
        return [x for meaning in self._meanings.values() for x in meaning.closure]


def _setting(trees: Any) -> Setting:
    """That of the call's integrand, or failing that of its model."""

    def ends(node: Any) -> bool:
        return isinstance(node, Model) or hasattr(type(node), "_setting")

    nodes: list[Any] = [*filter(ends, jax.tree.leaves(trees, is_leaf=ends)), None]
    integrands = [node for node in nodes if hasattr(type(node), "_setting")]
    return integrands[0]._setting() if integrands else Setting(nodes[0])


class compiled(Generic[Result]):
    """``jit`` for ``fn(*pytrees, **static)``. Leaves are floats, or the words of a key.

    Users' code is traced at each call, so that no program outlives what it was compiled from.
    """

    def __init__(self, fn: Callable[..., Result], options: dict[str, Any] | None = None) -> None:
        self._fn, self._options = fn, options

    def __call__(self, *trees: Any, **static: Any) -> Result:
        return self.partial(*trees, **static)()

    def partial(self, *trees: Any, **static: Any) -> Callable[..., Result]:
        """A function of any further arrays. Walking a large tree can cost more than the call."""
        return self._bound(trees, static)[1]

    def _bound(self, trees: Any, static: dict[str, Any]) -> tuple[_Program, Callable[..., Result]]:
        trees = traced(trees, _setting(trees)) if untraced(trees) else trees
        leaves, structure = jax.tree.flatten(trees)
        leaves = _canonical(leaves)
        new = functools.partial(_Program, self._fn, structure, static, self._options)
        # Where users' methods take part, there is a program for each thing that they have meant.
        programs = PROGRAMS.get(
            Key(self._fn, structure, *static.items(), *(leaf.shape for leaf in leaves)),
            lambda: [] if holds_users_class(trees) else new(),
        )
        if isinstance(programs, _Program):
            return programs, lambda *rest: programs.call(leaves, _canonical(list(rest)))
        program = next(filter(_Program.is_current, programs), None) or new()

        def call(*rest: Any) -> Result:
            result = program.call_and_note(leaves, _canonical(list(rest)))
            if not is_traced(program.closure):  # it must not outlive the caller's tracers
                programs[:] = [program, *(p for p in programs if p is not program)][:_MEANINGS]
            return result

        return program, call

    def closure(self, *trees: Any) -> list[jax.Array]:
        """The JAX arrays that users' classes read from their surroundings in this call."""
        if not holds_users_class(trees):
            return []
        program, call = self._bound(trees, {})
        call()
        return program.closure


def compiled_for_chunks(fn: Callable[..., Result]) -> compiled[Result]:
    """``compiled``, for a function that spends its time on a few paths at once."""
    return compiled(fn, _FOR_CHUNKS)
