"""Local volatility: ``dS/S = (r(t) − q(t)) dt + σ(S, t) dW``, stepped in ``log S``.

Both schemes keep the forward exactly. A surface becomes a table for each step, once for a run. A
function is called on every path, and may grow without bound as the spot nears zero.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.arrays import nonzero, numpy_for
from diffmc.core.checked import PLAUSIBLE_RATE, Rule, number, static, subtree
from diffmc.core.curve import Curve, accumulated, as_rate
from diffmc.core.functions import Call, Setting, UserFunction, floats
from diffmc.core.grid import TimeGrid
from diffmc.core.inputs import Numbers, as_array, check_type
from diffmc.core.model import Model
from diffmc.core.observables import Observable
from diffmc.core.stepping import Stepping
from diffmc.models.black_scholes import BlackScholes
from diffmc.models.dupire.arbitrage import arbitrage_rules
from diffmc.models.dupire.tables import POINTS, VolTable
from diffmc.models.equity import AssetModel, local_steps
from diffmc.models.paths import diffusions
from diffmc.models.paths.forwards import on_the_clock
from diffmc.models.paths.motion import Motion, Traits
from diffmc.models.paths.needs import Needs
from diffmc.models.paths.random_rate import (
    ShortRate,
    added_vol,
    as_rate_and_correlation,
    correlation_field,
)
from diffmc.models.surfaces import ImpliedSurface, Surface, middles

_WILD_VARIANCE, _WILD_GROWTH = 0.25, 1.6
_NEAR_ZERO = -16.0  # in log-moneyness
_ZERO = -1000.0  # a logarithm whose exponential is exactly 0


class _FunctionStep(NamedTuple):
    """What a step needs to follow a function down to a spot of zero.

    A lognormal step of huge variance would keep its mean in rare and enormous values. So beyond
    ``wild`` the variance grows only as an eighth root, which still takes the spot below
    ``floor`` in a few steps. There, if the vol is still wild, the spot is absorbed.
    """

    time: Array
    dt: Array
    floor: Array
    wild: Array

    @staticmethod
    def of(fn: UserFunction, times: Array, dt: Array, log_forwards: Array) -> "_FunctionStep":
        usual = jax.vmap(lambda *at: _call(fn, *at))(jnp.exp(log_forwards), times) ** 2 * dt
        # A long step at an ordinary vol is not wild.
        limits = log_forwards + _NEAR_ZERO, jnp.fmax(_WILD_VARIANCE, 4 * usual)
        return _FunctionStep(times, dt, *lax.stop_gradient(limits))

    def vol_and_pull(self, fn: UserFunction, x: Array) -> tuple[Array, Array]:
        """The vol, and the drift that holds an absorbed spot at zero."""
        vol = _call(fn, jnp.exp(jnp.maximum(x, self.floor)), self.time)
        wild = vol**2 * self.dt > self.wild
        excess = jnp.where(wild, vol**2 * self.dt - self.wild, 0)
        root = jnp.sqrt(jnp.sqrt(jnp.sqrt(1 + 8 / _WILD_GROWTH * excess)))  # faster than a power
        tamed = jnp.sqrt((self.wild + _WILD_GROWTH * (root - 1)) / self.dt)
        pull = jnp.where(wild & (x < self.floor), (_ZERO - x) / self.dt, 0)
        return jnp.where(wild, jnp.sign(vol) * tamed, vol), pull


class LocalVol(AssetModel):
    """An asset whose vol depends on its level and the time.

    Args:
        vol: What ``market.fit_surface`` returns, an ``ImpliedSurface`` of quotes to reprice, a
            ``VolGrid``, or a JAX function ``vol(spot, time)``. Greeks reach each quote or node, and
            the numbers of a function that is a pytree, such as a ``jax.tree_util.Partial``.

    ``scheme`` is ``"euler"`` or ``"milstein"``. The default is Milstein's for a surface, and
    Euler's for a function, which then may have kinks. The default step is at most 1/64 of a
    year, and at most 1/32 of the time from today to the next date.
    """

    spot: Array = number(above=0)
    vol: Surface | UserFunction = subtree()
    rate: ShortRate = number(plausible=PLAUSIBLE_RATE)
    rate_correlation: Array | None = correlation_field()
    dividend: Array | Curve = number(plausible=PLAUSIBLE_RATE)
    discrete_dividends: None = static()

    _has_local_parameters = True
    coupled_schemes = _martingale_schemes = ("milstein", "euler")

    def __init__(
        self,
        spot: Numbers,
        vol: Surface | Callable[[Array, Array], Any],
        rate: Numbers | ShortRate,
        dividend: Numbers | Curve = 0.0,
        *,
        rate_correlation: Numbers = 0.0,
    ) -> None:
        self.spot = as_array("spot", spot)
        if not callable(vol):
            check_type("vol", vol, Surface, "a surface, such as an ImpliedSurface, or a function")
        self.vol = vol if isinstance(vol, Surface) else UserFunction("vol", vol)
        self.rate, self.rate_correlation = as_rate_and_correlation(rate, rate_correlation)
        self.dividend = as_rate("dividend", dividend)
        self.discrete_dividends = None

    @property
    def schemes(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("milstein", "euler") if isinstance(self.vol, Surface) else ("euler", "milstein")

    def _calls(self, setting: Setting) -> dict[str, Call]:
        return {"vol": Call("vol", (floats(), floats()))}

    def _user_coefficients(self) -> tuple[Callable[[Array, Array], Array], Array, Array] | None:
        if isinstance(fn := self.vol, Surface):
            return None
        vol = _call(fn, self.spot, jnp.zeros(()))
        return (
            lambda x, time: _call(fn, jnp.exp(x[0]), time)[None],
            jnp.log(self.spot)[None],
            vol[None],
        )

    def _log_forward(self, times: np.ndarray) -> Array:
        return (
            jnp.log(self.spot) + accumulated(self._curve, times) - accumulated(self.dividend, times)
        )

    def _rules_with_rate(self) -> Iterator[Rule]:
        yield from super()._rules_with_rate()
        on_a_surface = isinstance(self.vol, Surface) and len(self.vol._knots)
        if self._has_random_rate and on_a_surface:
            yield self._repricing_rule(self.rate, self.vol)
        if isinstance(self.vol, ImpliedSurface):
            yield from arbitrage_rules(self.vol, self._log_forward)
        elif isinstance(self.vol, Surface):
            yield from self.vol._rules_under(self._log_forward)

    def _repricing_rule(self, rate: Any, surface: Any) -> Rule:
        """Dupire's formula takes the rate for known, and a random one adds to the implied vols."""
        usual = numpy_for(surface.vols).median(surface.vols)
        miss = abs(added_vol(rate, self._rate_correlations[0], usual, surface._knots[-1]))
        name = "the implied vol that the random rate adds at the surface's last expiry"
        advice = "over 0.002, so the model does not reprice the surface. Calibrate a VolGrid"
        return Rule(name, miss, ~(miss > 0.002), advice, advisory=True)

    def _log_variance(self, horizon: float) -> Array | float:
        if not isinstance(self.vol, Surface):
            return super()._log_variance(horizon)
        return self.vol._log_variance(horizon)

    def _vol_tolerance(self, horizon: float) -> Array | None:
        """A market's smile is held to 0.2 vol points. Its wings have more vol than its middle."""
        if not isinstance(self.vol, Surface):
            return None
        twin: Any = self._lognormal_twin(horizon, "euler")[0]
        return 0.0012 / jnp.maximum(twin.vol, 0.05)

    def _lognormal_twin(self, horizon: float, scheme: str) -> tuple[Model, Array]:
        clock: Any = jnp.maximum(horizon, 1e-6) * jnp.linspace(0, 1, 9)
        if isinstance(self.vol, Surface):
            deviation = self.vol._step_deviations(clock, self._log_forward)[-1]
            vol = deviation / jnp.sqrt(middles(clock)[-1])
        else:
            vol = abs(_call(self.vol, self.spot, clock[4]))
        return BlackScholes(self.spot, vol, self._curve, self.dividend), jnp.ones(1)

    def _steps(self, requests: Sequence[Observable], stepping: Stepping) -> TimeGrid:
        knots = self.vol._knots if isinstance(self.vol, Surface) else ()
        dates = self._step_dates(Needs.of(requests), knots)
        return stepping.grid(dates, local_steps)

    @property
    def _may_jump_in_time(self) -> bool:
        return not isinstance(self.vol, Surface)

    def _log_motion(self, needs: Needs, stepping: Stepping, grid: TimeGrid) -> Motion:
        surface = self.vol if isinstance(self.vol, Surface) else None
        carry = on_the_clock(self._curve, grid) - on_the_clock(self.dividend, grid)
        dt, times = jnp.asarray(grid.dt), middles(grid.clock)
        steps: VolTable | _FunctionStep
        if isinstance(self.vol, Surface):
            steps = self._table(self.vol, grid.clock, dt)
        else:
            steps = _FunctionStep.of(self.vol, jnp.asarray(times), dt, self._log_forward(times))

        def local(x: Array, _: Array, fn: UserFunction | None, own: Any) -> tuple[Array, Array]:
            growth, step = own
            vol, pull = (step.vol(x[0]), 0) if fn is None else step.vol_and_pull(fn, x[0])
            return growth + pull - vol**2 / 2, vol

        equation = diffusions.Equation(
            lambda *at: local(*at)[0][None],
            lambda *at: local(*at)[1][None, None],
            jnp.log(self.spot)[None],
            1,
            None if surface else self.vol,
            (jnp.diff(carry) / nonzero(dt), steps),
            asset=0,
            log=True,
        )
        motion = equation.motion(needs, stepping, grid, Traits(density=True))
        state = motion.traits.state + (POINTS // 8 if surface else 0)
        return motion._replace(traits=motion.traits._replace(state=state))

    def _step_vols(self, clock: Any, moneyness: Array) -> Array:
        """As a surface's, for a function too."""
        if isinstance(self.vol, Surface):
            return self.vol._step_vols(clock, moneyness, self._log_forward)
        times = middles(clock)
        spots = jnp.exp(moneyness + self._log_forward(times)[:, None])
        return abs(jax.vmap(jax.vmap(functools.partial(_call, self.vol), (0, None)))(spots, times))

    def _table(self, surface: Surface, clock: np.ndarray, dt: Array) -> VolTable:
        return VolTable.of(
            functools.partial(self._step_vols, clock),
            self._log_forward(middles(clock)),
            surface._step_deviations(clock, self._log_forward),
            dt,
        )


def _call(fn: UserFunction, spot: Array, time: Array) -> Array:
    vol = fn.real_result("vol", spot, time)
    if vol.size != 1:
        raise ValueError(f"vol must return one number; got shape {vol.shape}")
    return vol.reshape(())
