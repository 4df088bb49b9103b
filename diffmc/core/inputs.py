"""Conversion of what users pass into numbers, dates, counts and choices."""

import difflib
import math
import numbers
import reprlib
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.dated import Dated
from diffmc.core.days import holds_days

Numbers = Any  # a number, or a list, NumPy array, JAX array or pandas Series of them

_RANKS = {0: "a single number", 1: "a one-dimensional sequence", 2: "a matrix"}


def concrete(value: Any) -> np.ndarray | None:
    """The value on the host, or None where a JAX transformation hides it."""
    while isinstance(value, jax.core.Tracer):
        value = value.to_concrete_value()
    return None if value is None else np.asarray(value)


def hosted(value: Any) -> Any:
    """On the host unless it is traced. There it needs no compiling, and belongs to no mesh."""
    return value if isinstance(value, jax.core.Tracer) else np.asarray(value)


def placed(value: Any) -> Array:
    """The reverse of ``hosted``. ``jnp.asarray`` would compile a copy for each new shape."""
    return value if isinstance(value, Array) else jax.device_put(value)


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def _refuse_dated(name: str, value: Any) -> None:
    if isinstance(value, Dated):
        raise TypeError(f"{name}: {value._advice}")


def _on_host(name: str, value: Numbers) -> np.ndarray:
    _refuse_dated(name, value)
    complaint = f"{name} must be real numbers; got {reprlib.repr(value)}"
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{complaint}, whose rows differ in length") from None
    if array.dtype == object and all(isinstance(x, numbers.Number) for x in array.flat):
        array = np.asarray(array.tolist(), complex if np.iscomplexobj(array.tolist()) else float)
    if array.dtype.kind not in "iuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        advice = ". For calendar dates in years, call dm.as_of(dates, today)" * holds_days(value)
        raise TypeError(complaint + advice)
    return array.astype(np.float64)


def check_rank(name: str, shape: tuple[int, ...], ranks: Sequence[int]) -> None:
    if len(shape) not in ranks:
        allowed = " or ".join(_RANKS[rank] for rank in ranks)
        raise ValueError(f"{name} must be {allowed}; got shape {shape}")


def as_array(name: str, value: Numbers) -> Array:
    """A float array: a leaf that has a gradient and does not recompile when its value changes."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    with jax.ensure_compile_time_eval():  # so that constants written inside jit are checked too
        return placed(_on_host(name, value))


def as_vector(name: str, value: Numbers) -> Array:
    """As ``as_array``, but one number makes a vector of one."""
    array = as_array(name, value)
    return array if array.ndim else array[None]


def as_tree(name: str, tree: Any) -> Any:
    """A pytree of float arrays. A list of numbers counts as one array."""

    def is_vector(node: Any) -> bool:
        return isinstance(node, list) and all(isinstance(x, numbers.Real) for x in node)

    return jax.tree.map(lambda leaf: as_array(name, leaf), tree, is_leaf=is_vector)


def as_static(name: str, value: Numbers, ranks: Sequence[int]) -> np.ndarray:
    """A host array of times, which shape the computation and so cannot be traced."""
    if is_traced(value):
        raise TypeError(
            f"{name} must be Python or NumPy numbers; got a traced value. Dates and step sizes "
            "are static: they cannot be differentiated, mapped over or passed through jit"
        )
    array = _on_host(name, value)
    check_rank(name, array.shape, ranks)
    return array


def as_date(name: str, value: Numbers) -> float:
    date = float(as_static(name, value, [0]))
    if not 0 <= date < math.inf:
        raise ValueError(f"{name} must be a finite time in years from today, ≥ 0; got {date:g}")
    return date


def as_dates(name: str, value: Numbers, *, allow_empty: bool = False) -> tuple[float, ...]:
    dates = np.atleast_1d(as_static(name, value, [0, 1]))
    if dates.size == 0 and not allow_empty:
        raise ValueError(f"{name} must hold at least one date; got none")
    for i in np.flatnonzero(~(np.isfinite(dates) & (dates >= 0))):
        as_date(f"{name}[{i}]", dates[i])
    for i in np.flatnonzero(np.diff(dates) <= 0):
        raise ValueError(
            f"{name} must be sorted and strictly increasing; got {name}[{i + 1}] = "
            f"{dates[i + 1]:g} after {dates[i]:g}"
        )
    return tuple(dates.tolist())


def as_monitoring(monitoring: Numbers | None, expiry: float) -> tuple[float, ...] | None:
    if monitoring is None:
        return None
    dates = as_dates("monitoring", monitoring)
    if dates[-1] > expiry + 1e-6:
        raise ValueError(f"monitoring must end by expiry, {expiry:g}; got {dates[-1]:g}")
    before = tuple(date for date in dates if date <= expiry - 1e-9)
    return dates if before == dates else (*before, expiry)  # the rest are expiry, but for rounding


def as_payment(payment: Numbers | None, last_fixing: float) -> float:
    date = last_fixing if payment is None else as_date("payment", payment)
    if date < last_fixing - 1e-6:
        raise ValueError(
            f"payment must not be before the last fixing or expiry, {last_fixing:g}; got {date:g}"
        )
    return date


def as_duration(name: str, value: Numbers, *, allow_zero: bool = False) -> float:
    try:
        duration = float(as_static(name, value, [0]))
    except TypeError:
        if is_traced(value):
            raise
        raise TypeError(
            f"{name} must be a length of time in years, as a number such as 5, 0.25 or 2 / 365, "
            f"and not a date or text; got {reprlib.repr(value)}"
        ) from None
    if not (0 < duration < math.inf or (allow_zero and duration == 0)):
        least = "≥ 0" if allow_zero else "> 0"
        raise ValueError(f"{name} must be a finite time in years, {least}; got {duration:g}")
    return duration


def as_positive(name: str, value: Numbers) -> float:
    number = float(as_static(name, value, [0]))
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be finite and > 0; got {number:g}")
    return number


def as_count(name: str, value: Any, least: int, most: int) -> int:
    """A static whole number. ``1e6`` counts as one."""
    count = None if isinstance(value, jax.core.Tracer) else np.asarray(value)
    if isinstance(value, int) and not isinstance(value, bool):
        number: float = value
    elif count is not None and count.ndim == 0 and count.dtype.kind in "iuf":
        number = count.item()
    else:
        raise TypeError(f"{name} must be a static whole number; got {reprlib.repr(value)}")
    if not least <= number <= most or number != int(number):
        raise ValueError(f"{name} must be a whole number from {least:,} to {most:,}; got {value}")
    return int(number)


def as_choice(name: str, value: Any, allowed: Sequence[str]) -> str:
    if isinstance(value, str) and value in allowed:
        return str(value)
    close = difflib.get_close_matches(str(value).lower(), allowed, n=1)
    hint = f". Did you mean {close[0]!r}?" if close else ""
    raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}{hint}")


def as_choices(name: str, value: Any, allowed: Sequence[str]) -> str | np.ndarray:
    """One choice, or an array of them."""
    choices = np.asarray(value, object)
    if choices.ndim == 0:
        return as_choice(name, choices.item(), allowed)
    for index, choice in np.ndenumerate(choices):
        if not (isinstance(choice, str) and choice in allowed):
            as_choice(f"{name}{list(index)}", choice, allowed)
    return choices.astype(str)


def check_type(name: str, value: Any, kind: type | tuple[type, ...], description: str) -> None:
    if not isinstance(value, kind):
        _refuse_dated(name, value)
        got = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise TypeError(f"{name} must be {description}; got {got}")
