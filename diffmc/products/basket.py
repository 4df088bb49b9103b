"""Options on several assets at expiry: on their weighted sum, or on the best or worst of them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.breaks import least
from diffmc.core.checked import number, static
from diffmc.core.dates import schedule_field
from diffmc.core.inputs import Numbers, as_array, as_choice, as_date, as_vector
from diffmc.core.labels import Axis, Labelled, Labels, Reordered, for_assets, in_own_order
from diffmc.core.model import Model
from diffmc.core.observables import Spot
from diffmc.core.product import Exercisable, Memory, Schedule
from diffmc.products.payouts import CALL_OR_PUT, vanilla


class Basket(Exercisable, Labelled):
    """An option on ``Σ weights[i] S_i(T)``. Weights of both signs make a spread.

    Weights with pandas labels are matched by them to the model's assets, if those have labels.
    """

    strike: Array = number()
    expiry: float = schedule_field()
    weights: Array = number(ranks=(1,))
    kind: str = static()

    _dates = ("expiry",)
    continuous_derivatives = 0

    def __init__(
        self,
        strike: Numbers,
        expiry: float,
        weights: Numbers,
        kind: str = "call",
        *,
        _labels: Labels | None = None,  # by which `dataclasses.replace` keeps them
    ) -> None:
        self._labels = Axis.of("weights", weights).remembered or _labels
        self.strike = as_array("strike", strike)
        self.expiry = as_date("expiry", expiry)
        self.weights = as_vector("weights", weights)
        self.kind = as_choice("kind", kind, CALL_OR_PUT)

    def schedule(self, model: Model) -> Schedule:
        spots = for_assets("weights", self, model, Spot(self.expiry))
        if self.weights.shape != (model.assets or 1,):
            raise ValueError(
                f"weights must have one entry for each of the model's {model.assets or 1} "
                f"asset(s); got shape {self.weights.shape}"
            )
        return Schedule(spots, self.expiry)

    def _on_exercise(self, model: Model, dates: np.ndarray, notice: float) -> tuple[Any, None]:
        spots = super()._on_exercise(model, dates, notice)[0]
        return for_assets("weights", self, model, spots), None

    def _to_remember(self, model: Model, dates: np.ndarray) -> Any:
        return self._on_exercise(model, dates, 0)[0]

    def _memory(self, observed: Any, wanted: Any) -> Memory:
        return Memory((jax.vmap(self._state, (0, None))(wanted, None)[:, 0],))

    def cashflows(self, observed: Array | Reordered) -> Array:
        return vanilla(self.kind, (self.weights * in_own_order(observed)).sum(), self.strike)

    @property
    def _convex(self) -> bool:
        return True

    def _loses_by(self, model: Model, drops: Array) -> Array:
        long = self.weights > 0 if self.kind == "call" else self.weights < 0
        return (long & in_own_order(for_assets("weights", self, model, jnp.ravel(drops)))).any()

    def _state(self, observed: Array | Reordered, besides: None) -> Array:
        spots = in_own_order(observed)
        return jnp.append((self.weights * spots).sum(), spots)


class Rainbow(Exercisable):
    """An option on the ``"max"`` or the ``"min"`` of the spots."""

    strike: Array = number()
    expiry: float = schedule_field()
    on: str = static()
    kind: str = static()

    _dates = ("expiry",)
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

    @property
    def _convex(self) -> bool:
        return (self.on == "max") == (self.kind == "call")

    def _loses_by(self, model: Model, drops: Array) -> Array:
        return drops.any() & (self.kind == "call")

    def _state(self, observed: Array, besides: None) -> Array:
        spots = jnp.ravel(observed)
        ranked = jnp.sort(spots, descending=self.on == "max")
        # Which asset leads matters too, unless they are all alike.
        return jnp.concatenate([ranked[:3], spots * (spots == ranked[0]), spots])

    def _to_remember(self, model: Model, dates: np.ndarray) -> Spot:
        return Spot(dates)

    def _memory(self, observed: Any, wanted: Array) -> Memory:
        ranked = jnp.sort(wanted.reshape(len(wanted), -1), descending=self.on == "max")
        return Memory(tuple(ranked.T[:3]))
