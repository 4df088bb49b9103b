"""Noticing that a method of a user's class has come to mean something else.

While a program is traced, the engine notes each call that it makes into such a class. Before the
program is used again those calls are traced again, and must give the same jaxprs and the same
dates. Built-in classes are immutable and are never noted.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax

from diffmc.core.arrays import broadcasting
from diffmc.core.jaxprs import Key, code_key, key_of, traced_afresh

_NOTES: contextvars.ContextVar[dict[Hashable, "Note"] | None] = contextvars.ContextVar(
    "notes", default=None
)


def is_users(node: Any) -> bool:
    """Whether it is a module with methods or properties from outside diffmc."""
    return _is_users_class(node.__class__)


@functools.lru_cache(maxsize=1024)
def _is_users_class(kind: type) -> bool:
    outside = [
        b for b in kind.__mro__ if b.__module__.partition(".")[0] not in ("diffmc", "equinox")
    ]
    return issubclass(kind, eqx.Module) and any(
        hasattr(member, "__get__") and not name.startswith("__")
        for base in outside
        for name, member in vars(base).items()
    )


def holds_users_class(tree: Any) -> bool:
    return any(map(is_users, jax.tree.leaves(tree, is_leaf=is_users)))


class Meaning(NamedTuple):
    """What a call does now, and the JAX arrays that it reads from its surroundings."""

    key: Key
    closure: list[jax.Array]


class Note(NamedTuple):
    """A call, with its JAX arrays reduced to their shapes."""

    fn: Callable[..., Any]
    structure: Any
    leaves: list[Any]

    @broadcasting
    def meaning(self) -> Meaning:
        shapes, fixed = eqx.partition(self.leaves, lambda x: isinstance(x, jax.ShapeDtypeStruct))
        facts: list[Hashable] = []

        def call(arrays: list[Any]) -> list[Any]:
            result = self.fn(*self.structure.unflatten(eqx.combine(arrays, fixed)))
            leaves, structure = jax.tree.flatten(result)
            computed, known = eqx.partition(leaves, lambda x: isinstance(x, jax.Array))
            facts.extend([structure, key_of(known)])
            return computed

        with noting(None):
            jaxpr = traced_afresh(call, shapes)[0]
        closure = [x for x in jaxpr.consts if isinstance(x, jax.Array)]
        return Meaning(Key(code_key(jaxpr), key_of(list(jaxpr.consts)), *facts), closure)

    def still_means(self, meaning: Meaning) -> bool:
        try:
            return self.meaning().key == meaning.key
        except Exception:  # it has changed; if it is wrong, the program's own trace will say how
            return False


def note(fn: Callable[..., Any], *arguments: Any) -> None:
    """The program being traced depends on ``fn(*arguments)``, and ``fn`` on nothing else."""
    notes = _NOTES.get()
    if notes is None or not holds_users_class(arguments):
        return

    def hides(node: Any) -> bool:
        return hasattr(type(node), "_revealed")

    arguments = jax.tree.map(lambda x: x._revealed() if hides(x) else x, arguments, is_leaf=hides)
    leaves, structure = jax.tree.flatten(arguments)
    leaves = [
        jax.ShapeDtypeStruct(x.shape, x.dtype) if isinstance(x, jax.Array) else x for x in leaves
    ]
    notes[fn, structure, key_of(leaves)] = Note(fn, structure, leaves)


@contextlib.contextmanager
def noting(notes: dict[Hashable, Note] | None) -> Iterator[None]:
    """Gathers notes there. An enclosing trace depends on all that this one does."""
    outer, token = _NOTES.get(), _NOTES.set(notes)
    try:
        yield
    finally:
        _NOTES.reset(token)
    if outer is not None and notes is not None:
        outer.update(notes)
