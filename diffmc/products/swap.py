"""Interest rate swaps.

A payer receives ``h L`` at the end of each floating period, and pays ``h K`` at the end of each
fixed one, where ``h`` is that period's accrual.
"""

from typing import Any

import numpy as np
from jax import Array

from diffmc.core.checked import PLAUSIBLE_RATE, number, static
from diffmc.core.dates import schedule_field
from diffmc.core.inputs import Numbers, as_array, as_choice, as_duration
from diffmc.core.model import Model, tenor_of
from diffmc.core.padding import if_used
from diffmc.core.product import Schedule
from diffmc.products.floating import Coupons, Floating, floating_terms
from diffmc.products.periods import (
    Roll,
    as_day_counts,
    as_period,
    as_start,
    day_count_of,
    on_tenor,
    unpaid,
)


class Swap(Floating):
    """A fixed rate of ``strike`` against the floating rate, for ``tenor`` years from ``start``.

    Args:
        kind: ``"payer"`` or ``"receiver"`` of the fixed rate.
        period: The fixed leg's, in years. By default it is the floating leg's.
        day_count: As for ``Caplet``, or a pair: the fixed leg's and the floating leg's.

    The other keywords are those of ``Caplet``. If ``start`` is negative, what has been paid is left
    out, and ``past`` or ``accrued`` is for the floating period that is running.
    """

    strike: Array = number(plausible=PLAUSIBLE_RATE)
    start: float = schedule_field()
    tenor: float = schedule_field()
    kind: str = static()
    period: float | None = schedule_field()
    float_period: float | None = schedule_field()
    day_count: str | tuple[str | None, ...] | None = schedule_field()
    compounded: bool = static()
    past: Array | None = number(plausible=PLAUSIBLE_RATE)
    accrued: Array | None = number(above=0)
    today: str | None = schedule_field()

    _dates = ("start",)
    continuous_derivatives = 2
    _is_a_strip = True

    def __init__(
        self,
        strike: Numbers,
        start: float,
        tenor: float,
        kind: str = "payer",
        period: float | None = None,
        *,
        float_period: float | None = None,
        day_count: str | tuple[str, str] | None = None,
        compounded: bool = False,
        past: Numbers | None = None,
        accrued: Numbers | None = None,
        today: Any = None,
    ) -> None:
        self.strike = as_array("strike", strike)
        self.start, self.tenor = as_start("start", start), as_duration("tenor", tenor)
        self.kind = as_choice("kind", kind, ("payer", "receiver"))
        self.period, self.day_count = as_period("period", period), as_day_counts(day_count)
        self.float_period, self.compounded, self.past, self.accrued, self.today = floating_terms(
            "start", self.start, float_period, compounded, past, accrued, today
        )

    @property
    def _floating_day_count(self) -> str | None:
        return day_count_of(1, self.day_count)

    def _leg(self, model: Model, roll: Roll) -> np.ndarray:
        tenor = tenor_of(model, "Swap")
        start = float(on_tenor(tenor, self.start, "start", fixing=True))
        end = float(on_tenor(tenor, roll.after(self.start, self.tenor), "start + tenor"))
        return roll.under(model, seasoned=start < 0).leg(tenor, start, end)

    def _edges(self, model: Model) -> np.ndarray:
        return self._leg(model, self._roll)

    def _fixed(self, model: Model) -> Coupons:
        roll = self._roll if self.period is None else Roll("period", self.period, self.today)
        edges = unpaid(self._leg(model, roll))
        return Coupons(edges, roll.accruals(edges, day_count_of(0, self.day_count)))

    def schedule(self, model: Model) -> Schedule:
        """A row for each date on which either leg pays."""
        floating, fixed = self._coupons(model), self._fixed(model)
        dates = np.union1d(floating.edges[1:], fixed.edges[1:])
        dates = dates[np.append(np.diff(dates) > 1e-9, True)]

        def due(leg: Coupons) -> tuple[np.ndarray, np.ndarray]:
            rows = np.searchsorted(leg.edges[1:], dates - 2e-9)
            return rows, leg.accruals[rows] * (leg.edges[1:][rows] <= dates)

        rows, accruals = due(floating)
        return Schedule((self._shown(model, floating, rows), accruals, due(fixed)[1]), dates)

    def cashflows(self, observed: Any, _used: Array | None = None) -> Array:
        shown, floating, fixed = observed
        net = if_used(_used, floating * self._rates(shown)[0] - fixed * self.strike, 0)
        return net if self.kind == "payer" else -net
