"""European options: ``(S(T) − K)⁺`` or ``(K − S(T))⁺``, paid at ``T``."""

from jax import Array

from diffmc.core.checked import number, static
from diffmc.core.inputs import Numbers, as_array, as_choice, as_date
from diffmc.core.model import Model
from diffmc.core.observables import Spot
from diffmc.core.product import Product, Schedule, schedule_field
from diffmc.products.payouts import CALL_OR_PUT, vanilla


class European(Product):
    """A call or a put on the spot at ``expiry``."""

    strike: Array = number()
    expiry: float = schedule_field()
    kind: str = static()

    continuous_derivatives = 0
    one_asset = True

    def __init__(self, strike: Numbers, expiry: float, kind: str = "call") -> None:
        self.strike = as_array("strike", strike)
        self.expiry = as_date("expiry", expiry)
        self.kind = as_choice("kind", kind, CALL_OR_PUT)

    def schedule(self, model: Model) -> Schedule:
        return Schedule(Spot(self.expiry), self.expiry)

    def cashflows(self, observed: Array) -> Array:
        return vanilla(self.kind, observed, self.strike)
