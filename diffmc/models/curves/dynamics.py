"""What a model with a tenor grid states: how one rate moves in one step."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array
from jaxtyping import Float

from diffmc.core.grid import Tenor
from diffmc.models.curves.factors import Factors


class Move(NamedTuple):
    """The Brownian increments of a step. If they are scaled, their variances too."""

    shock: Any
    variance: Any


class Row(NamedTuple):
    """One rate during one step."""

    state: Float[Array, " paths"]
    vol: Factors  # zero once the rate has fixed
    constants: Any
    shared: Any  # the model's other parameters
    shock: Factors  # the Brownian increment
    time: Array
    dt: Any  # under scaled vols, each factor's increment has a variance of its own in its place

    @staticmethod
    def of(rate: Any, shared: Any, move: Move, clock: Any) -> "Row":
        """``rate`` is the first three fields, and ``clock`` the step's start and length."""
        dt = clock[1] if move.variance is None else move.variance
        return Row._make([*rate, shared, move.shock, clock[0], dt])


@dataclasses.dataclass(frozen=True)
class Dynamics:
    """How a rate moves.

    Attributes:
        constants: From the tenor to a pytree of arrays, with an entry for each rate.
        load: A rate's term in the running sum.
        change: Its move, given the sum up to and including it. It must be zero where the vol is.
        moved: The state after such a move, which may be in some function of the state.
        slope: The state's derivative in that function.
        corrected: Whether the sum takes the mean of each load at the step's two ends.
    """

    constants: Callable[[Tenor], Any]
    load: Callable[[Row], Factors]
    change: Callable[[Row, Factors], Array]
    moved: Callable[[Array, Array], Array] = operator.add
    slope: Callable[[Array], Any] = lambda state: 1
    corrected: bool = False
