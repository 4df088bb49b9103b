"""European swaptions.

At expiry a payer is worth ``(F − K A)⁺`` and a receiver ``(K A − F)⁺``, where ``F`` is the floating
leg's value and ``A`` is the fixed leg's annuity. On one curve ``F = 1 − B``, where ``B`` is the
bond that matures with the swap.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.checked import PLAUSIBLE_RATE, number, static
from diffmc.core.dates import schedule_field
from diffmc.core.fields import gained
from diffmc.core.inputs import Numbers, as_array, as_choice, as_date, as_duration
from diffmc.core.limits import check_table
from diffmc.core.model import Model, tenor_of
from diffmc.core.observables import Annuity, Bond, Forward
from diffmc.core.padding import repeating_last, rounded_up
from diffmc.core.product import Exercisable, Schedule
from diffmc.core.rate_observables import FixedLeg, FloatingLeg
from diffmc.products.payouts import vanilla
from diffmc.products.periods import (
    Roll,
    as_day_counts,
    as_period,
    as_today,
    day_count_of,
    on_tenor,
    slack,
)


class Legs(NamedTuple):
    """A swap on dates of its own. One on a model's tenor is seen as a bond and an annuity."""

    floating: Any
    annuity: Any


class Swaption(Exercisable):
    """The right at ``expiry`` to enter a swap of ``tenor`` years at the fixed rate ``strike``.

    ``kind`` is ``"payer"`` or ``"receiver"``. The fixed leg pays every ``period`` years; by
    default, when the floating leg does. ``float_period``, ``day_count`` and ``today`` are as for
    ``Swap``.

    There is no ``compounded``. Before it starts, a leg on the overnight rate is worth the same as
    one on a term rate from that curve, so for SOFR use a model with no ``forecast``.
    """

    strike: Array = number(plausible=PLAUSIBLE_RATE)
    expiry: float = schedule_field()
    tenor: float = schedule_field()
    kind: str = static()
    period: float | None = schedule_field()
    float_period: float | None = gained(schedule_field())
    day_count: str | tuple[str | None, ...] | None = gained(schedule_field())
    today: str | None = gained(schedule_field())

    _dates = ("expiry",)
    continuous_derivatives = 0
    _is_valued_early = True

    def __init__(
        self,
        strike: Numbers,
        expiry: float,
        tenor: float,
        kind: str = "payer",
        period: float | None = None,
        *,
        float_period: float | None = None,
        day_count: str | tuple[str, str] | None = None,
        today: Any = None,
    ) -> None:
        self.strike = as_array("strike", strike)
        self.expiry = as_date("expiry", expiry)
        self.tenor = as_duration("tenor", tenor)
        self.kind = as_choice("kind", kind, ("payer", "receiver"))
        self.period = as_period("period", period)
        self.float_period = as_period("float_period", float_period)
        self.day_count, self.today = as_day_counts(day_count), as_today(today)

    def _legs(self, model: Model, dates: Any, name: str, notice: float = 0) -> tuple[Any, Any]:
        """What is left of the swap on each of the dates, as seen ``notice`` before."""
        tenor = tenor_of(model, "Swaption")
        plain = (self.float_period, self.day_count, self.today) == (None,) * 3 and not notice
        if tenor is not None and plain:
            start = tenor.dates[tenor.index(dates, name, fixing=True)]
            end = tenor.dates[tenor.index(self.expiry + self.tenor, "expiry + tenor")]
            return Bond(start, end), Annuity(start, end, self.period or 0.0)
        dates = on_tenor(tenor, dates, name, fixing=True)
        floating = Roll("float_period", self.float_period, self.today).under(model)
        fixed = floating if self.period is None else Roll("period", self.period, self.today)
        first = float(on_tenor(tenor, self.expiry, "expiry", fixing=True))
        last = float(on_tenor(tenor, fixed.after(self.expiry, self.tenor), "expiry + tenor"))
        resets, edges = (_left(r.leg(tenor, first, last), dates, name) for r in (floating, fixed))
        accruals = fixed.accruals(edges, day_count_of(0, self.day_count))
        seen = on_tenor(tenor, np.maximum(dates - notice, 0), f"{name} less its notice")
        return Legs(FloatingLeg(seen, resets), FixedLeg(seen, edges[..., 1:], accruals))

    def schedule(self, model: Model) -> Schedule:
        legs = self._legs(model, self.expiry, "expiry")
        return Schedule(legs, legs[0].date)

    def cashflows(self, observed: tuple[Array, Array]) -> Array:
        floating, annuity = _values(observed)
        return vanilla("call" if self.kind == "payer" else "put", floating, self.strike * annuity)

    def _exercise_dates(self, dates: tuple[float, ...]) -> tuple[float, ...]:
        if dates[-1] > (end := self.expiry + self.tenor) - 1e-6:
            raise ValueError(f"dates must be before the swap's end, {end:g}; got {dates[-1]:g}")
        if dates[0] < self.expiry - 1e-6:
            raise ValueError(
                f"dates must not be before the swaption's expiry, {self.expiry:g}, when its swap "
                f"starts; got {dates[0]:g}. To decide earlier, give the dates on which periods "
                "start, and notice= in years"
            )
        if (period := self.period) is not None:
            for date in dates:
                if abs(end - date - period * round((end - date) / period)) > slack(period):
                    raise ValueError(
                        f"dates must be on the fixed leg's, every {period:g}; got {date:g}"
                    )
        return dates

    def _on_exercise(self, model: Model, dates: np.ndarray, notice: float) -> tuple[Any, Any]:
        legs = self._legs(model, dates, "an exercise date", notice)
        return legs, Forward(legs[0].date)

    def _state(self, observed: tuple[Array, Array], besides: Array) -> Array:
        floating, annuity = _values(observed)
        return jnp.stack([floating / annuity, besides])


def _values(observed: tuple[Array, Array]) -> tuple[Array, Array]:
    return observed if isinstance(observed, Legs) else (1 - observed[0], observed[1])


def _left(edges: np.ndarray, dates: np.ndarray, name: str) -> np.ndarray:
    """A leg's edges from the one that each date stands for, on a last axis of a rounded length."""
    room = rounded_up(max(len(edges) - 1, 4), coarsely=True)
    check_table((dates.size, "exercise dates"), (room, "periods, once rounded up,"))
    first = abs(edges[:-1] - dates[..., None]).argmin(-1)
    for date in dates[abs(edges[first] - dates) > slack(np.diff(edges).min())]:
        raise ValueError(f"{name} must be the start of a period of both legs; got {date:g}")
    starts = np.maximum(edges[first], dates)
    return np.maximum(repeating_last(edges, room + 1), starts[..., None])
