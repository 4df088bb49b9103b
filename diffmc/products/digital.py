"""Digital options: a unit of cash or of the asset, paid at expiry if in the money."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.analytic import lognormal
from diffmc.core.checked import number, static
from diffmc.core.dates import schedule_field
from diffmc.core.inputs import Numbers, as_array, as_choice, as_date, check_type
from diffmc.core.laws import Law
from diffmc.core.model import Model
from diffmc.core.observables import Conditional, Spot
from diffmc.core.product import Exercisable, Schedule
from diffmc.products.payouts import CALL_OR_PUT, mean_payout, payout
from diffmc.products.single import OnOneAsset


class Digital(OnOneAsset, Exercisable):
    """A call pays if ``S(T) > K`` and a put otherwise.

    Args:
        pays: ``"cash"`` or ``"asset"``.
        smooth: Whether a path pays its expectation over the last move, in place of 0 or 1. By
            default Greeks and ``mlmc`` use that, and a price does not.
        asset: Which one it is on, under a model of several.
    """

    strike: Array = number()
    expiry: float = schedule_field()
    kind: str = static()
    pays: str = static()
    smooth: bool | None = static()

    _dates = ("expiry",)
    continuous_derivatives = -1

    def __init__(
        self,
        strike: Numbers,
        expiry: float,
        kind: str = "call",
        pays: str = "cash",
        *,
        smooth: bool | None = None,
        asset: int | None = None,
    ) -> None:
        self.strike = as_array("strike", strike)
        self.expiry = as_date("expiry", expiry)
        self.kind = as_choice("kind", kind, CALL_OR_PUT)
        self.pays = as_choice("pays", pays, ("cash", "asset"))
        check_type("smooth", smooth, (bool, type(None)), "True, False or None")
        self.smooth, self.asset = smooth, asset

    def schedule(self, model: Model) -> Schedule:
        need = "wanted" if self.smooth else "optional"
        law = Conditional(self.expiry, need=need, asset=self.asset)
        spot = Spot(self.expiry, asset=self.asset)
        return Schedule((spot, None if self.smooth is False else law), self.expiry)

    def cashflows(self, observed: tuple[Array, Law | None]) -> Array:
        spot, law = observed
        if law is None:
            return payout(self.pays, self.kind, spot, self.strike)
        mean = mean_payout(self.pays, self.kind, law, self.strike)
        if self.smooth:
            return mean
        return law._estimate(payout(self.pays, self.kind, spot, self.strike), mean)

    def _loses_by(self, model: Model, drops: Array) -> Array:
        return jnp.ravel(drops)[self.asset or 0] & (self.kind == "call" or self.pays == "asset")

    def _on_exercise(self, model: Model, dates: np.ndarray, notice: float) -> tuple[Any, Any]:
        return (Spot(dates - notice, asset=self.asset), None), None

    def _in_the_money(self, observed: tuple[Array, None]) -> tuple[Array, Array]:
        spot = observed[0]
        amount = spot if self.pays == "asset" else jnp.ones_like(spot)
        return payout("cash", self.kind, spot, self.strike), amount

    def _state(self, observed: tuple[Array, None], besides: None) -> Array:
        return observed[0][None]

    def _lognormal_price(self, **market: Any) -> Array | None:
        terms: Any = {"strike": self.strike, "expiry": self.expiry, "kind": self.kind}
        return lognormal.digital(**market, **terms, pays=self.pays)
