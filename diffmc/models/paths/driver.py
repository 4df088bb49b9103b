"""From a model's motions to the observations. The numeraire is the bank account.

Where the spot is stated against its forward price, ``S(t) = F(t) exp(X(t))``, ``F`` is worked out
only on the dates that are seen. That keeps it out of the loop, and today's spot exact.
"""

import abc
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from diffmc.core.arrays import nonzero, prepend, running_sum, take_rows
from diffmc.core.checked import Rule
from diffmc.core.curve import Curve
from diffmc.core.functions import UserFunction
from diffmc.core.grid import TimeGrid, Times
from diffmc.core.inputs import as_array, check_type
from diffmc.core.limits import MAX_CORRELATED, check_count
from diffmc.core.model import Normals, Plannable, Simulation
from diffmc.core.modules import edited
from diffmc.core.observables import (
    Bond,
    Deflator,
    Hidden,
    Likelihood,
    LogSpot,
    Observable,
    OfAsset,
    Spot,
)
from diffmc.core.special import safe_sqrt
from diffmc.core.stepping import Stepping
from diffmc.models.correlation import as_matrix
from diffmc.models.dividends import Dividends
from diffmc.models.hull_white import HullWhite
from diffmc.models.paths import random_rate, scores
from diffmc.models.paths.forwards import on_the_clock, since_now
from diffmc.models.paths.legs import Legs
from diffmc.models.paths.motion import FineNormals, Motion, Path
from diffmc.models.paths.needs import BETWEEN_DATES, Needs
from diffmc.models.paths.views import Layout, Seen

_TURNED = 0.999  # the least cosine between a spot's loadings in two states


