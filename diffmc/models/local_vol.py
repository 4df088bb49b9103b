"""Local volatility: ``dS/S = (r(t) − q(t)) dt + σ(S, t) dW``, stepped in ``log S``.

A surface is sampled once for a run, into a table for the middle of each step. Its points crowd
around the forward and thin out into the wings. A cubic B-spline through them is smooth enough for
Milstein's scheme and for second derivatives.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.checked import PLAUSIBLE_RATE, Rule, number, static, subtree
from diffmc.core.curve import Curve, accumulated, as_rate
from diffmc.core.functions import UserFunction
from diffmc.core.inputs import Numbers, as_array, check_type
from diffmc.core.model import Model, Simulation
from diffmc.core.observables import Observable
from diffmc.core.stepping import Stepping
from diffmc.models import diffusions, equity
from diffmc.models.black_scholes import BlackScholes
from diffmc.models.surfaces import ImpliedSurface, Surface
from diffmc.models.walk import Needs

_POINTS = 64
_WIDTH = 3.0  # half of the points are within 0.58 times this many deviations of the forward
_PLACES = (2 * np.arange(_POINTS) + 1) / _POINTS - 1


def _from_table(x: Array, table: Array, centre: Array, width: Array) -> Array:
    k = x - centre
    place = (k / jnp.sqrt(k * k + width * width) + 1) * (_POINTS / 2) + 0.5
    first = jnp.clip(jnp.floor(lax.stop_gradient(place)), 0, _POINTS)
    t = place - first
    a, b, c, d = (table[first.astype(np.int32) + i] for i in range(4))
    cubic = ((d - a + 3 * (b - c)) * t + 3 * (a + c) - 6 * b) * t + 3 * (c - a)
    return (cubic * t + a + 4 * b + c) / 6


class LocalVol(equity.AssetModel):
    """An asset whose vol depends on its level and the time.

    Args:
        vol: An ``ImpliedSurface`` of quotes to reprice, a ``VolGrid``, or a JAX function
            ``vol(spot, time)``. Greeks reach each quote or node, and the numbers of a function that
            is a pytree, such as a ``jax.tree_util.Partial``.

    ``scheme`` is ``"euler"`` or ``"milstein"``. The default is Milstein's for a surface, and
    Euler's for a function, which then may have kinks. The default step is at most 1/64 of a
    year, and at most 1/32 of the time from today to the next date.
    """

    spot: Array = number(above=0)
    vol: Surface | UserFunction = subtree()
    rate: Array | Curve = number(plausible=PLAUSIBLE_RATE)
    dividend: Array | Curve = number(plausible=PLAUSIBLE_RATE)
    discrete_dividends: None = static()

    observables = equity.SPOT_OBSERVABLES
    coupled_schemes = ("milstein", "euler")
    _martingale_schemes = ("euler",)

    def __init__(
        self,
        spot: Numbers,
        vol: Surface | Callable[[Array, Array], Any],
        rate: Numbers | Curve,
        dividend: Numbers | Curve = 0.0,
    ) -> None:
        self.spot = as_array("spot", spot)
        if not callable(vol):
            check_type("vol", vol, Surface, "an ImpliedSurface, a VolGrid or a function")
        self.vol = vol if isinstance(vol, Surface) else UserFunction("vol", vol)
        self.rate = as_rate("rate", rate)
        self.dividend = as_rate("dividend", dividend)
        self.discrete_dividends = None

    @property
    def schemes(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("milstein", "euler") if isinstance(self.vol, Surface) else ("euler", "milstein")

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
            jnp.log(self.spot) + accumulated(self.rate, times) - accumulated(self.dividend, times)
        )

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        if isinstance(self.vol, ImpliedSurface):
            yield from self.vol._arbitrage_rules(self._log_forward)

    def _lognormal_twin(self, horizon: float, scheme: str) -> tuple[Model, Array]:
        times = np.linspace(0, max(horizon, 1e-6), 9)[1:]
        if isinstance(self.vol, Surface):
            vol = self.vol._typical_deviations(times, self._log_forward)[-1] / np.sqrt(times[-1])
        else:
            vol = abs(_call(self.vol, self.spot, jnp.asarray(times[3])))
        return BlackScholes(self.spot, vol, self.rate, self.dividend), jnp.ones(1)

    def discretise(self, requests: Sequence[Observable], stepping: Stepping) -> Simulation:
        surface = self.vol if isinstance(self.vol, Surface) else None
        dates = self._step_dates(Needs.of(requests), surface._knots if surface else ())
        grid = stepping.grid(dates, lambda dates: np.minimum(1 / 64, dates / 32))
        grid = grid if surface else grid._aged_in_one_step()
        middles = (grid.clock[:-1] + grid.clock[1:]) / 2
        carry = equity.on_the_clock(self.rate, grid) - equity.on_the_clock(self.dividend, grid)
        growth, tables = jnp.diff(carry) / jnp.asarray(grid.dt), None
        if surface is not None:
            tables = self._tables(surface, np.maximum(middles, 1e-9))

        def vol(x: Array, _: Array, fn: UserFunction | None, own: Any) -> Array:
            return _from_table(x[0], *own[2]) if fn is None else _call(fn, jnp.exp(x[0]), own[1])

        equation = diffusions.Equation(
            lambda *at: (at[3][0] - vol(*at) ** 2 / 2)[None],
            lambda *at: vol(*at)[None, None],
            jnp.log(self.spot)[None],
            1,
            None if surface else self.vol,
            (growth, jnp.asarray(middles), tables),
            self.rate,
            asset=0,
            log=True,
        )
        simulation = diffusions.simulation(equation, requests, stepping, grid, density=True)
        return simulation._replace(state=simulation.state + (_POINTS // 8 if surface else 0))

    def _tables(self, surface: Surface, times: np.ndarray) -> tuple[Array, Array, Array]:
        """For each step: the B-spline's coefficients, and the centre and width of its points."""
        deviations = surface._typical_deviations(times, self._log_forward)
        widths = _WIDTH * jnp.maximum(deviations, 1e-4)
        moneyness = widths[:, None] * jnp.asarray(_PLACES / np.sqrt(1 - _PLACES**2))
        vols = surface._local_vols(times, moneyness, self._log_forward)
        return jnp.pad(vols, ((0, 0), (2, 2)), mode="edge"), self._log_forward(times), widths


def _call(fn: UserFunction, spot: Array, time: Array) -> Array:
    vol = fn.real_result("vol", spot, time)
    if vol.size != 1:
        raise ValueError(f"vol must return one number; got shape {vol.shape}")
    return vol.reshape(())
