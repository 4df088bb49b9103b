"""What most models of assets share: ``S(t) = F(t) exp(X(t))``.

``F`` is today's forward price, from the spot and the two curves. A model supplies only ``X``,
which starts at zero and makes ``exp(X)`` a martingale. The numeraire is the bank account.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from diffmc.core.arrays import prepend, take_rows
from diffmc.core.curve import Curve, accumulated, knots_of
from diffmc.core.grid import TimeGrid
from diffmc.core.model import Model, Normals, Simulation
from diffmc.core.observables import Deflator, LogSpot, Observable, Spot, Variance
from diffmc.core.stepping import Stepping
from diffmc.models import scores
from diffmc.models.dividends import Dividends
from diffmc.models.spans import merged
from diffmc.models.walk import WALK_OBSERVABLES, FineNormals, Needs, Walk

SPOT_OBSERVABLES = (Spot, LogSpot, Deflator, *WALK_OBSERVABLES)


class Moves(NamedTuple):
    """``X`` at the end of each step, and how it got there.

    ``loadings``, ``jumps`` and ``own`` are as in a ``Walk``. Several assets have no ``own``, and
    their moves must be normal with just those loadings.
    """

    x: Float[Array, "steps *assets paths"]
    loadings: Array
    own: tuple[Array, Array] | None = None
    jumps: Array | None = None
    variance: Float[Array, "steps+1 paths"] | None = None
    ratios: scores.Ratios | None = None


class AssetModel(Model):
    spot: eqx.AbstractVar[Array]
    rate: eqx.AbstractVar[Array | Curve]
    dividend: eqx.AbstractVar[Array | Curve]
    discrete_dividends: eqx.AbstractVar[Dividends | None]

    @property
    def assets(self) -> int | None:
        return np.shape(self.spot)[0] if np.ndim(self.spot) else None

    @property
    def _spot_today(self) -> Array | None:
        return self.spot if self.assets is None else None

    def _underlying_value(self, date: float, scheme: str) -> Array:
        if scheme not in self._martingale_schemes or self.discrete_dividends is not None:
            return super()._underlying_value(date, scheme)
        return (self.spot * jnp.exp(-accumulated(self.dividend, date))).sum()

    def _forward_prices(self, dates: np.ndarray) -> Array:
        """For one asset. They ignore the chance that it cannot pay a cash dividend."""

        def growth(times: Any) -> Array:
            return jnp.exp(accumulated(self.rate, times) - accumulated(self.dividend, times))

        paid = self.discrete_dividends
        if paid is None:
            return self.spot * growth(dates)
        kept = jnp.cumprod(jnp.broadcast_to(1 - paid.proportional, (len(paid.times),)))
        left = kept * (self.spot - jnp.cumsum(paid.cash / (kept * growth(paid.times))))
        return jnp.append(self.spot, left)[np.searchsorted(paid.times, dates + 1e-9)] * growth(
            dates
        )

    def _step_dates(self, needs: Needs, knots: Sequence[float] = ()) -> np.ndarray:
        """The requests' dates and the ex-dividend dates.

        A bridge is exact only where the drift is constant, so it adds the curves' own times.
        """
        paid = () if self.discrete_dividends is None else self.discrete_dividends.times
        curves = knots_of(self.rate) + knots_of(self.dividend) if needs.between else ()
        return needs.with_knots([*paid, *curves, *knots])

    def _since_now(self, rate: Array | Curve, dates: np.ndarray, grid: TimeGrid) -> Array:
        """A rate's integral up to each date, with a last axis if there are several assets."""
        dates = dates if self.assets is None else dates[..., None]
        return since_now(rate, dates, grid)

    def _log_growth(self, dates: np.ndarray, grid: TimeGrid) -> Array:
        """``log F(t) − log S(0)``."""
        return self._since_now(self.rate, dates, grid) - self._since_now(self.dividend, dates, grid)


def since_now(rate: Array | Curve, dates: np.ndarray, grid: TimeGrid) -> Array:
    total = accumulated(rate, dates)
    return total - accumulated(rate, grid.elapsed * (dates != 0)) if grid.elapsed else total


def on_the_clock(rate: Array | Curve, grid: TimeGrid, assets: int | None = None) -> Array:
    """A rate's integral from the grid's start to each of its times."""
    total = accumulated(rate, grid.clock if assets is None else grid.clock[:, None])
    return total - total[0]


def observed_steps(model: AssetModel, needs: Needs, grid: TimeGrid) -> np.ndarray:
    """The positions in the grid, after today, on which the spot matters."""
    if needs.between:
        return np.arange(1, grid.steps + 1)
    return np.unique(grid.index(model._step_dates(needs)))[1:]


