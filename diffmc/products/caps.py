"""Caplets and caps.

The caplet that fixes at ``T_m`` pays ``h_m (L_m(T_m) − K)⁺`` at ``T_{m+1}``. A put is a floorlet,
and a straddle pays ``h_m |L_m(T_m) − K|``.
"""

import numpy as np
from jax import Array

from diffmc.core.checked import PLAUSIBLE_RATE, number, static
from diffmc.core.dates import schedule_field
from diffmc.core.grid import Tenor
from diffmc.core.inputs import Numbers, as_array, as_choice, as_date
from diffmc.core.model import Model, tenor_of
from diffmc.core.observables import Forward
from diffmc.core.padding import if_used
from diffmc.core.product import Product, Schedule
from diffmc.products.payouts import vanilla

_KINDS = ("call", "put", "straddle")


def _schedule(tenor: Tenor, periods: np.ndarray) -> Schedule:
    fixings, accruals = Forward(tenor.dates[periods]), tenor.accruals[periods]
    return Schedule((fixings, accruals), tenor.dates[periods + 1])


def as_fixing_range(first: float, last: float) -> tuple[float, float]:
    first, last = as_date("first", first), as_date("last", last)
    if last < first:
        raise ValueError(f"last must not be before first, {first:g}; got {last:g}")
    return first, last


def strip_schedule(tenor: Tenor, first: float, last: float) -> Schedule:
    """The fixings and accruals of every period that fixes from ``first`` to ``last``."""
    begin, end = tenor.index(first, "first", fixing=True), tenor.index(last, "last", fixing=True)
    return _schedule(tenor, np.arange(int(begin), int(end) + 1))


class Caplet(Product):
    """An option on the rate that is set at ``fixing``, paid a period later."""

    strike: Array = number(plausible=PLAUSIBLE_RATE)
    fixing: float = schedule_field()
    kind: str = static()

    _dates = ("fixing",)
    continuous_derivatives = 0

    def __init__(self, strike: Numbers, fixing: float, kind: str = "call") -> None:
        self.strike = as_array("strike", strike)
        self.fixing = as_date("fixing", fixing)
        self.kind = as_choice("kind", kind, _KINDS)

    def schedule(self, model: Model) -> Schedule:
        tenor = tenor_of(model, "Caplet")
        return _schedule(tenor, tenor.index(self.fixing, "fixing", fixing=True))

    def cashflows(self, observed: tuple[Array, Array]) -> Array:
        rate, accrual = observed
        return accrual * vanilla(self.kind, rate, self.strike)


class Cap(Product):
    """The caplets that fix from ``first`` to ``last``, both included."""

    strike: Array = number(plausible=PLAUSIBLE_RATE)
    first: float = schedule_field()
    last: float = schedule_field()
    kind: str = static()

    _dates = ("first", "last")
    continuous_derivatives = 0
    _is_a_strip = True

    def __init__(self, strike: Numbers, first: float, last: float, kind: str = "call") -> None:
        self.strike = as_array("strike", strike)
        self.first, self.last = as_fixing_range(first, last)
        self.kind = as_choice("kind", kind, _KINDS)

    def schedule(self, model: Model) -> Schedule:
        return strip_schedule(tenor_of(model, "Cap"), self.first, self.last)

    def cashflows(self, observed: tuple[Array, Array], _used: Array | None = None) -> Array:
        rates, accruals = observed
        return if_used(_used, accruals, 0) * vanilla(self.kind, rates, self.strike)
