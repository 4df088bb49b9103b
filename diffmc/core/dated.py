"""Things that are written with calendar dates, and become objects only once today is known."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

import numpy as np

from diffmc.core.days import as_days, holds_days, is_schedule
from diffmc.core.doubts import warn

Make = TypeVar("Make", bound=Callable[..., Any])


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Dated:
    """A call that waits for ``as_of``. Its arguments are its attributes, with dates as NumPy days.

    Attributes:
        _make: The class or function.
        _arguments: By name. They hold calendar dates, or other things that wait.
        _dates: The names of those that are calendar dates.
    """

    _make: Callable[..., Any]
    _arguments: dict[str, Any]
    _dates: tuple[str, ...]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in self._arguments:
            return self._arguments[name]
        default = inspect.signature(unwrapped(self._make)).parameters.get(name)
        if default is None or default.default is default.empty:
            raise AttributeError(f"{self._advice}, and then use its {name}")
        return default.default

    @property
    def _advice(self) -> str:
        return f"this {self._make.__qualname__} has calendar dates; call dm.as_of(it, today) first"

    def __repr__(self) -> str:
        def shown(value: Any) -> Any:
            is_days = isinstance(value, np.ndarray) and value.dtype.kind == "M"
            return np.datetime_as_string(value).tolist() if is_days else value

        arguments = (f"{name}={shown(value)!r}" for name, value in self._arguments.items())
        return f"{self._make.__qualname__}({', '.join(arguments)})"


def unwrapped(make: Callable[..., Any]) -> Callable[..., Any]:
    """What has the signature of a call to ``make``."""
    return functools.partial(make.__init__, None) if isinstance(make, type) else make  # type: ignore[misc]


def waits(value: Any) -> bool:
    if isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype(object):
        return np.iterable(value) and any(isinstance(entry, Dated) for entry in value)
    return isinstance(value, Dated)


def deferred(
    make: Callable[..., Any], dates: tuple[str, ...], args: Any, kwargs: Mapping[str, Any]
) -> Dated | None:
    """The call, if one of the arguments named in ``dates`` has calendar dates, or any waits."""
    if not any(waits(x) or (dates and holds_days(x)) for x in (*args, *kwargs.values())):
        return None
    arguments = dict(inspect.signature(unwrapped(make)).bind(*args, **kwargs).arguments)
    calendar = [name for name in dates if holds_days(arguments.get(name))]
    if not (calendar or any(map(waits, arguments.values()))):
        return None
    for name in calendar:
        if is_schedule(arguments[name]):
            arguments[name] = _of_schedule(make, name, list(arguments[name]))
    kept = {name: _copied(value) for name, value in arguments.items()}
    # A column's labels are kept only if there are others to match to it.
    labelled = {name for name, value in arguments.items() if hasattr(value, "axes")}
    for name in calendar:
        days = as_days(name, arguments[name])
        kept[name] = kept[name] if name in labelled and labelled - set(calendar) else days
    return Dated(make, kept, tuple(calendar))


def _of_schedule(make: Callable[..., Any], name: str, days: list[Any]) -> list[Any]:
    """A QuantLib schedule opens with the start of its first period, which may not be meant.

    A class names in ``_period_ends`` an argument that never holds the start, and in
    ``_start_is_unclear`` one that holds it in some contracts and not in others.
    """
    if name == getattr(make, "_period_ends", None) and len(days) > 1:
        return days[1:]
    if name == getattr(make, "_start_is_unclear", None):
        warn(
            f"{make.__qualname__}: the schedule's start, {days[0].ISO()}, counts as one of the "
            f"{name}. Pass list(schedule)[1:] to leave it out, or list(schedule) to keep it"
        )
    return days


def _copied(value: Any) -> Any:
    """So that the user may go on changing a list, an array or a frame."""
    is_mutable = isinstance(value, list | dict | np.ndarray) or hasattr(value, "axes")
    return value.copy() if is_mutable else value


def takes_days(*dates: str) -> Callable[[Make], Make]:
    """For a function whose arguments of those names may be calendar dates."""

    def decorated(make: Make) -> Make:
        @functools.wraps(make)
        def call(*args: Any, **kwargs: Any) -> Any:
            return deferred(call, dates, args, kwargs) or make(*args, **kwargs)

        return cast(Make, call)

    return decorated
