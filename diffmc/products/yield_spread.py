"""Options on the spread between two zero-coupon yields, ``Y(τ) = −log B(T, T + τ) / τ``."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.checked import PLAUSIBLE_RATE, number, static
from diffmc.core.dates import schedule_field
from diffmc.core.inputs import Numbers, as_array, as_choice, as_date, as_duration
from diffmc.core.model import Model, tenor_of
from diffmc.core.observables import Bond
from diffmc.core.product import Product, Schedule
from diffmc.products.payouts import CALL_OR_PUT, vanilla
from diffmc.products.periods import on_tenor


class YieldSpreadOption(Product):
    """A call pays ``(Y(long) − Y(short) − strike)⁺`` at ``expiry``. Both terms are in years."""

    strike: Array = number(plausible=PLAUSIBLE_RATE)
    expiry: float = schedule_field()
    short: float = schedule_field()
    long: float = schedule_field()
    kind: str = static()

    _dates = ("expiry",)
    continuous_derivatives = 0

    def __init__(
        self, strike: Numbers, expiry: float, short: float, long: float, kind: str = "call"
    ) -> None:
        self.strike = as_array("strike", strike)
        self.expiry = as_date("expiry", expiry)
        self.short, self.long = as_duration("short", short), as_duration("long", long)
        if self.long <= self.short:
            raise ValueError(f"long must be above short, {self.short:g}; got {self.long:g}")
        self.kind = as_choice("kind", kind, CALL_OR_PUT)

    def schedule(self, model: Model) -> Schedule:
        tenor = tenor_of(model, "YieldSpreadOption")
        start = on_tenor(tenor, self.expiry, "expiry", fixing=True)
        short = on_tenor(tenor, self.expiry + self.short, "expiry + short")
        ends = np.append(short, on_tenor(tenor, self.expiry + self.long, "expiry + long"))
        return Schedule((Bond(start, ends), ends - start), start)

    def cashflows(self, observed: tuple[Array, Array]) -> Array:
        bonds, terms = observed
        short, long = -jnp.log(jnp.maximum(bonds, jnp.finfo(bonds.dtype).tiny)) / terms
        return vanilla(self.kind, long - short, self.strike)
