"""Taking the dates out of a model or a product, so that they need not pick its program.

The public objects keep their dates as static numbers. A program gets the objects without them, and
the dates as arrays.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import numpy as np

from diffmc.core.checked import Checked
from diffmc.core.inputs import Numbers, as_date, as_dates
from diffmc.core.modules import edited

Dated = TypeVar("Dated", bound=Checked)


class Nodes(Checked):
    """A model, or a part of one, that holds numbers at times. In a program those may be traced."""

    _times_field: ClassVar[str] = "times"

    def _times_until(self, horizon: float) -> Any:
        """Its times as a program is to see them, or None if it has no effect by then."""
        return np.asarray(getattr(self, self._times_field))

    def _with_times(self, times: Any) -> Self:
        return edited(self, **{self._times_field: times})


def schedule_field() -> Any:
    """Declare a static field that ``schedule`` reads and ``cashflows`` does not.

    Products that differ only in such fields and in their numbers share a program, and in a list
    they are evaluated as one array.
    """
    return eqx.field(static=True, metadata={"schedule": None})


class _Hidden:
    """Stands for a user's dates inside a program."""

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise TypeError(
            "only schedule may read a field that is declared with extend.dates(); put what "
            "cashflows needs of it in observe, or declare it with extend.static()"
        )

    __bool__ = __len__ = __iter__ = __getitem__ = __float__ = __array__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __neg__ = __pow__ = _refuse
    __truediv__ = __rtruediv__ = __lt__ = __le__ = __gt__ = __ge__ = _refuse


_HIDDEN = _Hidden()


def dates() -> Any:
    """Declare a product's date, or its increasing dates, which only its ``schedule`` may read.

    New dates there compile nothing, unless their count or the rounded count of time steps changes.
    They may be calendar dates, for ``as_of``.
    """
    return eqx.field(
        static=True, metadata={"schedule": _HIDDEN, "calendar": True}, converter=_as_dates
    )


def _as_dates(value: Numbers) -> float | tuple[float, ...]:
    return as_dates("dates", value) if np.ndim(value) else as_date("a date", value)


@functools.cache
def _schedule_fields(kind: type) -> dict[str, Any]:
    """By name, what a program finds in place of each."""
    fields = dataclasses.fields(kind)
    return {x.name: x.metadata["schedule"] for x in fields if "schedule" in x.metadata}


def has_schedule_fields(product: Checked) -> bool:
    return bool(_schedule_fields(type(product)))


def without_schedule(product: Dated) -> Dated:
    inner = {k: without_schedule(x) for k, x in vars(product).items() if isinstance(x, Checked)}
    return edited(product, **_schedule_fields(type(product)), **inner)


def _is_model(part: Any) -> bool:
    return hasattr(type(part), "_reads_dates")


def _dated_parts(model: Any) -> Iterator[tuple[str, Any]]:
    """By name: nodes, models, and tuples of models. A user's class may do NumPy on their times."""
    for name, part in vars(model).items() if not getattr(model, "_reads_dates", True) else ():
        several = isinstance(part, tuple) and len(part) > 0 and _is_model(part[0])
        if several or isinstance(part, Nodes) or _is_model(part):
            yield name, part


def _has_own_times(model: Any) -> bool:
    return isinstance(model, Nodes) and not getattr(model, "_reads_dates", False)


def node_times(model: Any, horizon: float = math.inf) -> Any:
    """A tree that follows the names of the model's parts. Its own times have no name."""
    if isinstance(model, tuple):
        return {str(i): node_times(part, horizon) for i, part in enumerate(model)}
    times = {name: node_times(part, horizon) for name, part in _dated_parts(model)}
    if _has_own_times(model):
        own = getattr(model, model._times_field)
        given = own is None or isinstance(own, jax.Array)  # as inside a program
        times[""] = own if given else model._times_until(horizon)
    return times


def with_node_times(model: Any, times: dict[str, Any]) -> Any:
    """A part that is not named is left with no times."""
    if isinstance(model, tuple):
        return tuple(with_node_times(part, times.get(str(i), {})) for i, part in enumerate(model))
    parts = {name: with_node_times(x, times.get(name, {})) for name, x in _dated_parts(model)}
    model = edited(model, **parts) if parts else model
    return model._with_times(times.get("")) if _has_own_times(model) else model


class Undated(NamedTuple):
    """A model on its way into a program."""

    numbers: Any
    times: dict[str, Any]

    @staticmethod
    def of(model: Checked) -> "Undated":
        return Undated(with_node_times(model, {}), node_times(model))

    @property
    def model(self) -> Any:
        return with_node_times(self.numbers, self.times)
