"""What ``as_of`` leaves of a contract that depends on nothing more: a known amount, or none."""

from jax import Array

from diffmc.core.checked import number
from diffmc.core.dates import schedule_field
from diffmc.core.inputs import Numbers, as_array, as_date
from diffmc.core.model import Model
from diffmc.core.product import Product, Schedule


class Settled(Product):
    """Pays ``amount`` on ``payment``."""

    amount: Array = number()
    payment: float = schedule_field()

    continuous_derivatives = 2

    def __init__(self, amount: Numbers = 0.0, payment: float = 0.0) -> None:
        self.amount, self.payment = as_array("amount", amount), as_date("payment", payment)

    def schedule(self, model: Model) -> Schedule:
        return Schedule(None, self.payment)

    def cashflows(self, observed: None) -> Array:
        return self.amount
