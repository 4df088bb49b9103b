"""Caplets and caps.

The caplet for the period from ``T_m`` pays ``h_m (L_m − K)⁺`` at its end, where ``L_m`` is fixed at
``T_m`` or compounded through the period. A put is a floorlet, and a straddle pays
``h_m |L_m − K|``.
"""

from typing import Any

import numpy as np
from jax import Array

from diffmc.core.checked import PLAUSIBLE_RATE, number, static
from diffmc.core.dates import schedule_field
from diffmc.core.fields import gained
from diffmc.core.inputs import Numbers, as_array, as_choice
from diffmc.core.model import Model, tenor_of
from diffmc.core.padding import if_used
from diffmc.core.product import Schedule
from diffmc.products.floating import Floating, floating_terms
from diffmc.products.payouts import vanilla
from diffmc.products.periods import Roll, as_day_count, as_start, on_tenor

_KINDS = ("call", "put", "straddle")


def check_fixing_range(first: float, last: float) -> None:
    if last < first:
        raise ValueError(f"last must not be before first, {first:g}; got {last:g}")


def own_edges(roll: Roll, first: float, last: float) -> np.ndarray:
    """Those of the periods that start from ``first`` to ``last``."""
    starts = roll.edges(first, last, "last − first")
    assert roll.period is not None
    on_roll = roll.after(first, roll.period * np.array([len(starts) - 1, len(starts)]))
    return np.append(starts, on_roll[1] if on_roll[0] == last else roll.after(last, roll.period))


def strip_edges(model: Model, asker: str, roll: Roll, **fixings: float) -> np.ndarray:
    """The same under a model. ``fixings`` are the first and the last, or the only one."""
    tenor, first, last = tenor_of(model, asker), min(fixings.values()), max(fixings.values())
    for name, date in fixings.items():
        on_tenor(tenor, date, name, fixing=True)
    roll = roll.under(model, seasoned=first < 0)
    if roll.period is None:
        assert tenor is not None
        return tenor.dates[int(tenor.index(first)) : int(tenor.index(last)) + 2]
    name = f"with {roll.name} = {roll.period:g}, the payment date"
    return on_tenor(tenor, own_edges(roll, first, last), name)


class Caplet(Floating):
    """An option on the rate for the period that starts at ``fixing``, paid at the period's end.

    Args:
        float_period: The period's length in years. By default it is the model's.
        day_count: ``"ACT/360"``, ``"30/360"``, or by default ``"ACT/365F"``.
        compounded: Whether the rate is the overnight one, compounded over the period.
        past: The rate that was set, if ``fixing`` is negative.
        accrued: In its place for a compounded rate: what 1 has grown to so far in the period.
        today: The calendar day, by which periods of whole months follow the calendar. ``as_of``
            sets it.
    """

    strike: Array = number(plausible=PLAUSIBLE_RATE)
    fixing: float = schedule_field()
    kind: str = static()
    float_period: float | None = gained(schedule_field())
    day_count: str | None = gained(schedule_field())
    compounded: bool = gained(static(), False)
    past: Array | None = gained(number(plausible=PLAUSIBLE_RATE))
    accrued: Array | None = gained(number(above=0))
    today: str | None = gained(schedule_field())

    _dates = ("fixing",)
    continuous_derivatives = 0

    def __init__(
        self,
        strike: Numbers,
        fixing: float,
        kind: str = "call",
        *,
        float_period: float | None = None,
        day_count: str | None = None,
        compounded: bool = False,
        past: Numbers | None = None,
        accrued: Numbers | None = None,
        today: Any = None,
    ) -> None:
        self.strike = as_array("strike", strike)
        self.fixing = as_start("fixing", fixing)
        self.kind = as_choice("kind", kind, _KINDS)
        self.day_count = as_day_count(day_count)
        self.float_period, self.compounded, self.past, self.accrued, self.today = floating_terms(
            "fixing", self.fixing, float_period, compounded, past, accrued, today
        )

    def _edges(self, model: Model) -> np.ndarray:
        return strip_edges(model, "Caplet", self._roll, fixing=self.fixing)

    def schedule(self, model: Model) -> Schedule:
        coupons = self._coupons(model)
        return Schedule(self._shown(model, coupons, 0), coupons.edges[1])

    def cashflows(self, observed: tuple[Array, ...]) -> Array:
        rate, accrual = self._rates(observed)
        return accrual * vanilla(self.kind, rate, self.strike)


class Cap(Floating):
    """The caplets whose periods start from ``first`` to ``last``, both included.

    The keywords are those of ``Caplet``. If ``first`` is negative, the caplets that have paid are
    left out, and ``past`` or ``accrued`` is for the one that is running.
    """

    strike: Array = number(plausible=PLAUSIBLE_RATE)
    first: float = schedule_field()
    last: float = schedule_field()
    kind: str = static()
    float_period: float | None = gained(schedule_field())
    day_count: str | None = gained(schedule_field())
    compounded: bool = gained(static(), False)
    past: Array | None = gained(number(plausible=PLAUSIBLE_RATE))
    accrued: Array | None = gained(number(above=0))
    today: str | None = gained(schedule_field())

    _dates = ("first", "last")
    continuous_derivatives = 0
    _is_a_strip = True

    def __init__(
        self,
        strike: Numbers,
        first: float,
        last: float,
        kind: str = "call",
        *,
        float_period: float | None = None,
        day_count: str | None = None,
        compounded: bool = False,
        past: Numbers | None = None,
        accrued: Numbers | None = None,
        today: Any = None,
    ) -> None:
        self.strike = as_array("strike", strike)
        self.first, self.last = as_start("first", first), as_start("last", last)
        check_fixing_range(self.first, self.last)
        self.kind = as_choice("kind", kind, _KINDS)
        self.day_count = as_day_count(day_count)
        self.float_period, self.compounded, self.past, self.accrued, self.today = floating_terms(
            "first", self.first, float_period, compounded, past, accrued, today
        )

    def _edges(self, model: Model) -> np.ndarray:
        return strip_edges(model, "Cap", self._roll, first=self.first, last=self.last)

    def schedule(self, model: Model) -> Schedule:
        coupons = self._coupons(model)
        rows = np.arange(len(coupons.accruals))
        return Schedule(self._shown(model, coupons, rows), coupons.edges[1:])

    def cashflows(self, observed: tuple[Array, ...], _used: Array | None = None) -> Array:
        rates, accruals = self._rates(observed)
        return if_used(_used, accruals, 0) * vanilla(self.kind, rates, self.strike)
