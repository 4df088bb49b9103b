"""What most models of assets share: ``S(t) = F(t) exp(X(t))``.

``F`` is today's forward price, from the spot, the two curves and any discrete dividends. A model
supplies only ``X``, which starts at zero and makes ``exp(X)`` a martingale.
"""

import abc
import dataclasses
from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.arrays import numpy_for
from diffmc.core.curve import Curve, accumulated, knots_of
from diffmc.core.grid import TimeGrid, Times
from diffmc.core.stepping import Stepping, short_steps
from diffmc.models.dividends import Dividends
from diffmc.models.paths import scores
from diffmc.models.paths.driver import SpotModel
from diffmc.models.paths.forwards import Forwards
from diffmc.models.paths.motion import Motion
from diffmc.models.paths.needs import Needs


class AssetModel(SpotModel):
    spot: eqx.AbstractVar[Array]
    dividend: eqx.AbstractVar[Array | Curve]
    discrete_dividends: eqx.AbstractVar[Dividends | None]

    @abc.abstractmethod
    def _log_motion(self, needs: Needs, stepping: Stepping, grid: TimeGrid) -> Motion:
        """That of ``X``. One with a ``start`` is of the spot itself, and has its own forwards."""

    def _motion(self, needs: Needs, stepping: Stepping, grid: TimeGrid) -> Motion:
        motion = self._with_interest(self._log_motion(needs, stepping, grid), grid, earns=True)
        if motion.start is not None:
            return motion
        motion = motion._replace(
            forwards=Forwards(self.spot, self._curve, self.dividend, self.assets)
        )
        if stepping.derivatives == "score":
            motion = scores.frozen(motion, grid, *self._unseen_ranges(needs, grid))
        paid = self.discrete_dividends
        return motion if paid is None else paid._taken_from(motion, grid)

    @property
    def assets(self) -> int | None:
        return np.shape(self.spot)[0] if np.ndim(self.spot) else None

    @property
    def _spot_today(self) -> Array | None:
        return self.spot

    @property
    def _drops(self) -> bool:
        return self.discrete_dividends is not None

    def _drops_on(self, dates: Sequence[float]) -> Array | None:
        paid = self.discrete_dividends
        return None if paid is None else paid._missed_on(dates, np.shape(self.spot))

    def _underlying_value(self, date: float, scheme: str) -> Array:
        if scheme not in self._martingale_schemes or self._drops:
            return super()._underlying_value(date, scheme)
        return (self.spot * jnp.exp(-accumulated(self.dividend, date))).sum()

    def _carry(self, dates: Times) -> tuple[Array, Array, Array] | None:
        return None if self._has_random_rate else self._forward_carry(dates)

    def _forward_carry(self, dates: Times) -> tuple[Array, Array, Array]:
        """As ``_carry``, but of today's forward prices, which a random rate leaves as they are."""
        assets = np.shape(self.spot)

        def log_growth(times: Times) -> Array:
            column = times.reshape(-1, *[1] * len(assets))
            total = accumulated(self._curve, column) - accumulated(self.dividend, column)
            return jnp.broadcast_to(total, (len(times), *assets))

        grown, interest, paid = (
            log_growth(dates),
            accumulated(self._curve, dates),
            self.discrete_dividends,
        )
        if paid is None or paid.times is None:
            return grown, jnp.zeros_like(grown), interest
        kept, cash = paid._up_to(dates, log_growth, assets)
        return grown + kept, cash, interest

    def _step_dates(self, needs: Needs, *knots: Times) -> Times:
        """The requests' dates and the ex-dividend dates.

        A bridge is exact only where the drift is constant, so it adds the curves' own times.
        """
        paid = getattr(self.discrete_dividends, "times", None)
        curves = map(knots_of, (self._curve, self.dividend) if needs.between else ())
        return needs.with_knots(() if paid is None else paid, *curves, *knots)

    def _unseen_ranges(self, needs: Needs, grid: TimeGrid) -> tuple[Times, Times]:
        """The positions in the grid from and to which the spot moves unseen. Some may coincide."""
        if needs.between:
            return np.arange(grid.steps), np.arange(1, grid.steps + 1)
        ends = grid._distinct(grid.index(self._step_dates(needs)))
        return numpy_for(ends).append(0, ends)[:-1], ends


def local_steps(dates: np.ndarray) -> np.ndarray:
    """The default for a vol that depends on the spot, in place of ``short_steps``."""
    return np.minimum(1 / 64, dates / 32)


def graded_grid(
    stepping: Stepping, dates: np.ndarray, default: Callable[[np.ndarray], np.ndarray] = short_steps
) -> TimeGrid:
    """Short steps, of which the first are shorter still and grow by at most half at a time.

    A barrier close to the spot is decided in the first moments, so a bridge's error matters most
    there. Later the paths are spread out, and its errors at different distances mostly cancel.
    """
    if stepping.max_step == np.inf:  # only the dates that it must hold are wanted
        return stepping.grid(dates)
    grid = stepping._replace(parts=1).grid(dates, default)
    offset = np.diff(grid.times).max(initial=1e-9) / 16
    logs = np.log(grid.times + offset)
    spaced = TimeGrid.through(logs - logs[0], np.log(1.5)).times
    inner = offset * np.expm1(spaced[~np.isin(spaced, logs - logs[0])])
    return dataclasses.replace(grid, times=np.append(grid.times, inner))._cut(stepping.parts)
