"""European options: ``(S(T) − K)⁺`` or ``(K − S(T))⁺``, paid at ``T``."""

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
from diffmc.core.observables import Conditional, Likelihood, Spot
from diffmc.core.product import Exercisable, Schedule
from diffmc.products.payouts import CALL_OR_PUT, mean_payout, vanilla
from diffmc.products.single import OnOneAsset


class European(OnOneAsset, Exercisable):
    """A call or a put on the spot at ``expiry``.

    With ``smooth`` a path pays its expectation over the last move, which under ``Heston`` is all
    that the variance does not drive. That reaches far into the wings. Under a model of several
    assets, ``asset`` says which one it is on.
    """

    strike: Array = number()
    expiry: float = schedule_field()
    kind: str = static()
    smooth: bool = static()

    _dates = ("expiry",)
    continuous_derivatives = 0

    def __init__(
        self,
        strike: Numbers,
        expiry: float,
        kind: str = "call",
        *,
        smooth: bool = False,
        asset: int | None = None,
    ) -> None:
        self.strike = as_array("strike", strike)
        self.expiry = as_date("expiry", expiry)
        self.kind = as_choice("kind", kind, CALL_OR_PUT)
        check_type("smooth", smooth, bool, "True or False")
        self.smooth, self.asset = smooth, asset

    def schedule(self, model: Model) -> Schedule:
        scored = Likelihood in model.observables
        need = "wanted" if self.smooth else "optional" if scored else None
        law = None if need is None else Conditional(self.expiry, need=need, asset=self.asset)
        return Schedule((Spot(self.expiry, asset=self.asset), law), self.expiry)

    def cashflows(self, observed: tuple[Array, Law | None]) -> Array:
        spot, law = observed
        if law is not None and self.smooth:
            return mean_payout("vanilla", self.kind, law, self.strike)
        sampled = vanilla(self.kind, spot, self.strike)
        if law is None or law._scored is None:
            return sampled
        mean = mean_payout("vanilla", self.kind, law, self.strike)
        return law._for_derivatives(sampled, jnp.where(law._scored > 0, mean, sampled))

    @property
    def _convex(self) -> bool:
        return True

    def _loses_by(self, model: Model, drops: Array) -> Array:
        return jnp.ravel(drops)[self.asset or 0] & (self.kind == "call")

    def _on_exercise(self, model: Model, dates: np.ndarray, notice: float) -> tuple[Any, Any]:
        return (Spot(dates - notice, asset=self.asset), None), None

    def _state(self, observed: tuple[Array, None], besides: None) -> Array:
        return observed[0][None]

    def _lognormal_price(self, **market: Any) -> Array | None:
        return lognormal.black_scholes(
            **market, strike=self.strike, expiry=self.expiry, kind=self.kind
        )
