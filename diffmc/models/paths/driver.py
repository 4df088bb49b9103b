"""From a model's motion to the observations. The numeraire is the bank account.

Where the spot is stated against its forward price, ``S(t) = F(t) exp(X(t))``, ``F`` is worked out
only on the dates that are seen. That keeps it out of the loop, and today's spot exact.
"""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from diffmc.core.arrays import after_steps, prepend, running_sum, take_rows
from diffmc.core.functions import UserFunction
from diffmc.core.grid import TimeGrid
from diffmc.core.laws import coordinate
from diffmc.core.model import Normals, Plannable, Simulation
from diffmc.core.observables import Deflator, Likelihood, LogSpot, Observable, Spot, Variance
from diffmc.core.stepping import Stepping
from diffmc.models.paths import scores
from diffmc.models.paths.forwards import on_the_clock, since_now
from diffmc.models.paths.motion import FineNormals, Motion, Path
from diffmc.models.paths.needs import BETWEEN_DATES, Needs
from diffmc.models.paths.walk import Walk


class SpotModel(Plannable):
    """A subclass chooses its ``_grid`` and states its ``_motion``, and gets all that is seen.

    Its ``rate`` is a number or a curve, or else a function, and then the path has the interest.
    """

    rate: eqx.AbstractVar[Any]

    observables: ClassVar[tuple[type[Observable], ...]] = (Spot, LogSpot, Deflator, *BETWEEN_DATES)

    @property
    def _may_jump_in_time(self) -> bool:
        """Whether its coefficients may jump at times that the grid does not hold."""
        return False

    @abc.abstractmethod
    def _motion(self, needs: Needs, stepping: Stepping, grid: TimeGrid) -> Motion: ...

    def _simulation(
        self, requests: Sequence[Observable], stepping: Stepping, grid: TimeGrid
    ) -> Simulation:
        needs = Needs.of(requests)
        grid = grid._aged_in_one_step() if self._may_jump_in_time else grid
        motion = self._motion(needs, stepping, grid)
        forwards, factors = motion.forwards, motion.factors
        known_rate = not isinstance(self.rate, UserFunction)

        def level(request: Observable) -> Array | None:
            """What an observation takes from today, and not from the path."""
            if isinstance(request, Deflator):
                return jnp.exp(-since_now(self.rate, request.date, grid)) if known_rate else None
            if isinstance(request, Variance):
                return motion.variance
            if forwards is None or not isinstance(request, Spot | LogSpot):
                return None
            growth = forwards.log_growth(request.date, grid)
            if isinstance(request, LogSpot):
                return jnp.log(forwards.spot) + growth
            return forwards.spot * jnp.exp(growth)

        def run(coefficients: PyTree, z: Normals, fine: FineNormals | None = None) -> list[Any]:
            levels, (start, trend, interest), own = coefficients
            # A bridge's own normal comes last in each step.
            used = z[:, :factors] if needs.spare else z
            path = motion.move(own, used, None if fine is None else fine[:, :, :factors])
            start = 0 if start is None else start
            if path.interest is not None:
                interest = prepend(0, running_sum(path.interest))
            walk = Walk.of(path, start, trend, interest, motion) if needs.walk else None

            def value(request: Observable, level: Array | None) -> Any:
                if walk is not None and isinstance(request, BETWEEN_DATES):
                    return walk.show(request, grid, z, fine)
                if isinstance(request, Likelihood):
                    ratios = path.ratios if grid.steps else None
                    return None if ratios is None else scores.weights(ratios, grid, request.date)
                index = grid.index(request.date)
                if isinstance(request, Deflator):
                    level = jnp.exp(-take_rows(interest, index)) if level is None else level
                    return _deflator(level, request, path, grid)
                if isinstance(request, Variance):
                    assert path.variance is not None
                    return after_steps(level, path.variance, index)
                return _spot(after_steps(start, path.x, index), level, request, motion.log)

            return list(map(value, requests, levels))

        trend = forwards.trend(grid) if needs.walk and forwards is not None else None
        interest = on_the_clock(self.rate, grid) if needs.walk and known_rate else None
        today = list(map(level, requests)), (motion.start, trend, interest)
        return Simulation(
            grid,
            factors + needs.spare,
            (*today, motion.coefficients),
            run,
            interpolated=run,
            aged=True,
            **motion.traits._asdict(),
        )


def _spot(x: Array, level: Array | None, request: Observable, log: bool) -> Array:
    if isinstance(request, LogSpot):
        x = x if log else jnp.where(x > 0, coordinate(x, log=True), jnp.nan)
        return x if level is None else level + x
    x = jnp.exp(x) if log else x
    return x if level is None else level * x


def _deflator(level: Array, request: Deflator, path: Path, grid: TimeGrid) -> Array:
    """NaN on a failed path, which a comparison in a payoff would turn into an innocent zero."""
    if not grid.steps:
        return level
    if path.ratios is not None:
        level = level * scores.weights(path.ratios, grid, request.date)
    last = take_rows(path.x if path.hidden is None else path.hidden, grid._count - 1)
    return level * jnp.where(jnp.isnan(last).reshape(-1, last.shape[-1]).any(0), jnp.nan, 1)
