"""Barrier options. The barrier is hit on a monitoring date where the spot is at or beyond it.

A knock-out pays its option at expiry if it was never hit, and otherwise the rebate at the hit. A
knock-in pays its option at expiry if it was hit, and otherwise the rebate at expiry.
"""

import jax.numpy as jnp
from jax import Array

from diffmc.core.arrays import running_product
from diffmc.core.checked import number, static
from diffmc.core.inputs import Numbers, as_array, as_choice, as_date, as_dates
from diffmc.core.model import Model
from diffmc.core.observables import Spot
from diffmc.core.product import Product, Schedule, schedule_field
from diffmc.products.payouts import CALL_OR_PUT, payout

_KNOCKS = ("down-and-out", "down-and-in", "up-and-out", "up-and-in")


class Barrier(Product):
    """An option that a barrier cancels or brings to life.

    Args:
        knock: ``"down-and-out"``, ``"down-and-in"``, ``"up-and-out"`` or ``"up-and-in"``.
        monitoring: The dates on which the barrier is watched. Today and expiry count only if
            they are among them.
        rebate: What is paid in place of the option.
        pays: ``"vanilla"``, or a digital payout in ``"cash"`` or the ``"asset"``.
    """

    strike: Array = number()
    expiry: float = schedule_field()
    barrier: Array = number(above=0)
    knock: str = static()
    kind: str = static()
    monitoring: tuple[float, ...] = schedule_field()
    rebate: Array = number()
    pays: str = static()

    continuous_derivatives = -1

    def __init__(
        self,
        strike: Numbers,
        expiry: float,
        barrier: Numbers,
        knock: str,
        kind: str = "call",
        monitoring: Numbers | None = None,
        rebate: Numbers = 0.0,
        *,
        pays: str = "vanilla",
    ) -> None:
        self.strike = as_array("strike", strike)
        self.expiry = as_date("expiry", expiry)
        self.barrier = as_array("barrier", barrier)
        self.knock = as_choice("knock", knock, _KNOCKS)
        self.kind = as_choice("kind", kind, CALL_OR_PUT)
        if monitoring is None:
            raise ValueError(
                "monitoring must be a list of dates; got None. Continuous monitoring is not offered"
            )
        dates = as_dates("monitoring", monitoring)
        if dates[-1] > self.expiry + 1e-6:
            raise ValueError(f"monitoring must end by expiry, {self.expiry:g}; got {dates[-1]:g}")
        self.monitoring = tuple(min(date, self.expiry) for date in dates)
        self.rebate = as_array("rebate", rebate)
        self.pays = as_choice("pays", pays, ("vanilla", "cash", "asset"))

    def schedule(self, model: Model) -> Schedule:
        early = self.monitoring if self.knock.endswith("out") else ()
        return Schedule((Spot(self.monitoring), Spot(self.expiry)), (*early, self.expiry))

    def cashflows(self, observed: tuple[Array, Array]) -> Array:
        watched, final = observed
        safe = watched > self.barrier if self.knock.startswith("down") else watched < self.barrier
        option = payout(self.pays, self.kind, final, self.strike)
        if self.knock.endswith("in"):
            return jnp.where(safe.all(), self.rebate, option)
        alive = running_product(safe.astype(float))
        return jnp.append(-self.rebate * jnp.diff(alive, prepend=1), alive[-1] * option)
