"""A leg's periods: when they begin and end, and what they accrue.

Periods run from a product's own start. They are in years, unless the product knows which calendar
day today is: then whole months follow the calendar. No date is moved for a holiday.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from diffmc.core.days import as_day
from diffmc.core.grid import Tenor
from diffmc.core.inputs import Numbers, as_choice, as_duration, as_static
from diffmc.core.limits import MAX_STEPS, in_figures
from diffmc.core.model import Model

_DAY_COUNTS = ("ACT/365F", "ACT/365", "ACT/360", "30/360")
_ROUNDING = 1e-9
_MOST_YEARS = 10_000  # on the calendar


def slack(period: float) -> float:
    """How far leap years and holidays may take a calendar date from a multiple of the period."""
    return min(10 / 365, period / 8)


def as_start(name: str, value: Numbers) -> float:
    """It is negative if the product is seasoned."""
    start = float(as_static(name, value, [0]))
    if not math.isfinite(start):
        raise ValueError(f"{name} must be a finite time in years from today; got {start:g}")
    return start


def as_period(name: str, value: float | None) -> float | None:
    return None if value is None else as_duration(name, value)


def as_day_count(value: Any) -> str | None:
    value = value.upper() if isinstance(value, str) else value
    return None if value is None else as_choice("day_count", value, _DAY_COUNTS)


def as_day_counts(value: Any) -> str | tuple[str | None, ...] | None:
    if not isinstance(value, list | tuple):
        return as_day_count(value)
    if len(value) != 2:
        raise ValueError(
            f"day_count must be one rule, or the fixed leg's and the floating leg's; got {value!r}"
        )
    return tuple(map(as_day_count, value))


def day_count_of(leg: int, day_count: Any) -> str | None:
    """``leg`` is 0 for the fixed one, and 1 for the floating one."""
    return day_count[leg] if isinstance(day_count, tuple) else day_count


def as_today(value: Any) -> str | None:
    return None if value is None else str(as_day("today", value))


def on_tenor(tenor: Tenor | None, dates: Any, name: str, *, fixing: bool = False) -> np.ndarray:
    """The dates, which must be among the model's if it has any. Past ones stay as they are."""
    dates = np.asarray(dates, float)
    if tenor is None:
        return dates
    return np.where(dates < 0, dates, tenor.dates[tenor.index(dates.clip(0), name, fixing=fixing)])


class Roll(NamedTuple):
    """How a leg's dates follow one another. ``name`` is the argument that gave its period."""

    name: str
    period: float | None
    today: str | None = None

    def _days(self, times: Any) -> np.ndarray:
        return np.datetime64(self.today, "D") + np.round(365 * np.asarray(times)).astype("m8[D]")

    def after(self, start: float, lengths: Any) -> np.ndarray:
        lengths = np.asarray(lengths, float)
        far = abs(start) + abs(lengths).max(initial=0)
        if self.today is not None and far > _MOST_YEARS:
            raise ValueError(
                f"a leg that follows the calendar must lie within {_MOST_YEARS:,} years of today; "
                f"got a start and a tenor or period that reach {far:g}"
            )
        months = np.round(12 * lengths)
        if self.today is not None and np.all(abs(12 * lengths - months) < 1e-6):
            day = self._days(start)
            month = day.astype("M8[M]") + months.astype("m8[M]")
            days = month.astype("M8[D]") + (day - day.astype("M8[M]").astype("M8[D]"))
            last = (month + np.timedelta64(1, "M")).astype("M8[D]") - np.timedelta64(1, "D")
            lengths = (np.minimum(days, last) - day).astype(float) / 365
        return np.where(abs(start + lengths) < _ROUNDING, 0, start + lengths)

    def edges(self, start: float, end: float, span: str) -> np.ndarray:
        """From ``start`` to ``end``, which are a whole number of periods apart, or nearly."""
        assert self.period is not None
        if (periods := float(end - start) / float(self.period)) > MAX_STEPS + 0.5:
            raise ValueError(
                f"{self.name} = {self.period:g} makes {in_figures(periods)} periods in "
                f"{end - start:g} years; the limit is {MAX_STEPS:,}"
            )
        count = round(periods)
        edges = self.after(start, self.period * np.arange(count + 1))
        if abs(edges[-1] - end) > (slack(self.period) if count else _ROUNDING):
            raise ValueError(
                f"{self.name} must divide {span} of {end - start:g}; got {self.period:g}"
            )
        return np.append(edges[:-1], end)

    def under(self, model: Model, seasoned: bool = False) -> "Roll":
        """With the model's period if it has none. It still has none if tenor dates will serve."""
        if self.period is not None or (model.tenor is not None and not seasoned):
            return self
        # The first of a tenor's periods is what is left of the running one.
        period = model._floating_period if model.tenor is None else model.tenor.accruals[:2][-1]
        return self._replace(name=f"{self.name}, by default the model's accrual,", period=period)

    def leg(self, tenor: Tenor | None, start: float, end: float) -> np.ndarray:
        """The edges of a swap's periods. Without a period, they are the tenor's."""
        if self.period is None:
            assert tenor is not None
            return tenor.dates[int(tenor.index(start)) : int(tenor.index(end)) + 1]
        name = f"with {self.name} = {self.period:g}, the payment date"
        return on_tenor(tenor, self.edges(start, end, "the swap's tenor"), name)

    def accruals(self, edges: np.ndarray, day_count: str | None) -> np.ndarray:
        """Along the last axis. Without a calendar, 30/360 is the time in years."""
        if day_count == "30/360" and self.today is not None:  # on the bond basis
            days = self._days(edges)
            months = days.astype("M8[M]")
            day = (days - months.astype("M8[D]")).astype(int) + 1
            first = np.minimum(day[..., :-1], 30)
            second = np.where(first == 30, np.minimum(day[..., 1:], 30), day[..., 1:])
            return (30 * np.diff(months.astype(int)) + second - first) / 360
        return np.diff(edges) * (365 / 360 if day_count == "ACT/360" else 1)


def unpaid(edges: np.ndarray) -> np.ndarray:
    """Those of the periods that pay today or later."""
    return edges[max(int((edges < 0).sum()) - 1, 0) :]
