"""Heston (1993).

    dS/S = (r(t) − q(t)) dt + √v (ρ dW₁ + √(1 − ρ²) dW₂)
    dv   = κ (θ − v) dt + ε √v dW₁

The schemes are in ``heston_steps``. Each of ``κ, θ, ε, ρ`` may change at given times, which the
steps then hold. A step uses two normals: the variance's, then the spot's own.

As the log spot moves by one, the variance moves by ``ρ ε`` on average. The QE scheme's bridges
allow for that.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from diffmc.core.checked import PLAUSIBLE_RATE, PLAUSIBLE_VARIANCE, number, subtree
from diffmc.core.curve import Curve, as_rate, knots_of
from diffmc.core.grid import TimeGrid, Times
from diffmc.core.inputs import Numbers, as_array
from diffmc.core.loops import scan_steps
from diffmc.core.model import Model, Normals
from diffmc.core.observables import Likelihood, Observable, Variance
from diffmc.core.piecewise import Piecewise, as_parameter, changing_values, mean_value, step_values
from diffmc.core.special import safe_sqrt
from diffmc.core.stepping import Stepping, short_steps
from diffmc.models.black_scholes import BlackScholes
from diffmc.models.dividends import Dividends, as_dividends
from diffmc.models.equity import AssetModel, graded_grid
from diffmc.models.heston_steps import (
    SCORED_PSI,
    Euler,
    Milstein,
    QuadraticExponential,
    by_step_and_shared,
    psi_at_zero,
)
from diffmc.models.paths.motion import Brownian, FineNormals, Motion, Path, Traits
from diffmc.models.paths.needs import Needs
from diffmc.models.paths.random_rate import ShortRate, as_rate_and_correlation, correlation_field

_TINY_VARIANCE = 1e-12
_ABSORBING_PSI = 5000  # beyond it, too few paths leave zero to show what a push from there does
_SCHEMES: dict[str, Any] = {"qe": QuadraticExponential, "euler": Euler, "milstein": Milstein}


def unevenness(v0: Array, variance: Array, deviation: Array, grid: TimeGrid) -> Array:
    """Two thirds of what the trapezoid on ``√v`` shows, since QE's atom at zero exaggerates it.

    Against the exact mean of ``√v``, that leaves from a half to a seventh of the bias.
    """
    vols = safe_sqrt(jnp.concatenate([v0[None], variance]))
    return 2 / 3 * (deviation - (vols[:-1] + vols[1:]) * jnp.sqrt(grid.dt / 4)[:, None])


class StochasticVariance(AssetModel):
    """What Heston's and Bates's models share."""

    spot: Array = number(above=0)
    v0: Array = number(at_least=0, plausible=PLAUSIBLE_VARIANCE)
    kappa: Array | Piecewise = number(at_least=0)
    theta: Array | Piecewise = number(at_least=0, plausible=PLAUSIBLE_VARIANCE)
    vol_of_vol: Array | Piecewise = number(at_least=0, plausible=10)
    rho: Array | Piecewise = number(at_least=-1, at_most=1)
    rate: ShortRate = number(plausible=PLAUSIBLE_RATE)
    rate_correlation: Array | None = correlation_field()
    dividend: Array | Curve = number(plausible=PLAUSIBLE_RATE)
    discrete_dividends: Dividends | None = subtree()

    observables = (*AssetModel.observables, Variance, Likelihood)
    schemes = tuple(_SCHEMES)
    coupled_schemes = ("milstein", "euler")
    _martingale_schemes = ("qe", "euler")
    _former_editions = (1,)  # whose steps were even under continuous monitoring too

    def __init__(
        self,
        spot: Numbers,
        v0: Numbers,
        kappa: Numbers | Piecewise,
        theta: Numbers | Piecewise,
        vol_of_vol: Numbers | Piecewise,
        rho: Numbers | Piecewise,
        rate: Numbers | ShortRate,
        dividend: Numbers | Curve = 0.0,
        *,
        discrete_dividends: Dividends | None = None,
        rate_correlation: Numbers = 0.0,
    ) -> None:
        self.spot = as_array("spot", spot)
        self.v0 = as_array("v0", v0)
        self.kappa = as_parameter("kappa", kappa)
        self.theta = as_parameter("theta", theta)
        self.vol_of_vol = as_parameter("vol_of_vol", vol_of_vol)
        self.rho = as_parameter("rho", rho)
        self.rate, self.rate_correlation = as_rate_and_correlation(rate, rate_correlation)
        self.dividend = as_rate("dividend", dividend)
        self.discrete_dividends = as_dividends(discrete_dividends)

    @property
    def _parameters(self) -> tuple[Array | Piecewise, ...]:
        return self.kappa, self.theta, self.vol_of_vol, self.rho

    @property
    def _share_beside_vol(self) -> Array:
        return 1 - ((self.rho.values if isinstance(self.rho, Piecewise) else self.rho) ** 2).max()

    def _log_variance(self, horizon: float) -> Array:
        """With the asset as numeraire, the variance reverts at the rate ``κ − ρε``."""
        kappa, theta, eps, rho = (mean_value(x, horizon) for x in self._parameters)
        times, reversion = horizon * np.linspace(0, 1, 9), kappa - rho * eps
        reversion = jnp.where(abs(reversion) < 1e-6, 1e-6, reversion)
        pulled = -kappa * theta * jnp.expm1(-reversion * times) / reversion
        return (self.v0 * jnp.exp(-reversion * times) + pulled).mean() * horizon

    def _lognormal_twin(self, horizon: float, scheme: str) -> tuple[Model, Array]:
        kappa, theta, _, rho = (mean_value(x, horizon) for x in self._parameters)
        reversion = jnp.maximum(kappa * horizon, 1e-6)
        variance = theta - (self.v0 - theta) * jnp.expm1(-reversion) / reversion
        vol, loadings = safe_sqrt(variance), jnp.stack([rho, safe_sqrt(1 - rho**2)])
        return BlackScholes(self.spot, vol, self._curve, self.dividend), loadings

    def _step_dates(self, needs: Needs, *knots: Times) -> Times:
        return super()._step_dates(needs, *knots, *map(knots_of, self._parameters))

    def _steps(self, requests: Sequence[Observable], stepping: Stepping) -> TimeGrid:
        needs = Needs.of(requests)
        if stepping.scheme == "qe" and needs.bridges and stepping.edition != 1:
            return graded_grid(stepping, self._step_dates(needs))
        return stepping.grid(self._step_dates(needs), short_steps)

    def _log_motion(self, needs: Needs, stepping: Stepping, grid: TimeGrid) -> Motion:
        skewed = stepping.scheme == "qe" and needs.bridges
        steered = stepping.scheme == "qe" and needs.steered
        weighted = stepping.scheme == "qe" and stepping.derivatives != "path"

        def move(coefficients: PyTree, z: Normals, fine: FineNormals | None) -> Path:
            v0, steps, mix, leverage, scored = coefficients

            def advance(state: tuple[Array, Array], shared: Any, inputs: Any) -> Any:
                own, normals = inputs
                taken = eqx.combine(own, shared)(state[0], *normals, weighted)
                following = taken.variance, state[1] + taken.change
                nudge = taken.nudge if needs.joined else None
                return following, taken._replace(change=following[1], nudge=nudge)

            start = jnp.broadcast_to(v0, z.shape[-1:])
            # Split here: slicing inside the loop stops JAX 0.10 from vectorising the step.
            own, shared = by_step_and_shared(steps)
            inputs = own, (z[:, 0], z[:, 1])
            taken = scan_steps(advance, (start, jnp.zeros_like(start)), shared, inputs, grid._count)
            variance, deviation = jnp.maximum(taken.variance, 0), safe_sqrt(taken.spread)
            return Path(
                taken.change,
                deviation[:, None] * mix,
                increments=(taken.deviation, z[:, 1]),
                variance=variance,
                ratios=taken.ratio,
                slopes=leverage / (taken.spread + _TINY_VARIANCE) if skewed else None,
                scored=scored,
                nudges=taken.nudge,
                unevenness=unevenness(start, variance, deviation, grid) if steered else None,
            )

        dt = jnp.asarray(grid.dt)
        kappa, theta, eps, rho = (
            step_values(x, grid) if isinstance(x, Piecewise) else x for x in self._parameters
        )
        steps = _SCHEMES[stepping.scheme].over(dt, kappa, theta, eps, rho)
        steps = steps.wholly_scored() if weighted and needs.joined else steps
        brownian = Brownian.beside_a_vol(changing_values(self.rho, grid))
        leverage = rho * eps * dt if skewed else None
        random = ((self.v0 != 0) | (kappa * theta != 0)).any()
        edge = (abs(rho) == 1).any() | (self.v0 == 0)
        reaches_zero = (eps**2 > 2 * kappa * theta).any()
        psi = psi_at_zero(kappa, theta, eps).max(initial=0)
        scored = 1.0 * (psi > SCORED_PSI) if weighted else None
        # With no push from zero, the chance of ending there is at most exp(−2 left / ε²T).
        left = self.v0 * jnp.exp(-(kappa * dt).sum())
        absorbed = (psi > _ABSORBING_PSI) & (left < 4 * (eps**2 * dt).sum())
        begins = self._unseen_ranges(needs, grid)[0]
        one_date = ((begins == 0) | (begins >= grid._count)).all()
        traits = Traits(
            random=random,
            state=2,
            on_a_bound=random & (edge | absorbed),
            unstable=random & reaches_zero & (stepping.scheme != "qe"),
            wide_bumps=reaches_zero,
            density=~edge & (~reaches_zero | one_date),
            commutative=False,
        )
        coefficients = self.v0, steps, brownian.spots[:, 0], leverage, scored
        return Motion(2, coefficients, move, traits, variance=self.v0, brownian=brownian)


class Heston(StochasticVariance):
    """Stochastic variance. ``v0`` and ``theta`` are variances: 0.04 is a vol of 20%.

    Each of ``kappa``, ``theta``, ``vol_of_vol`` and ``rho`` may be a ``Piecewise``.

    ``scheme`` is ``"qe"`` (the default), ``"euler"`` or ``"milstein"``. The default step is at most
    1/32 of a year, and at most an eighth of the time from today to the next product date. For a
    continuously watched barrier or extreme, the first ``"qe"`` steps are shorter still.
    """

    _skips_padding = True
