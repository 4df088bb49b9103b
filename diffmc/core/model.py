"""The model contract: normals in, observations out."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from diffmc.core.checked import Checked
from diffmc.core.grid import Tenor, TimeGrid
from diffmc.core.observables import Observable
from diffmc.core.stepping import Stepping

Normals = Float[Array, "steps factors paths"]


class Simulation(NamedTuple):
    """A model made discrete for a list of observables.

    Attributes:
        grid: The time steps.
        factors: The normals that a step uses.
        coefficients: A pytree of everything that depends on the parameters but not on the path.
            It is computed once for a run.
        run: ``run(coefficients, z)`` returns an array for each observable, shaped like its dates
            with a last axis over the paths. Each coefficient arrives with a last axis too, of
            length 1 or with a copy for each path; that is how the engine gets each path's gradient.
            ``run`` must take parameters from ``coefficients`` alone, never from a closure.
        random: False where the parameters leave no randomness, as with zero vol.
        state: The numbers that a path carries from step to step, which guides the chunk size.
        on_a_bound: True where a path is not differentiable in some parameter at its value.
        unstable: True where pathwise derivatives are heavy-tailed.
        rough: True where second derivatives among the model's ``rough_fields`` are.
        wide_bumps: True where a path jumps as the parameters change.
        density: Whether the steps have one, if the model heeds ``derivatives="score"``.
        aged: Whether the model heeds ``Stepping.ageing`` in all that depends on time.
        commutative: False where a scheme lacks Lévy areas that it would need for strong order 1.
        interpolated: Like ``run``, for a coarse path that also takes the fine path's normals.
    """

    grid: TimeGrid
    factors: int
    coefficients: Any
    run: Callable[[Any, Normals], Sequence[Any]]
    random: ArrayLike = True
    state: int = 1
    on_a_bound: ArrayLike = False
    unstable: ArrayLike = False
    rough: ArrayLike = False
    wide_bumps: ArrayLike = False
    density: ArrayLike = False
    aged: bool = False
    commutative: bool = True
    interpolated: Callable[[Any, Normals, Array], Sequence[Any]] | None = None


class Model(Checked):
    """Subclasses state what they can show and their schemes, and implement ``discretise``.

    Attributes:
        observables: The classes of observable that it can show.
        schemes: The names of its schemes, the default first.
    """

    observables: ClassVar[tuple[type[Observable], ...]]
    schemes: ClassVar[tuple[str, ...]]
    # Those whose normals are Brownian increments, best first, for `mlmc`. By default, all.
    coupled_schemes: ClassVar[tuple[str, ...] | None] = None
    _martingale_schemes: ClassVar[tuple[str, ...]] = ()
    rough_fields: ClassVar[tuple[str, ...]] = ()

    @property
    def assets(self) -> int | None:
        """How many assets a spot holds, if it is a vector."""
        return None

    @property
    def _spot_today(self) -> Array | None:
        """For a model of one asset."""
        return None

    def _user_coefficients(self) -> tuple[Callable[[Array, Array], Array], Array, Array] | None:
        """To search for jumps in: a function of the state and time, today's state, and its vol."""
        return None

    @property
    def tenor(self) -> Tenor | None:
        """The periods of a model of forward rates; None for any other."""
        return None

    def _underlying_value(self, date: float, scheme: str) -> Array:
        """Today's value of receiving the assets on ``date``, or for a rate model a unit of cash.

        For control variates, so it must be exact for the discretised model.
        """
        raise TypeError(
            f"Underlying needs a model whose scheme keeps it an exact martingale; "
            f"this {type(self).__name__} with {scheme!r} does not. Use Control with a price of "
            "your own"
        )

    def _lognormal_twin(self, horizon: float, scheme: str) -> tuple["Model", Array]:
        """A like ``BlackScholes`` model, and the unit loadings of its normal on these factors."""
        raise TypeError(f"Twin needs one asset with a known vol; got {type(self).__name__}")

    @abc.abstractmethod
    def discretise(self, requests: Sequence[Observable], stepping: Stepping) -> Simulation:
        """The simulation that yields ``requests``, on a grid that holds their dates exactly."""


def check_serves(model: Model, request: Observable, asker: str) -> None:
    if not isinstance(request, model.observables):
        raise TypeError(
            f"{asker} needs {request._description}, which {type(model).__name__} does not simulate"
        )


def tenor_of(model: Model, asker: str) -> Tenor:
    if model.tenor is None:
        raise TypeError(
            f"{asker} needs a model of forward rates, such as LiborMarketModel; "
            f"got {type(model).__name__}"
        )
    return model.tenor


def check_one_asset(model: Model, asker: str) -> None:
    if model.assets is not None:
        raise TypeError(
            f"{asker} needs a model of one asset; got a {type(model).__name__} whose spot is a "
            f"vector of {model.assets}. Use Basket, Rainbow or Payoff, or SDE's asset="
        )