def simulation(
    model: AssetModel,
    requests: Sequence[Observable],
    stepping: Stepping,
    grid: TimeGrid,
    factors: int,
    own_coefficients: Any,
    move: Callable[[Any, Normals], Moves],
    **facts: Any,
) -> Simulation:
    """``move`` gets the first ``factors`` normals of each step. ``facts`` go to the simulation."""
    needs, scored, dividends = Needs.of(requests), stepping.derivatives == "score", None
    if model.discrete_dividends is not None:
        dividends = model.discrete_dividends._on(grid, np.shape(model.spot))
    seen = observed_steps(model, needs, grid)

    def level(request: Observable) -> Array | None:
        """The part of an observation that does not depend on the path."""
        if isinstance(request, Deflator):
            return jnp.exp(-since_now(model.rate, request.date, grid))
        if isinstance(request, LogSpot):
            return jnp.log(model.spot) + model._log_growth(request.date, grid)
        if isinstance(request, Spot):
            return model.spot * jnp.exp(model._log_growth(request.date, grid))
        return None

    def run(coefficients: Any, z: Normals, fine: FineNormals | None = None) -> list[Any]:
        levels, (trend, interest), paid, own = coefficients
        moves = move(own, z[:, :factors] if needs.spare else z)
        if scored:
            moves = _held(moves, trend, z, seen)
        if paid is not None:
            drops = paid.drops(trend[1:] + moves.x)
            jumps = jnp.diff(drops, axis=0, prepend=0) + (0 if moves.jumps is None else moves.jumps)
            moves = moves._replace(x=moves.x + drops, jumps=jumps, own=None)
        walk = None
        if needs.walk:
            values, centre = trend + prepend(0, moves.x), None
            if values.ndim > 2 and paid is None:
                centre = values[1:] - (moves.loadings * z[:, None, :factors]).sum(2)
            walk = Walk(values, moves.loadings, interest, True, moves.jumps, centre, moves.own)

        def value(request: Observable, level: Array) -> Any:
            if walk is not None and isinstance(request, WALK_OBSERVABLES):
                return walk.show(request, grid, z, fine)
            return _on_date(request, level, moves, grid)

        return [value(request, level) for request, level in zip(requests, levels, strict=True)]

    trend = None
    if needs.walk or scored or dividends is not None:
        growth = [on_the_clock(x, grid, model.assets) for x in (model.rate, model.dividend)]
        trend = jnp.log(model.spot) + growth[0] - growth[1]
    interest = on_the_clock(model.rate, grid) if needs.walk else None
    coefficients = [level(r) for r in requests], (trend, interest), dividends, own_coefficients
    return Simulation(
        grid, factors + needs.spare, coefficients, run, interpolated=run, aged=True, **facts
    )


def _held(moves: Moves, trend: Array, z: Normals, seen: np.ndarray) -> Moves:
    """The same moves with the spots frozen, and the likelihood ratios that make up for it.

    One asset's density is taken from one observed date to the next, however many steps that is.
    """
    if not len(seen):
        return moves
    x = lax.stop_gradient(moves.x) + (lax.stop_gradient(trend[1:]) - trend[1:])
    lag = prepend(0, x - moves.x)  # zero, but it moves with the parameters
    if moves.own is None:
        shocks = (moves.loadings * z[:, None, : moves.loadings.shape[2]]).sum(2)
        ratios = scores.multinormal_ratios(shocks + jnp.diff(lag, axis=0), moves.loadings)
    else:
        before = np.append(0, seen[:-1])
        deviation, normal = merged(*moves.own, before, seen)
        residual = deviation * normal + take_rows(lag, seen) - take_rows(lag, before)
        ratios = scores.spread_over_steps(scores.normal_ratios(residual, deviation), seen, len(x))
    return moves._replace(x=x, ratios=ratios if moves.ratios is None else ratios * moves.ratios)


def _on_date(request: Observable, level: Array, moves: Moves, grid: TimeGrid) -> Array:
    index = grid.index(request.date)
    if isinstance(request, Variance):
        assert moves.variance is not None
        return take_rows(moves.variance, index)
    if isinstance(request, Deflator):
        if moves.ratios is not None and grid.steps:
            level = level * scores.weights(moves.ratios, grid, request.date)
        return spoiled(level, moves.x) if grid.steps else level
    x = take_rows(moves.x, index - 1) if index.all() else take_rows(prepend(0, moves.x), index)
    return level + x if isinstance(request, LogSpot) else level * jnp.exp(x)


def spoiled(deflator: Array, states: Float[Array, "steps *state paths"]) -> Array:
    """NaN on a failed path, which a comparison in a payoff would turn into an innocent zero."""
    failed = jnp.isnan(states[-1]).reshape(-1, states.shape[-1]).any(0)
    return deflator * jnp.where(failed, jnp.nan, 1)
