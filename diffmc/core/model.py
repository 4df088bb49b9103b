"""The model contract: normals in, observations out."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from diffmc.core.arrays import with_paths
from diffmc.core.checked import Checked
from diffmc.core.functions import floats
from diffmc.core.grid import Tenor, TimeGrid, Times
from diffmc.core.methods import is_users
from diffmc.core.observables import (
    Deflator,
    Interval,
    LogSpot,
    Observable,
    Spot,
    Variance,
    asset_of,
)
from diffmc.core.padding import rounded_up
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
    # Whether a parameter may move the vol in one region alone, which a path's end hardly shows.
    _has_local_parameters: ClassVar[bool] = False
    # Whether a path has no kink or jump in the normals, but for any in a user's function.
    _is_smooth: ClassVar[bool] = False
    # The values of `Stepping.edition` for which a path takes other normals than it does today.
    _former_editions: ClassVar[tuple[int, ...]] = ()

    @property
    def assets(self) -> int | None:
        """How many assets a spot holds, if it is a vector."""
        return None

    @property
    def _spot_today(self) -> Array | None:
        """With an entry for each asset, if there are several."""
        return None

    @property
    def _reads_dates(self) -> bool:
        """Whether its code may do NumPy on dates, which must then be constants."""
        return is_users(self)

    @property
    def _drops(self) -> bool:
        """Whether a spot falls on known dates, by amounts that are parameters."""
        return False

    @property
    def _drop_dates(self) -> Times:
        return ()

    def _drops_on(self, dates: Sequence[float]) -> Array | None:
        """For each asset, whether it does so on one of the dates, with no other just before."""
        return None

    def _carry(self, dates: Times) -> tuple[Array, Array, Array] | None:
        """``g``, ``c`` and the interest to each date, on which a spot's mean is ``eᵍ (S(0) − c)``.

        It ignores the chance that an asset cannot pay a dividend. None if the drift is not known.
        """
        return None

    @property
    def _constant_vol(self) -> Array | None:
        """That of one lognormal asset, if it has no other source of change."""
        return None

    def _user_coefficients(self) -> tuple[Callable[[Array, Array], Array], Array, Array] | None:
        """To search for jumps in: a function of the state and time, today's state, and its vol."""
        return None

    @property
    def tenor(self) -> Tenor | None:
        """The periods of a model whose rates are tied to a grid of dates; None for any other."""
        return None

    @property
    def _floating_period(self) -> float | None:
        """If it shows rates on any dates, with no ``tenor``: the period of its ``Forward``."""
        return None

    @property
    def _rate_factors(self) -> int | None:
        """If so many numbers fix its whole curve on a date."""
        return None

    @property
    def _is_of_rates(self) -> bool:
        """Whether rates are all that it shows, so that it has no spot."""
        return self.tenor is not None

    def _shows(self, request: Observable) -> bool:
        return isinstance(request, self.observables)

    def _hidden_state(self, dates: Times, asset: int | None) -> list[Observable]:
        """What else bears on the future of the spots, or of that one. Each is a number a date."""
        return [Variance(dates)] if Variance in self.observables else []

    def _is_exact(self, requests: Sequence[Observable], stepping: Stepping) -> bool:
        """Whether shorter steps would leave the law of the observations as it is."""
        return stepping.scheme == "exact" and not any(isinstance(r, Interval) for r in requests)

    @property
    def _weak_order(self) -> Array | float:
        """The power of the step's length in a price's bias."""
        return 1.0

    def _vol_tolerance(self, horizon: float) -> Array | float | None:
        """If the bias of its steps is to be judged in vol: the share by which vols may be off."""
        return None

    def _log_variance(self, horizon: float) -> Array | float:
        """Roughly, and erring high, the variance by then of a deflated asset's logarithm.

        A deflated bond is bounded, so for a model of rates there is none.
        """
        return 0.0 if self._is_of_rates else math.inf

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


class Plannable(Model):
    """A model that chooses its steps on the host, and takes them and all other dates as data."""

    # Whether nearly all of a path's cost is in a loop that stops at the last real step.
    _skips_padding: ClassVar[bool] = False

    @abc.abstractmethod
    def _grid(self, requests: Sequence[Observable], stepping: Stepping) -> TimeGrid:
        """In NumPy, from dates that are known."""

    @abc.abstractmethod
    def _simulation(
        self, requests: Sequence[Observable], stepping: Stepping, grid: TimeGrid
    ) -> Simulation:
        """The grid may be padded. Its dates, the requests' and the model's own may be traced."""

    def _padded_steps(
        self, grid: TimeGrid, requests: Sequence[Observable], least: int
    ) -> int | None:
        """How many steps to pad the grid to, with room for ``least``; None if it cannot be data."""
        coarsely = self._skips_padding and not any(isinstance(r, Interval) for r in requests)
        return rounded_up(max(grid.steps, least), coarsely=coarsely) if grid.steps else 0

    def _located(self, requests: Sequence[Observable], grid: TimeGrid, steps: int) -> Any:
        """Any more arrays that it makes of the dates, for the ``places`` of a padded grid."""
        return None

    def discretise(self, requests: Sequence[Observable], stepping: Stepping) -> Simulation:
        return self._simulation(requests, stepping, self._grid(requests, stepping))


def check_serves(model: Model, request: Observable, asker: str) -> None:
    if not model._shows(request):
        raise TypeError(
            f"{asker} needs {request._description}, which {type(model).__name__} does not simulate"
        )


def tenor_of(model: Model, asker: str) -> Tenor | None:
    """For a model that shows rates. It is None if they may be on any dates."""
    if (tenor := model.tenor) is None and model._floating_period is None:
        raise TypeError(
            f"{asker} needs a model of forward rates, such as LiborMarketModel or HullWhite; "
            f"got {type(model).__name__}"
        )
    return tenor


def check_one_asset(model: Model, asker: str) -> None:
    if model.assets is not None:
        raise TypeError(
            f"{asker} needs a model of one asset; got a {type(model).__name__} whose spot is a "
            f"vector of {model.assets}. Say which with asset=, or use Basket, Rainbow or Payoff"
        )


def shapes_of(observe: Any, model: Model) -> Any:
    """The shapes that one path's values on dates have, for a tree of observables."""

    def shown(request: Observable) -> Array:
        stacked = jax.tree.map(lambda x: x[None], request)
        requests = [stacked, Deflator([request.date.max()])]
        own = model.discretise(requests, Stepping(model.schemes[0]))
        z = jnp.zeros((own.grid.steps, own.factors, 1))
        return next(iter(own.run(with_paths(own.coefficients), z)))[0, ..., 0]

    def shape(request: Observable) -> jax.ShapeDtypeStruct:
        if not isinstance(request, Spot | LogSpot) or asset_of(request) is not None:
            return floats(*request.date.shape)
        if model.assets is None and is_users(model) and isinstance(request, model.observables):
            return floats(*jax.eval_shape(lambda: shown(request)).shape)  # it need not say
        return floats(*request.date.shape, *([] if model.assets is None else [model.assets]))

    return jax.tree.map(shape, observe, is_leaf=lambda node: isinstance(node, Observable))
