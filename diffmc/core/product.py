"""The product contract: observations in, dated cash flows out."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from diffmc.core.checked import Checked
from diffmc.core.model import Model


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

    @abc.abstractmethod
    def schedule(self, model: Model) -> Schedule:
        """The dates. ``model`` is there for its static facts, such as its tenor dates."""

    @abc.abstractmethod
    def cashflows(self, observed: Any) -> Float[Array, "*payments"]:
        """The undiscounted amounts on one path, given ``observe`` with its values filled in."""

    def surrogate(self) -> "Product":
        """A continuous product that pays in much the same places, to fit a sampler to."""
        return self


def schedule_field() -> Any:
    """Declare a static field that ``schedule`` reads and ``cashflows`` does not.

    Products that differ only in such fields and in their numbers are evaluated as one array.
    """
    return eqx.field(static=True, metadata={"schedule": True})
