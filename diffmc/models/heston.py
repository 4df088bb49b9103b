"""Heston (1993).

    dS/S = (r(t) − q(t)) dt + √v (ρ dW₁ + √(1 − ρ²) dW₂)
    dv   = κ (θ − v) dt + ε √v dW₁

The schemes are in ``heston_steps``. A step uses two normals: the variance's, then the spot's own.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.arrays import prepend, recomputed
from diffmc.core.checked import PLAUSIBLE_RATE, number
from diffmc.core.curve import Curve, as_rate
from diffmc.core.grid import TimeGrid
from diffmc.core.inputs import Numbers, as_array
from diffmc.core.model import Model, Normals, Simulation
from diffmc.core.observables import Observable, Variance
from diffmc.core.special import safe_sqrt
from diffmc.models import equity
from diffmc.models.black_scholes import BlackScholes
from diffmc.models.heston_steps import Euler, QuadraticExponential

_PLAUSIBLE_VARIANCE = 3.0
_SCHEMES = {"qe": QuadraticExponential, "euler": Euler}


class Heston(equity.AssetModel):
    """Stochastic variance. ``v0`` and ``theta`` are variances: 0.04 is a vol of 20%.

    ``scheme`` is ``"qe"`` (the default) or ``"euler"``. The default step is at most 1/32 of a
    year, and at most an eighth of the time from today to the next product date.
    """

    spot: Array = number(above=0)
    v0: Array = number(at_least=0, plausible=_PLAUSIBLE_VARIANCE)
    kappa: Array = number(at_least=0)
    theta: Array = number(at_least=0, plausible=_PLAUSIBLE_VARIANCE)
    vol_of_vol: Array = number(at_least=0, plausible=10)
    rho: Array = number(at_least=-1, at_most=1)
    rate: Array | Curve = number(plausible=PLAUSIBLE_RATE)
    dividend: Array | Curve = number(plausible=PLAUSIBLE_RATE)

    observables = (*equity.SPOT_OBSERVABLES, Variance)
    schemes = tuple(_SCHEMES)

    def __init__(
        self,
        spot: Numbers,
        v0: Numbers,
        kappa: Numbers,
        theta: Numbers,
        vol_of_vol: Numbers,
        rho: Numbers,
        rate: Numbers | Curve,
        dividend: Numbers | Curve = 0.0,
    ) -> None:
        self.spot = as_array("spot", spot)
        self.v0 = as_array("v0", v0)
        self.kappa = as_array("kappa", kappa)
        self.theta = as_array("theta", theta)
        self.vol_of_vol = as_array("vol_of_vol", vol_of_vol)
        self.rho = as_array("rho", rho)
        self.rate = as_rate("rate", rate)
        self.dividend = as_rate("dividend", dividend)

    def lognormal_twin(self, horizon: float) -> tuple[Model, Array]:
        reversion = jnp.maximum(self.kappa * horizon, 1e-6)
        variance = self.theta - (self.v0 - self.theta) * jnp.expm1(-reversion) / reversion
        vol, loadings = safe_sqrt(variance), jnp.stack([self.rho, safe_sqrt(1 - self.rho**2)])
        return BlackScholes(self.spot, vol, self.rate, self.dividend), loadings

    def discretise(
        self, requests: Sequence[Observable], max_step: float | None, scheme: str
    ) -> Simulation:
        dates = TimeGrid.through(equity.random_dates(requests)).times
        grid = TimeGrid.through(
            dates, np.minimum(1 / 32, dates[1:] / 8) if max_step is None else max_step
        )

        def run(coefficients: Any, z: Normals) -> list[Array]:
            levels, v0, steps = coefficients

            @recomputed
            def advance(state: tuple[Array, Array], inputs: Any) -> Any:
                step, normals = inputs
                v, change = step(state[0], *normals)
                return ((v, state[1] + change),) * 2

            start = jnp.broadcast_to(v0, z.shape[-1:])
            # Split here: slicing inside the loop stops JAX 0.10 from vectorising the step.
            inputs = steps, (z[:, 0], z[:, 1])
            _, (v, x) = lax.scan(advance, (start, jnp.zeros_like(start)), inputs)
            return equity.observe(requests, levels, grid, x, prepend(start, jnp.maximum(v, 0)))

        steps = jax.vmap(_SCHEMES[scheme].over, in_axes=(0, None, None, None, None))(  # type: ignore[attr-defined]
            jnp.asarray(grid.dt), self.kappa, self.theta, self.vol_of_vol, self.rho
        )
        levels = equity.known_levels(requests, self.spot, self.rate, self.dividend)
        random = (self.v0 != 0) | (self.kappa * self.theta != 0)
        on_a_bound = random & ((abs(self.rho) == 1) | (self.v0 == 0)) & (grid.steps > 0)
        return Simulation(grid, 2, (levels, self.v0, steps), run, random, 2, on_a_bound)
