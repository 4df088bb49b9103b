"""European swaptions.

At expiry a payer is worth ``(1 − B − K A)⁺`` and a receiver ``(K A + B − 1)⁺``, where ``B`` is
the bond that matures with the swap and ``A`` is the fixed leg's annuity.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.checked import PLAUSIBLE_RATE, number, static
from diffmc.core.dates import schedule_field
from diffmc.core.inputs import Numbers, as_array, as_choice, as_date, as_duration
from diffmc.core.model import Model, tenor_of
from diffmc.core.observables import Annuity, Bond, Forward
from diffmc.core.product import Exercisable, Schedule
from diffmc.products.payouts import vanilla


class Swaption(Exercisable):
    """The right at ``expiry`` to enter a swap of ``tenor`` years at the fixed rate ``strike``.

    ``kind`` is ``"payer"`` or ``"receiver"``. The fixed leg pays every ``period`` years; by
    default, on each of the model's tenor dates.
    """

    strike: Array = number(plausible=PLAUSIBLE_RATE)
    expiry: float = schedule_field()
    tenor: float = schedule_field()
    kind: str = static()
    period: float | None = schedule_field()

    _dates = ("expiry",)
    continuous_derivatives = 0

    def __init__(
        self,
        strike: Numbers,
        expiry: float,
        tenor: float,
        kind: str = "payer",
        period: float | None = None,
    ) -> None:
        self.strike = as_array("strike", strike)
        self.expiry = as_date("expiry", expiry)
        self.tenor = as_duration("tenor", tenor)
        self.kind = as_choice("kind", kind, ("payer", "receiver"))
        self.period = None if period is None else as_duration("period", period)

    def _legs(self, model: Model, dates: Any, name: str) -> tuple[Bond, Annuity]:
        grid = tenor_of(model, "Swaption")
        start = grid.dates[grid.index(dates, name, fixing=True)]
        end = grid.dates[grid.index(self.expiry + self.tenor, "expiry + tenor")]
        return Bond(start, end), Annuity(start, end, self.period or 0.0)

    def schedule(self, model: Model) -> Schedule:
        legs = self._legs(model, self.expiry, "expiry")
        return Schedule(legs, legs[0].date)

    def cashflows(self, observed: tuple[Array, Array]) -> Array:
        bond, annuity = observed
        return vanilla("call" if self.kind == "payer" else "put", 1 - bond, self.strike * annuity)

    def _exercise_dates(self, dates: tuple[float, ...]) -> tuple[float, ...]:
        if dates[-1] > (end := self.expiry + self.tenor) - 1e-6:
            raise ValueError(f"dates must be before the swap's end, {end:g}; got {dates[-1]:g}")
        if dates[0] < self.expiry - 1e-6:
            raise ValueError(
                f"dates must not be before the swaption's expiry, {self.expiry:g}, when its swap "
                f"starts; got {dates[0]:g}"
            )
        for date in dates if self.period else ():
            if abs((coupons := (end - date) / (self.period or 1)) - round(coupons)) > 1e-6:
                raise ValueError(
                    f"dates must be on the fixed leg's, every {self.period:g}; got {date:g}"
                )
        return dates

    def _on_exercise(self, model: Model, dates: np.ndarray) -> tuple[Any, Any]:
        legs = self._legs(model, dates, "an exercise date")
        return legs, Forward(legs[0].date)

    def _state(self, observed: tuple[Array, Array], besides: Array) -> Array:
        bond, annuity = observed
        return jnp.stack([(1 - bond) / annuity, besides])
