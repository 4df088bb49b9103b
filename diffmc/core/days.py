"""Calendar dates, in whichever form users have them, as NumPy days."""

import datetime
import re
import reprlib
import sys
from typing import Any

import numpy as np

Days = np.ndarray  # of datetime64[D]

_ISO = re.compile(r"(\d{4}-\d\d-\d\d)([T ]\d\d:\d\d.*)?")
_LIKE_A_DATE = re.compile(r"\s*\d{1,4}[-/. ]\w{1,9}[-/. ]\d{1,4}")


def _is_quantlibs(value: Any, name: str) -> bool:
    quantlib = sys.modules.get("QuantLib")
    return quantlib is not None and isinstance(value, getattr(quantlib, name))


def _is_day(value: Any) -> bool:
    if isinstance(value, str):
        return bool(_LIKE_A_DATE.match(value))
    return isinstance(value, datetime.date | np.datetime64) or _is_quantlibs(value, "Date")


def is_schedule(value: Any) -> bool:
    return _is_quantlibs(value, "Schedule")


def _entries(value: Any) -> list[Any] | None:
    """Those of a sequence that might hold dates."""
    if isinstance(value, list | tuple) or is_schedule(value):
        return list(value)
    if getattr(getattr(value, "dtype", None), "kind", "f") in "MOUT" and np.ndim(value) == 1:
        return list(value)
    return None


def holds_days(value: Any) -> bool:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    return _is_day(value) or any(map(_is_day, _entries(value) or ()))


def as_day(name: str, value: Any) -> np.datetime64:
    """A time of day is dropped, in the value's own time zone."""
    given: Any = value[()] if isinstance(value, np.ndarray) else value
    if _is_quantlibs(given, "Date"):
        given = given.ISO()
    elif isinstance(given, datetime.date | np.datetime64):
        given = str(given.astype("M8[D]") if isinstance(given, np.datetime64) else given)
    complaint = f"{name} must be a calendar date, such as '2026-12-18'; got {reprlib.repr(value)}"
    if not isinstance(given, str):
        raise TypeError(complaint)
    if not (match := _ISO.fullmatch(given.strip())):
        raise ValueError(complaint)
    try:
        return np.datetime64(match[1], "D")
    except ValueError:
        raise ValueError(f"{complaint}, which is not in the calendar") from None


def as_days(name: str, value: Any) -> Days:
    """One date, or a sequence of them."""
    if (entries := _entries(value)) is None:
        return np.asarray(as_day(name, value))
    return np.array([as_day(f"{name}[{i}]", entry) for i, entry in enumerate(entries)], "M8[D]")


def years(days: Any, today: np.datetime64) -> np.ndarray:
    """Act/365F."""
    return (days - today) / np.timedelta64(365, "D")


def check_increasing(name: str, days: Days) -> None:
    for i in np.flatnonzero(np.diff(days.ravel()) <= np.timedelta64(0, "D")):
        raise ValueError(
            f"{name} must be sorted and strictly increasing; got {days[i + 1]} after {days[i]}"
        )
