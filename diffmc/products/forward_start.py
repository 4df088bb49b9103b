"""Forward-starting options: a call pays ``(S(T) − moneyness × S(start))⁺`` at ``T``."""

from typing import Any

import numpy as np
from jax import Array

from diffmc.analytic import lognormal
from diffmc.core.checked import number, static
from diffmc.core.dates import schedule_field
from diffmc.core.inputs import Numbers, as_array, as_choice, as_date
from diffmc.core.model import Model
from diffmc.core.observables import Spot
from diffmc.core.product import Memory, Schedule
from diffmc.products.payouts import CALL_OR_PUT, vanilla
from diffmc.products.single import OnOneAsset


class ForwardStart(OnOneAsset):
    """An option whose strike is set on ``start``, as a multiple of the spot: 1 is at the money.

    Under a model of several assets, ``asset`` says which one it is on.
    """

    moneyness: Array = number(at_least=0, plausible=10)
    start: float = schedule_field()
    expiry: float = schedule_field()
    kind: str = static()

    _dates = ("start", "expiry")
    continuous_derivatives = 0

    def __init__(
        self,
        moneyness: Numbers,
        start: float,
        expiry: float,
        kind: str = "call",
        *,
        asset: int | None = None,
    ) -> None:
        self.asset = asset
        self.moneyness = as_array("moneyness", moneyness)
        self.start, self.expiry = as_date("start", start), as_date("expiry", expiry)
        if self.start > self.expiry:
            raise ValueError(f"start must not be after expiry, {self.expiry:g}; got {self.start:g}")
        self.kind = as_choice("kind", kind, CALL_OR_PUT)

    def schedule(self, model: Model) -> Schedule:
        return Schedule(Spot([self.start, self.expiry], asset=self.asset), self.expiry)

    def cashflows(self, observed: Array) -> Array:
        return vanilla(self.kind, observed[1], self.moneyness * observed[0])

    def _to_remember(self, model: Model, dates: np.ndarray) -> Spot:
        return Spot([dates, np.minimum(dates, self.start)], asset=self.asset)

    def _memory(self, observed: Array, wanted: Array) -> Memory:
        return Memory((wanted[0] - self.moneyness * wanted[1],))

    def _lognormal_price(self, **market: Any) -> Array | None:
        if self.start > 0:
            return None
        strike = self.moneyness * market["spot"]
        return lognormal.black_scholes(**market, strike=strike, expiry=self.expiry, kind=self.kind)
