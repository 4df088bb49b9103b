"""Rates and legs on a product's own dates, where ``Forward`` and ``Annuity`` take the model's."""

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from diffmc.core.observables import Observable, alike


class Fixing(Observable):
    """The floating rate that is set on ``date``: the interest until ``end``, over ``accrual``."""

    end: np.ndarray
    accrual: np.ndarray
    _description = "rates for periods of its own"

    def __init__(self, date: ArrayLike, end: ArrayLike, accrual: ArrayLike) -> None:
        self.date, self.end, self.accrual = alike(date, end, accrual)


class Compounded(Observable):
    """The interest that the overnight rate earns from ``start`` to ``date``, over ``accrual``."""

    start: np.ndarray
    accrual: np.ndarray
    _description = "compounded overnight rates"

    def __init__(self, date: ArrayLike, start: ArrayLike, accrual: ArrayLike) -> None:
        self.date, self.start, self.accrual = alike(date, start, accrual)


class FixedLeg(Observable):
    """The value on ``date`` of ``amounts`` that are paid on ``payments``, none of them earlier.

    Those two have one more axis than ``date``, over the leg's coupons.
    """

    payments: np.ndarray
    amounts: np.ndarray
    _description = "legs on dates of its own"

    def __init__(self, date: ArrayLike, payments: ArrayLike, amounts: ArrayLike) -> None:
        (self.date,), (self.payments, self.amounts) = alike(date), alike(payments, amounts)


class FloatingLeg(Observable):
    """The value on ``date`` of the floating coupons between neighbouring ``edges``, none earlier.

    ``edges`` has one more axis than ``date``. An edge that is repeated adds nothing.
    """

    edges: np.ndarray
    _description = "legs on dates of its own"

    def __init__(self, date: ArrayLike, edges: ArrayLike) -> None:
        (self.date,), (self.edges,) = alike(date), alike(edges)


class Swaps(Observable):
    """The value on each of some increasing dates of all that many swaps pay after it.

    Attributes:
        payments, amounts: Fixed cash flows.
        starts, ends, notionals: Each notional is paid at its end, times 1 + its period's interest.
        owed, unfixed: For each payment how many dates are before it, and for each start how many
            are not after it.
        running: For each date, the periods that have begun and not ended. −1 fills the rest.
        around: For each start, the two dates between which its fixing is interpolated.
        compounded: Whether the interest is the overnight rate's, and not a term rate's.
    """

    payments: np.ndarray
    amounts: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    notionals: np.ndarray
    owed: np.ndarray
    unfixed: np.ndarray
    running: np.ndarray
    around: np.ndarray
    compounded: bool = eqx.field(static=True)
    _description = "the values of swaps on any dates"
