"""Equinox modules, with less of Equinox's own cost, which would be most of a small warm call."""

from typing import TYPE_CHECKING, Any, TypeVar

import equinox as eqx

Module = TypeVar("Module", bound=eqx.Module)


class Light(eqx.Module):
    """Its methods are plain ones. Equinox would make a new module each time one is looked up."""

    if not TYPE_CHECKING:
        __getattribute__ = object.__getattribute__


def made(kind: type[Module], /, **fields: Any) -> Module:
    """A module with just these fields, which are neither converted nor checked."""
    module = object.__new__(kind)
    vars(module).update(fields)
    return module


def edited(module: Module, /, **changes: Any) -> Module:
    """An unchecked copy with other fields. Equinox would keep a ``copy.copy`` alive for ever."""
    return made(type(module), **vars(module) | changes)
