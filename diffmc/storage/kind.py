"""How the objects of one class are taken apart into named values, and put together again."""

import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax

Values = dict[str, Any]


class Unknown(Exception):
    """A kind or a field that this release does not have."""


def _is_single() -> bool:
    return jax.dtypes.canonicalize_dtype(float).itemsize == 4


def _identity(tree: Any) -> tuple[object, list[int]]:
    leaves, structure = jax.tree.flatten(tree)
    return structure, list(map(id, leaves))


@dataclasses.dataclass(frozen=True)
class Kind:
    """An object that is just its attributes, as a result is.

    Attributes:
        fields: The stored names. ``name=attribute`` is for an attribute that is called otherwise.
        added: For each field that older files lack, the value that it has in them.
        derived: From the stored values, the attributes that are not stored.
    """

    cls: type
    fields: str = ""
    added: Mapping[str, Any] = dataclasses.field(default_factory=dict, kw_only=True)
    derived: Callable[[Values], Values] = dataclasses.field(default=lambda _: {}, kw_only=True)

    @functools.cached_property
    def attributes(self) -> dict[str, str]:
        return {field.split("=")[0]: field.split("=")[-1] for field in self.fields.split()}

    def values_of(self, thing: Any) -> Values:
        return {name: getattr(thing, attribute) for name, attribute in self.attributes.items()}

    def is_verbatim(self, thing: Any) -> bool:
        """Whether loading must pass by the constructor, which would not give this object back."""
        return False

    def built(self, values: Values, verbatim: bool) -> Any:
        thing: Any = object.__new__(self.cls)
        vars(thing).update({self.attributes[name]: x for name, x in values.items()})
        vars(thing).update(self.derived(values))
        return thing


@dataclasses.dataclass(frozen=True)
class Constructed(Kind):
    """An object that users make. Loading calls its constructor, or ``make``, and so its checks.

    A model of derivatives, a stack of models or an edited one may not pass them, or may be changed
    by them. Saving finds that out, and marks it as verbatim. So is all that is saved or loaded in
    float32, since a check that passed in one precision may fail in the other.
    """

    make: Callable[..., Any] | None = None

    @functools.cached_property
    def _parameters(self) -> set[str]:
        return set(inspect.signature(self.make or self.cls.__init__).parameters)  # type: ignore[misc]

    def is_verbatim(self, thing: Any) -> bool:
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always")
            try:
                again = self.built(self.values_of(thing), False)
            except Exception:  # an edit can put anything in a field
                return True
        return bool(doubts) or _is_single() or _identity(again) != _identity(thing)

    def built(self, values: Values, verbatim: bool) -> Any:
        if verbatim or _is_single():
            return super().built(values, verbatim)
        arguments = {name: x for name, x in values.items() if name in self._parameters}
        thing = (self.make or self.cls)(**arguments)
        for name, x in values.items():
            # A constructor may change an array's precision, or normalise it once more.
            if name not in arguments or isinstance(x, jax.Array):
                vars(thing)[self.attributes[name]] = x
        return thing


@dataclasses.dataclass(frozen=True, kw_only=True)
class Rebuilt(Kind):
    """An object whose layout is private. ``read`` gives the arguments that ``make`` takes."""

    read: Callable[[Any], Values]
    make: Callable[..., Any]

    def values_of(self, thing: Any) -> Values:
        return self.read(thing)

    def built(self, values: Values, verbatim: bool) -> Any:
        return self.make(**values)
