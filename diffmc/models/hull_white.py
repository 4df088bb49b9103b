"""The model of Hull and White (1990), with one factor or several.

    r(t) = φ(t) + Σ x_i(t),    dx_i = −a_i x_i dt + σ_i(t) dW_i,    x_i(0) = 0,

where ``φ`` fits today's curve ``P``. The factors and ``y = ∫ Σ x_i dt`` are jointly normal, so the
steps are exact. The numeraire is the bank account. With ``B_i = (1 − exp(−a_i (T − t))) / a_i``,

    deflator(t) = P(t) exp(−y − Var y / 2),
    bond(t, T) = P(T) / P(t) exp(−B·x − B·Cov(x, y) − B·Cov(x) B / 2).

With a second curve, 1 + a period's interest is a known multiple of 1 / its bond (Henrard, 2010).
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.arrays import after_steps, broadcasting, numpy_for, take_rows
from diffmc.core.checked import PLAUSIBLE_RATE, Rule, number, static
from diffmc.core.curve import Curve, accumulated, as_rate, knots_of
from diffmc.core.grid import PaddedGrid, TimeGrid, Times
from diffmc.core.inputs import Numbers, as_array, as_duration
from diffmc.core.labels import Axis, following, leading, square, square_following
from diffmc.core.limits import MAX_RATE_FACTORS, check_count, check_path_size
from diffmc.core.model import Normals, Plannable, Simulation
from diffmc.core.observables import Annuity, Bond, Deflator, Forward, Observable
from diffmc.core.padding import rounded_up
from diffmc.core.piecewise import Piecewise, as_parameter, values_at
from diffmc.core.rate_observables import Compounded, FixedLeg, Fixing, FloatingLeg, Swaps
from diffmc.core.special import fast_exp
from diffmc.core.stepping import Stepping
from diffmc.models.correlation import correlation_rules, is_singular
from diffmc.models.curves.gaussian import Steps, durations, inner
from diffmc.models.curves.netting import Netted

_PLAUSIBLE_VOL = 0.15  # it is a normal vol, so this is 1,500 basis points

# From the coefficients and the normals to the observations, and the excess interest.
Process = Callable[[Any, Normals], tuple[list[Array], Array, list[Array]]]


class HullWhite(Plannable):
    """A normal short rate that reverts to a level which fits today's curve.

    Args:
        rate: The discount curve, which is also the overnight rate's: a number or a ``Curve``.
        reversion: Its speed, which may be zero or negative. A vector gives a factor for each entry.
        vol: A normal vol, so that 100 basis points is 0.01: a number, one for each factor, or a
            ``Piecewise`` of either.
        accrual: The floating period in years, for products that state none.
        correlation: Between the factors: one number for every pair, or a matrix. By default none.
        forecast: The floating rate's own curve, if it is not ``rate``. The spread is not random.

    There is no tenor grid: periods run from each product's own start. Steps are exact, and go from
    one date to the next.
    """

    rate: Array | Curve = number(plausible=PLAUSIBLE_RATE)
    reversion: Array = number(ranks=(0, 1))
    vol: Array | Piecewise = number(ranks=(0, 1), at_least=0, plausible=_PLAUSIBLE_VOL)
    accrual: float = static()
    correlation: Array | None = number(ranks=(0, 2))
    forecast: Array | Curve | None = number(plausible=PLAUSIBLE_RATE)

    observables = (
        Deflator,
        Forward,
        Bond,
        Annuity,
        Fixing,
        Compounded,
        FixedLeg,
        FloatingLeg,
        Swaps,
    )
    schemes = ("exact",)
    _martingale_schemes = ("exact",)
    _is_smooth = True

    def __init__(
        self,
        rate: Numbers | Curve,
        reversion: Numbers,
        vol: Numbers | Piecewise,
        accrual: float = 0.25,
        *,
        correlation: Numbers | None = None,
        forecast: Numbers | Curve | None = None,
    ) -> None:
        correlation, correlated = square("correlation", correlation)
        factors = leading(Axis.of("reversion", reversion), Axis.of("vol", vol), correlated)
        self.rate = as_rate("rate", rate)
        self.reversion = as_array("reversion", following(factors, "reversion", reversion))
        self.vol = as_parameter("vol", following(factors, "vol", vol))
        self.accrual = as_duration("accrual", accrual)
        correlation = square_following(factors, "correlation", correlation)
        self.correlation = None if correlation is None else as_array("correlation", correlation)
        self.forecast = None if forecast is None else as_rate("forecast", forecast)

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        shapes = self._factor_shapes
        if (0,) in shapes or len({*shapes} - {()}) > 1:
            raise ValueError(
                "reversion and vol must each be a single number, or one for each of the same "
                f"factors; got shapes {shapes[0]} and {shapes[1]}"
            )
        check_count("reversion and vol", self._size, "factors", MAX_RATE_FACTORS)
        yield from correlation_rules(self.correlation, self._size)

    @property
    def _factor_shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        vol = self.vol
        own = np.shape(vol.values)[1:] if isinstance(vol, Piecewise) else np.shape(vol)
        return np.shape(self.reversion), own

    @property
    def _size(self) -> int:
        """How many factors it has. A step takes twice as many normals."""
        return max((size for shape in self._factor_shapes for size in shape), default=1)

    @property
    def _knots(self) -> Times:
        """A grid must hold those of these times that are before its end."""
        return knots_of(self.vol)

    @property
    def _is_of_rates(self) -> bool:
        return True

    @property
    def _floating_period(self) -> float:
        return self.accrual

    @property
    def _rate_factors(self) -> int:
        return self._size

    @property
    def _reversions(self) -> Array:
        return jnp.broadcast_to(self.reversion, (self._size,))

    def _vols_at(self, times: Times) -> Array:
        """With a last axis over the factors."""
        vols = values_at(self.vol, times)
        vols = vols if self._factor_shapes[1] else vols[..., None]
        return jnp.broadcast_to(vols, (*jnp.shape(times), self._size))

    def _log_forecast(self, start: Times, end: Times) -> Array:
        """The logarithm of 1 + a floating period's interest, on today's curve."""
        curve = self.rate if self.forecast is None else self.forecast
        return accumulated(curve, end) - accumulated(curve, start)

    def _floating_flows(self, edges: Times) -> tuple[Times, Array]:
        """The dates and sizes of fixed amounts that are worth as much as a floating leg."""
        if self.forecast is None:
            ends = edges[..., np.array([0, -1])]
            return ends, jnp.broadcast_to(jnp.array([1.0, -1.0]), ends.shape)
        spread = jnp.diff(accumulated(self.forecast, edges) - accumulated(self.rate, edges))
        amounts = jnp.concatenate([jnp.expm1(spread), -jnp.ones_like(spread[..., :1])], -1)
        return edges, amounts.at[..., 0].add(1)

    def _underlying_value(self, date: float, scheme: str) -> Array:
        return jnp.exp(-accumulated(self.rate, date))

    @broadcasting
    def _log_variance(self, horizon: float) -> Array:
        """That of a deflator, at the highest vols and as if the factors moved as one."""
        vols = self.vol.values.max(0) if isinstance(self.vol, Piecewise) else self.vol
        spans = durations(self._reversions, horizon * np.arange(1, 9) / 8)
        return horizon * ((vols * spans).sum(1) ** 2).mean()

    def _dates_seen(self, requests: Sequence[Observable]) -> np.ndarray:
        """On the host, the dates on which the factors must be known."""
        for request in requests:
            if isinstance(request, Bond | Annuity):
                for early in request.maturity[~(request.maturity >= request.date - 1e-9)]:
                    raise ValueError(f"maturity = {early:g} is before the date on which it is seen")
            if isinstance(request, Forward):
                for early in request.start[~(request.start >= 0)]:
                    raise ValueError(f"a forward rate's start must be ≥ 0; got {early:g}")
        starts = [request.start for request in requests if isinstance(request, Compounded)]
        starts += [request.around for request in requests if isinstance(request, Swaps)]
        return np.concatenate([[], *(x.ravel() for x in [*map(_seen_on, requests), *starts])])

    def _grid(self, requests: Sequence[Observable], stepping: Stepping) -> TimeGrid:
        dates, knots = self._dates_seen(requests), np.asarray(self._knots, float)
        return stepping.grid(np.append(dates, knots[knots < dates.max(initial=0)]))

    def _located(self, requests: Sequence[Observable], grid: TimeGrid, steps: int) -> np.ndarray:
        """0, 1, 2, …, with room for the coupons of the longest ``Annuity``."""
        counts = [
            ((r.maturity - r.date) / self._period_of(r)).max(initial=0)
            for r in requests
            if isinstance(r, Annuity)
        ]
        count = int(np.ceil(max(counts, default=0) - 1e-9))
        check_path_size(count * sum(r.date.size for r in requests if isinstance(r, Annuity)))
        return np.arange(float(rounded_up(count)))

    def _period_of(self, leg: Annuity) -> Times:
        return numpy_for(leg.period).where(leg.period > 0, leg.period, self.accrual)

    def _flows(self, request: Any, coupons: Times) -> tuple[Times, Any]:
        """The dates and sizes of the amounts whose value it is, on a last axis."""
        if isinstance(request, FixedLeg):
            return request.payments, request.amounts
        if isinstance(request, FloatingLeg):
            return self._floating_flows(request.edges)
        date, maturity = request.date[..., None], request.maturity[..., None]
        if isinstance(request, Bond):
            return maturity, 1.0
        period = self._period_of(request)[..., None]  # counted back, so any short one comes first
        payments = jnp.maximum(maturity - period * coupons, date)
        return payments, jnp.minimum(payments - date, period)

    @broadcasting
    def _process(self, requests: Sequence[Observable], grid: TimeGrid) -> tuple[Any, Process]:
        """The coefficients, and a function from those and ``2 n`` normals a step.

        It gives the observations, then the excess interest ``I`` and the factors at each step's
        end. A deflator is today's discount times ``exp(−I)``. A padded grid's ``places`` must come
        from ``_located``, if an ``Annuity`` is asked for.
        """
        reversion, size = self._reversions, self._size
        vols = self._vols_at((grid.times[:-1] + grid.times[1:]) / 2)
        steps = Steps.of(reversion, vols, self.correlation, grid.dt)
        covariances = steps.covariances()
        coupons = grid.places if isinstance(grid, PaddedGrid) else self._located(requests, grid, 0)

        def log_bond(date: Times, maturity: Times) -> tuple[Array, Array]:
            """Its level and its fall with each factor, less today's curve."""
            own = take_rows(covariances, grid.index(date))
            spans = durations(reversion, maturity - date)
            pull = (
                own[..., size, :size] + (own[..., :size, :size] * spans[..., None, :]).sum(-1) / 2
            )
            return -(spans * pull).sum(-1), jnp.moveaxis(spans, -1, 0)

        def interest(start: Times, end: Times) -> Array:
            return accumulated(self.rate, end) - accumulated(self.rate, start)

        netted = {id(r): Netted.of(r, grid) for r in requests if isinstance(r, Swaps)}

        def known(request: Any) -> Any:
            """What an observation takes from today, and not from the path."""
            date = _seen_on(request)
            if isinstance(request, Swaps):
                return netted[id(request)].known(request, self.rate, self._log_forecast, log_bond)
            if isinstance(request, Deflator):
                return jnp.exp(-interest(grid.elapsed * (date != 0), date))
            if isinstance(request, Compounded):
                return interest(request.start, date)
            if isinstance(request, Forward | Fixing):
                start = request.start if isinstance(request, Forward) else date
                end = start + self.accrual if isinstance(request, Forward) else request.end
                (near, short), (far, long) = log_bond(date, start), log_bond(date, end)
                return self._log_forecast(start, end) + near - far, long - short
            (payments, amounts), date = self._flows(request, coupons), date[..., None]
            level, spans = log_bond(date, payments)
            return amounts * jnp.exp(level - interest(date, payments)), spans

        def run(coefficients: Any, z: Normals) -> tuple[list[Array], Array, list[Array]]:
            steps, convexity, levels = coefficients
            factors, integral = steps.walk(z)
            excess = integral + convexity

            def value(request: Any, level: Any) -> Array:
                if isinstance(request, Swaps):
                    return netted[id(request)].value(level, factors, excess)
                index = grid.index(_seen_on(request))
                if isinstance(request, Deflator):
                    return level * fast_exp(-after_steps(0, excess, index))
                if isinstance(request, Compounded):
                    before = after_steps(0, excess, grid.index(request.start))
                    earned = _expm1(level + (after_steps(0, excess, index) - before))
                    return earned * _frequency(request)
                x, (level, spans) = [after_steps(0, one, index) for one in factors], level
                if isinstance(request, Forward):
                    return _expm1(level + inner(spans, x)) / self.accrual
                if isinstance(request, Fixing):
                    return _expm1(level + inner(spans, x)) * _frequency(request)
                return (level * fast_exp(-inner(spans, [one[..., None, :] for one in x]))).sum(-2)

            return list(map(value, requests, levels)), excess, factors

        return (steps, covariances[1:, size, size] / 2, list(map(known, requests))), run

    def _simulation(
        self, requests: Sequence[Observable], stepping: Stepping, grid: TimeGrid
    ) -> Simulation:
        coefficients, run = self._process(requests, grid)
        return Simulation(
            grid,
            2 * self._size,
            coefficients,
            lambda coefficients, z: run(coefficients, z)[0],
            random=(coefficients[0].shocks != 0).any(),
            state=self._size + 1 + sum(map(_room, requests)) // max(grid.steps, 1),
            on_a_bound=jnp.asarray(is_singular(self.correlation, self._size)) & (grid.steps > 0),
            aged=True,
        )


def _seen_on(request: Observable) -> Times:
    """A rate keeps the value at which it fixed."""
    if isinstance(request, Forward):
        return numpy_for(request.date).minimum(request.date, request.start)
    return request.date


def _room(request: Observable) -> int:
    """The numbers that a path holds for it, if they are many."""
    return request.running.size + request.starts.size if isinstance(request, Swaps) else 0


def _expm1(x: Array) -> Array:
    """In float64 the digits that this loses do not matter, and it is much the faster."""
    return fast_exp(x) - 1 if x.dtype == np.float64 else jnp.expm1(x)


def _frequency(rate: Fixing | Compounded) -> Array:
    """One over its accrual, so that no path need divide."""
    return jnp.asarray(1 / rate.accrual)[..., None]
