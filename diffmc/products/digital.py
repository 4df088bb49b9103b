"""Digital options: a unit of cash or of the asset, paid at expiry if in the money."""

from jax import Array

from diffmc.core.checked import number, static
from diffmc.core.inputs import Numbers, as_array, as_choice, as_date
from diffmc.core.model import Model
from diffmc.core.observables import Spot
from diffmc.core.product import Product, Schedule, schedule_field
from diffmc.products.payouts import CALL_OR_PUT, payout


class Digital(Product):
    """A call pays if ``S(T) > K`` and a put otherwise. ``pays`` is ``"cash"`` or ``"asset"``."""

    strike: Array = number()
    expiry: float = schedule_field()
    kind: str = static()
    pays: str = static()

    continuous_derivatives = -1

    def __init__(
        self, strike: Numbers, expiry: float, kind: str = "call", pays: str = "cash"
    ) -> None:
        self.strike = as_array("strike", strike)
        self.expiry = as_date("expiry", expiry)
        self.kind = as_choice("kind", kind, CALL_OR_PUT)
        self.pays = as_choice("pays", pays, ("cash", "asset"))

    def schedule(self, model: Model) -> Schedule:
        return Schedule(Spot(self.expiry), self.expiry)

    def cashflows(self, observed: Array) -> Array:
        return payout(self.pays, self.kind, observed, self.strike)