class SpotModel(Plannable):
    """A subclass chooses its ``_steps`` and states its ``_motion``, and gets all that is seen.

    One that is made of others states its ``_legs`` instead. Its ``rate`` is a number or a curve, or
    else it is random, and then the paths have the interest. To take a ``HullWhite`` it has a field
    ``rate_correlation``, and passes its motion through ``_with_interest``.
    """

    rate: eqx.AbstractVar[Any]

    observables: ClassVar[tuple[type[Observable], ...]] = (Spot, LogSpot, Deflator, *BETWEEN_DATES)

    @abc.abstractmethod
    def _steps(self, requests: Sequence[Observable], stepping: Stepping) -> TimeGrid:
        """As ``_grid``. A random rate's dates are already among the requests."""

    def _motion(self, needs: Needs, stepping: Stepping, grid: TimeGrid) -> Motion:
        raise NotImplementedError

    def _legs(self, needs: Needs, stepping: Stepping, grid: TimeGrid) -> Legs:
        return Legs([self._motion(needs, stepping, grid)])

    @property
    def _may_jump_in_time(self) -> bool:
        """Whether its coefficients may jump at times that the grid does not hold."""
        return False

    @property
    def _vol_knots(self) -> Times:
        """The times at which a vol changes, if its own steps need not hold them."""
        return ()

    @property
    def _spot_correlation(self) -> Array | None:
        """Between its assets."""
        return None

    @property
    def _share_beside_vol(self) -> Any:
        """The least share of the spot's variance that is independent of its vol. For rules."""
        return 1.0

    @property
    def _own_share(self) -> Any:
        """The same, that is independent of the rate too."""
        if not self._has_random_rate:
            return self._share_beside_vol
        taken = random_rate.explained(self._rate_correlations, self.rate).diagonal()
        return self._share_beside_vol - (taken if self.assets else taken[0])

    def _directions(self) -> Float[Array, "states factors"] | None:
        """If a user's code decides them: the spot's unit loadings, today and in other states."""
        return None

    @property
    def _has_random_rate(self) -> bool:
        return isinstance(self.rate, HullWhite)

    @property
    def _floating_period(self) -> float | None:
        return self.rate._floating_period if self._has_random_rate else None

    @property
    def _rate_factors(self) -> int:
        return self.rate._size if self._has_random_rate else 0

    def _shows(self, request: Observable) -> bool:
        if isinstance(request, Hidden):
            return any(x.entry == request.entry for x in self._hidden_requests((), request.asset))
        return super()._shows(request) or (self._has_random_rate and self.rate._shows(request))

    def _hidden_entries(self, asset: int | None) -> Sequence[int]:
        """Those of a path's ``hidden`` that may be more than its spots, or than that one."""
        return ()

    def _hidden_requests(self, dates: Times, asset: int | None) -> list[Hidden]:
        """For all that bears on the spots, or on that one, and that no other observable shows."""
        asset = None if self.assets is None else asset
        return [Hidden(dates, entry=entry, asset=asset) for entry in self._hidden_entries(asset)]

    @property
    def _drop_dates(self) -> np.ndarray:
        parts = jax.tree.leaves(self, is_leaf=lambda part: isinstance(part, Dividends))
        return np.unique([t for part in parts if isinstance(part, Dividends) for t in part.times])

    def _hidden_state(self, dates: Times, asset: int | None) -> list[Observable]:
        """A bond for each factor of a random rate, and last what products cannot see."""
        lives = 4.0 ** np.arange(self._rate_factors)
        bonds = [Bond(dates, dates + life) for life in lives]
        return [*self._vol_state(dates, asset), *bonds, *self._hidden_requests(dates, asset)]

    def _vol_state(self, dates: Times, asset: int | None) -> list[Observable]:
        return super()._hidden_state(dates, asset)

    @property
    def _curve(self) -> Array | Curve:
        """Today's."""
        if self.rate is None:
            raise TypeError(
                f"this {type(self).__name__} is one of an Assets, which holds the rate for all. "
                "Price that with asset=, or give this a rate by dataclasses.replace"
            )
        return self.rate.rate if self._has_random_rate else self.rate

    @property
    def _rate_correlations(self) -> Float[Array, "assets factors"]:
        if (given := getattr(self, "rate_correlation", None)) is None:
            raise TypeError(
                f"this {type(self).__name__} has no rate_correlation, so its rate cannot be random"
            )
        return random_rate.by_asset(given, self.assets, self.rate)

    def _with_rate(self, rate: Any, like: Any) -> Self:
        """Unchecked. Its ``rate_correlation`` suits ``like``, since ``rate`` may be None."""
        if not hasattr(self, "rate_correlation"):
            return edited(self, rate=rate)
        own = self.rate_correlation if isinstance(like, HullWhite) else None
        if own is None and isinstance(like, HullWhite):
            own = as_array("rate_correlation", 0.0)
        return edited(self, rate=rate, rate_correlation=own)

    def _with_interest(self, motion: Motion, grid: TimeGrid, *, earns: bool) -> Motion:
        if not self._has_random_rate:
            return motion
        return random_rate.discounted(motion, self.rate, self._rate_correlations, grid, earns=earns)

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        if self.rate is not None:  # otherwise the `Assets` that holds the rate asks for these
            yield from self._rules_with_rate()

    def _rules_with_rate(self) -> Iterator[Rule]:
        if self._has_random_rate:
            size = self.assets or 1
            check_count("a model with a random rate", size, "assets", MAX_CORRELATED)
            between = as_matrix(self._spot_correlation, size)
            free = between - np.eye(size) * (1 - self._share_beside_vol)
            yield from random_rate.possible(free, self._rate_correlations, self.rate)

    def _rules_to_join(self) -> Iterator[Rule]:
        """Those that it must obey inside another model."""
        if (directions := self._directions()) is not None:
            cosine = (directions * directions[0]).sum(1).min()
            allowed = (
                "1. Inside another model, the spot needs a Brownian motion of its own: its vol "
                "must not vanish today, change sign, or shift between the factors"
            )
            name = "the cosine between the spot's loadings today and in other states"
            yield Rule(name, cosine, cosine > _TURNED, allowed)

    def _grid(self, requests: Sequence[Observable], stepping: Stepping) -> TimeGrid:
        if not self._has_random_rate:
            return self._steps(requests, stepping)
        own = [request for request in requests if isinstance(request, OfAsset)]
        dates = self.rate._dates_seen([x for x in requests if not isinstance(x, OfAsset)])
        needs = Needs.of([*own, Spot(dates)])
        held = Spot(needs.with_knots(self.rate._knots, self._vol_knots))
        return self._steps([*own, held], stepping)

    def _located(self, requests: Sequence[Observable], grid: TimeGrid, steps: int) -> Any:
        return self.rate._located(requests, grid, steps) if self._has_random_rate else None

    def _simulation(
        self, requests: Sequence[Observable], stepping: Stepping, grid: TimeGrid
    ) -> Simulation:
        needs, rate = Needs.of(requests)._replace(steered=self._has_random_rate), self._curve
        known = not (self._has_random_rate or isinstance(rate, UserFunction))
        grid = grid._aged_in_one_step() if self._may_jump_in_time else grid
        legs = self._legs(needs, stepping, grid)
        assets = Layout(legs, self.assets)
        of_rates = [x for x in requests if not isinstance(x, OfAsset | Deflator | Likelihood)]
        process, run_rates = self.rate._process(of_rates, grid) if of_rates else (None, None)

        def level(request: Observable) -> PyTree:
            """What an observation takes from today, and not from the path."""
            if isinstance(request, OfAsset):
                return [view.level(request, grid) for view in assets.views(request)]
            if isinstance(request, Deflator) and known:
                return jnp.exp(-since_now(rate, request.date, grid))
            return None

        def run(coefficients: PyTree, z: Normals, fine: FineNormals | None = None) -> list[Any]:
            levels, starts, interest, own, mixing, process = coefficients
            normals = z[:, legs.factors - random_rate.factors_of(self.rate) : legs.factors]
            rates = iter(() if run_rates is None else run_rates(process, normals)[0])
            moved = legs.moved(own, mixing, z, fine)
            first = moved[0].path
            if first.interest is not None:
                interest = prepend(0, running_sum(first.interest))

            @functools.cache
            def seen(leg: int, column: int | None) -> Seen:
                return Seen(legs.motions[leg], moved[leg], *starts[leg]).column(column)

            def value(request: Observable, level: PyTree) -> Any:
                if isinstance(request, OfAsset):
                    shown = [
                        seen(view.leg, view.column).show(request, own, interest, grid)
                        for view, own in zip(assets.views(request), level, strict=True)
                    ]
                    return assets.joined(request, shown)
                if isinstance(request, Likelihood):
                    ratios = first.ratios if grid.steps else None
                    return None if ratios is None else scores.weights(ratios, grid, request.date)
                if not isinstance(request, Deflator):
                    return next(rates)
                if level is None:
                    level = jnp.exp(-take_rows(interest, grid.index(request.date)))
                return _deflator(level, request, [leg.path for leg in moved], grid)

            return list(map(value, requests, levels))

        def start(motion: Motion) -> tuple[Array | None, Array | None]:
            forwards = motion.forwards if needs.walk else None
            return motion.start, None if forwards is None else forwards.trend(grid)

        coefficients = (
            list(map(level, requests)),
            list(map(start, legs.motions)),
            on_the_clock(rate, grid) if needs.walk and known else None,
            [motion.coefficients for motion in legs.motions],
            legs.mixing(stepping.derivatives != "path"),
            process,
        )
        factors = legs.factors + needs.spare * assets.bridges
        traits = legs.traits._asdict()
        return Simulation(grid, factors, coefficients, run, interpolated=run, aged=True, **traits)


