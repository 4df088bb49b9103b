"""Asian options on the mean ``A`` of the fixings.

A call pays ``(A − K)⁺``. With a floating strike it pays ``(S(T) − A)⁺``, where ``T`` is the last
fixing. A put pays the reverse.
"""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from diffmc.core.checked import Rule, number, static
from diffmc.core.inputs import Numbers, as_array, as_choice, as_dates, as_payment
from diffmc.core.model import Model
from diffmc.core.observables import LogSpot, Spot
from diffmc.core.product import Product, Schedule, schedule_field
from diffmc.products.payouts import CALL_OR_PUT, vanilla


class Asian(Product):
    """An option on the average of the spot.

    Args:
        strike: A number, or None for a floating strike.
        fixings: The dates still to come. A fixing at 0 is today's spot.
        kind: ``"call"`` or ``"put"``.
        average: ``"arithmetic"`` or ``"geometric"``.
        past: The values of fixings that are already known. They count in the average.
        payment: When it pays; by default, at the last fixing.
    """

    strike: Array | None = number()
    fixings: tuple[float, ...] = schedule_field()
    kind: str = static()
    average: str = static()
    past: Array = number(ranks=(1,))
    payment: float = schedule_field()

    continuous_derivatives = 0

    def __init__(
        self,
        strike: Numbers | None,
        fixings: Numbers,
        kind: str = "call",
        average: str = "arithmetic",
        past: Numbers = (),
        payment: float | None = None,
    ) -> None:
        self.strike = None if strike is None else as_array("strike", strike)
        self.kind = as_choice("kind", kind, CALL_OR_PUT)
        self.average = as_choice("average", average, ("arithmetic", "geometric"))
        self.past = jnp.atleast_1d(as_array("past", past))
        settled = self.past.size > 0 and strike is not None
        self.fixings = as_dates("fixings", fixings, allow_empty=settled)
        self.payment = as_payment(payment, max(self.fixings, default=0.0))

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        if self.average == "geometric":
            yield Rule("past", self.past, self.past > 0, "> 0 in a geometric average")

    def schedule(self, model: Model) -> Schedule:
        observable = LogSpot if self.average == "geometric" else Spot
        return Schedule(observable(self.fixings), self.payment)

    def cashflows(self, observed: Array) -> Array:
        geometric = self.average == "geometric"
        known = jnp.log(self.past) if geometric else self.past
        mean = (known.sum() + observed.sum()) / (known.size + observed.size)
        level = jnp.exp if geometric else jnp.asarray
        if self.strike is None:
            return vanilla(self.kind, level(observed[-1]), level(mean))
        return vanilla(self.kind, level(mean), self.strike)
