"""Options on several assets at expiry: on their weighted sum, or on the best or worst of them."""

import jax.numpy as jnp
from jax import Array

from diffmc.core.checked import number, static
from diffmc.core.inputs import Numbers, as_array, as_choice, as_date
from diffmc.core.jumps import least
from diffmc.core.model import Model
from diffmc.core.observables import Spot
from diffmc.core.product import Exercisable, Schedule, schedule_field
from diffmc.products.payouts import CALL_OR_PUT, vanilla


class Basket(Exercisable):
    """An option on ``Σ weights[i] S_i(T)``. Weights of both signs make a spread."""

    strike: Array = number()
    expiry: float = schedule_field()
    weights: Array = number(ranks=(1,))
    kind: str = static()

    continuous_derivatives = 0

    def __init__(
        self, strike: Numbers, expiry: float, weights: Numbers, kind: str = "call"
    ) -> None:
        self.strike = as_array("strike", strike)
        self.expiry = as_date("expiry", expiry)
        self.weights = jnp.atleast_1d(as_array("weights", weights))
        self.kind = as_choice("kind", kind, CALL_OR_PUT)

    def schedule(self, model: Model) -> Schedule:
        if self.weights.shape != (model.assets or 1,):
            raise ValueError(
                f"weights must have one entry for each of the model's {model.assets or 1} "
                f"asset(s); got shape {self.weights.shape}"
            )
        return Schedule(Spot(self.expiry), self.expiry)

    def cashflows(self, observed: Array) -> Array:
        return vanilla(self.kind, (self.weights * observed).sum(), self.strike)

    def _state(self, observed: Array, besides: None) -> Array:
        return jnp.append((self.weights * observed).sum(), observed)


class Rainbow(Exercisable):
    """An option on the ``"max"`` or the ``"min"`` of the spots."""

    strike: Array = number()
    expiry: float = schedule_field()
    on: str = static()
    kind: str = static()

    continuous_derivatives = 0

    def __init__(self, strike: Numbers, expiry: float, on: str, kind: str = "call") -> None:
        self.strike = as_array("strike", strike)
        self.expiry = as_date("expiry", expiry)
        self.on = as_choice("on", on, ("max", "min"))
        self.kind = as_choice("kind", kind, CALL_OR_PUT)

    def schedule(self, model: Model) -> Schedule:
        return Schedule(Spot(self.expiry), self.expiry)

    def cashflows(self, observed: Array) -> Array:
        sign = 1 if self.on == "min" else -1
        return vanilla(self.kind, sign * least(sign * jnp.ravel(observed)), self.strike)

    def _state(self, observed: Array, besides: None) -> Array:
        spots = jnp.ravel(observed)
        ranked = jnp.sort(spots, descending=self.on == "max")
        # Which asset leads matters too, unless they are all alike.
        return jnp.concatenate([ranked[:3], spots * (spots == ranked[0]), spots])