def check_joins(name: str, model: Any) -> None:
    """Whether it can go inside another model."""
    check_type(name, model, SpotModel, "a built-in model of assets, an SDE or a SteppedModel")


def directions(model: SpotModel, loadings: Callable[[Array, Array], Array], start: Array) -> Array:
    """For ``_directions``, from the spot's loadings as a function of the state and the time."""
    if model.assets is not None:
        raise TypeError(
            f"a {type(model).__name__} of {model.assets} assets cannot go inside another model; "
            "put the adjustment in its own drift"
        )
    signs = np.where(np.arange(8)[:, None] >> np.arange(len(start)) % 3 & 1, 1, -1)
    states = start * np.vstack([np.ones(len(start)), 1.3**signs])
    found = jax.vmap(loadings)(states, jnp.asarray(np.append(0, np.geomspace(0.05, 10, 8))))
    units = found / nonzero(safe_sqrt((found**2).sum(1, keepdims=True)))
    return jnp.where((found == 0).all(1, keepdims=True), units[0], units)


def _deflator(level: Array, request: Observable, paths: list[Path], grid: TimeGrid) -> Array:
    """NaN on a failed path, which a comparison in a payoff would turn into an innocent zero."""
    if not grid.steps:
        return level
    if paths[0].ratios is not None:
        level = level * scores.weights(paths[0].ratios, grid, request.date)
    for path in paths:
        last = take_rows(path.x if path.hidden is None else path.hidden, grid._count - 1)
        level *= jnp.where(jnp.isnan(last).reshape(-1, last.shape[-1]).any(0), jnp.nan, 1)
    return level
