"""The product contract: observations in, dated cash flows out."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from diffmc.core.checked import Checked
from diffmc.core.model import Model
from diffmc.core.observables import Spot


class Schedule(NamedTuple):
    """What a product must see, and when it pays.

    Attributes:
        observe: A pytree of observables. Any other number in it reaches ``cashflows`` unchanged.
        payments: The date of each cash flow: one number or a sequence.
    """

    observe: Any
    payments: ArrayLike


class Product(Checked):
    """Subclasses implement ``schedule`` and ``cashflows``. Their arrays are contract terms."""

    # How many of the payoff's derivatives are continuous: −1 if it jumps and 0 if it has kinks.
    # Stating it vouches that they are written with `indicator` and `positive`. None, for unknown,
    # makes the engine look for raw ones.
    continuous_derivatives: ClassVar[int | None] = None
    one_asset: ClassVar[bool] = False  # whether to refuse a model whose spot is a vector

    @property
    def _jumps(self) -> bool | None:
        """Whether a path's payoff jumps as the parameters move, so that a bump must be wide."""
        return None if self.continuous_derivatives is None else self.continuous_derivatives < 0

    @property
    def _breaks_today(self) -> tuple[Array, ...]:
        """The levels of today's spot at which the price has a kink. A bump must not cross one."""
        return ()

    @abc.abstractmethod
    def schedule(self, model: Model) -> Schedule:
        """The dates. ``model`` is there for its static facts, such as its tenor dates."""

    @abc.abstractmethod
    def cashflows(self, observed: Any) -> Float[Array, "*payments"]:
        """The undiscounted amounts on one path, given ``observe`` with its values filled in."""

    def surrogate(self) -> "Product":
        """A continuous product that pays in much the same places, to fit a sampler to."""
        return self


class Exercisable(Product):
    """A product that ``Bermudan`` can exercise early. By default it is an option on the spots."""

    expiry: eqx.AbstractVar[float]

    def _exercise_dates(self, dates: tuple[float, ...]) -> tuple[float, ...]:
        """All the dates, given those that the user has listed."""
        if dates[-1] > self.expiry + 1e-6:
            raise ValueError(f"dates must end by the expiry, {self.expiry:g}; got {dates[-1]:g}")
        return dates if dates[-1] > self.expiry - 1e-6 else (*dates, self.expiry)

    def _on_exercise(self, model: Model, dates: np.ndarray) -> tuple[Any, Any]:
        """On those dates, the observables for ``cashflows``, and any more for the state."""
        self.schedule(model)  # for its checks
        return Spot(dates), None

    @abc.abstractmethod
    def _state(self, observed: Any, besides: Any) -> Float[Array, " state"]:
        """What the choice on one date depends on, with what matters most first."""


def schedule_field() -> Any:
    """Declare a static field that ``schedule`` reads and ``cashflows`` does not.

    Products that differ only in such fields and in their numbers are evaluated as one array.
    """
    return eqx.field(static=True, metadata={"schedule": True})
