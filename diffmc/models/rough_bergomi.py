"""The rough Bergomi model (Bayer, Friz and Gatheral, 2016).

    dS/S = (r(t) − q(t)) dt + √v (ρ dW₁ + √(1 − ρ²) dW₂)
    v(t) = ξ(t) exp(η Y(t) − η² t^(2H) / 2),    Y(t) = √(2H) ∫₀ᵗ (t − s)^(H − ½) dW₁(s)

A step takes the variance's mean over its length, given the increments of ``W₁``; ``volterra`` has
the weights. Sampling ``v`` at the steps' ends would count its fine noise as if that lasted a step.

The vol that goes with an increment is the mean of ``√v``, which is less than the root of the mean
of ``v``. What is left of the variance is noise within the step, with a normal ``z₃``. So with
``a`` the first, in units of a step, ``I`` the second, and ``k`` the weight of ``z₁`` in ``η Y``,

    Δ log(S/F) = ρ a (z₁ + k z₁² / 2) + d (√(1 − ρ²) a z₂ / E[d] + f z₃) − drift,

where ``d = exp(m z₁ − m²)``, ``f`` brings the variance up to ``I``, and the drift makes ``S/F`` an
exact martingale. ``m`` is somewhat above ``k / 2``, since the spot and the fine noise of its vol
also move together within a step.

``z₂`` and ``z₃`` differ only in how they are tied to other assets and rates. Where there are none,
the bracket takes one normal. The variance on a date takes one more, for its fine noise.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from diffmc.core.arrays import nonzero, running_sum
from diffmc.core.checked import PLAUSIBLE_RATE, PLAUSIBLE_VARIANCE, number, subtree
from diffmc.core.curve import Curve, as_rate, knots_of
from diffmc.core.grid import TimeGrid
from diffmc.core.inputs import Numbers, as_array
from diffmc.core.model import Model, Normals
from diffmc.core.observables import Observable, Variance
from diffmc.core.piecewise import Piecewise, as_parameter, mean_value, step_values, values_at
from diffmc.core.special import fast_exp, fast_log, safe_sqrt
from diffmc.core.stepping import Stepping
from diffmc.models.black_scholes import BlackScholes
from diffmc.models.dividends import Dividends, as_dividends
from diffmc.models.equity import AssetModel
from diffmc.models.paths.motion import Brownian, FineNormals, Motion, Path, Traits
from diffmc.models.paths.needs import Needs
from diffmc.models.paths.random_rate import ShortRate, as_rate_and_correlation, correlation_field
from diffmc.models.paths.roughness import FINE, Roughness
from diffmc.models.volterra import TERMS, Factors, Law

_MOST_BENT = 1 / 8  # the loading of a square, so that the spot keeps four moments


class _Steps(NamedTuple):
    """With ``u = exp(η P / 2)`` for the part ``P`` of the step's mean ``Y`` that is already known.

    Attributes:
        shared, size: The loadings of ``z₁`` and of the bracket, over ``u``.
        own, rest: Those of ``z₂`` and ``z₃`` in the bracket, as a unit vector.
        lean, tilt: ``k / 2`` and ``m``.
    """

    shared: Array
    size: Array
    own: Array
    rest: Array
    lean: Array
    tilt: Array

    @staticmethod
    def of(factors: Factors, law: Law, xi: Array, eta: Array, hurst: Array, rho: Array) -> "_Steps":
        weight, spread = factors.within(hurst)
        lean, unknown = eta * weight / 2, law.whole - law.known
        share = jnp.exp(-(eta**2) * unknown / 8)  # a / √I
        left = 1 - (rho * share) ** 2 * (1 + 2 * lean**2)
        # The fine noise of `η Y` has the covariance `fine²` within the step. `log d²` gets no more.
        fine = eta * safe_sqrt(unknown - spread)
        tilt = lean * (jnp.exp(fine**2 / 4) - (rho * share) ** 2) / nonzero(left)
        tilt = jnp.minimum(tilt, fine / 2)
        own = jnp.minimum(safe_sqrt((1 - rho**2) / nonzero(left)) * share * jnp.exp(tilt**2 / 2), 1)
        unit = safe_sqrt(xi) * jnp.sqrt(factors.dt) * jnp.exp(-(eta**2) * law.known / 4)
        return _Steps(
            unit * rho * share,
            unit * safe_sqrt(left),
            own,
            safe_sqrt(1 - own**2),
            lean,
            tilt,
        )


class RoughBergomi(AssetModel):
    """A variance that is lognormal, and as rough as a fractional Brownian motion.

    Args:
        xi: The forward variance, a number or a ``Piecewise``: 0.04 is a vol of 20%.
        eta: The deviation of the variance's logarithm after a year.
        hurst: Above 0 and at most 0.5, where that logarithm is a Brownian motion.

    With ``t`` the time from today to the next product date, the default step is at most ``t / 64``
    and at most ``√t / 128``: a year takes 128 steps.
    """

    spot: Array = number(above=0)
    xi: Array | Piecewise = number(at_least=0, plausible=PLAUSIBLE_VARIANCE)
    eta: Array = number(at_least=0, plausible=10)
    hurst: Array = number(above=0, at_most=0.5)
    rho: Array = number(at_least=-1, at_most=1)
    rate: ShortRate = number(plausible=PLAUSIBLE_RATE)
    rate_correlation: Array | None = correlation_field()
    dividend: Array | Curve = number(plausible=PLAUSIBLE_RATE)
    discrete_dividends: Dividends | None = subtree()

    observables = (*AssetModel.observables, Variance)
    schemes = _martingale_schemes = ("milstein",)

    def __init__(
        self,
        spot: Numbers,
        xi: Numbers | Piecewise,
        eta: Numbers,
        hurst: Numbers,
        rho: Numbers,
        rate: Numbers | ShortRate,
        dividend: Numbers | Curve = 0.0,
        *,
        discrete_dividends: Dividends | None = None,
        rate_correlation: Numbers = 0.0,
    ) -> None:
        self.spot = as_array("spot", spot)
        self.xi = as_parameter("xi", xi)
        self.eta = as_array("eta", eta)
        self.hurst = as_array("hurst", hurst)
        self.rho = as_array("rho", rho)
        self.rate, self.rate_correlation = as_rate_and_correlation(rate, rate_correlation)
        self.dividend = as_rate("dividend", dividend)
        self.discrete_dividends = as_dividends(discrete_dividends)

    @property
    def _share_beside_vol(self) -> Array:
        return 1 - self.rho**2

    @property
    def _weak_order(self) -> Array:
        return self.hurst + 0.5

    def _log_variance(self, horizon: float) -> Array:
        """With the asset as numeraire, a positive ``ρ`` drives the variance up without bound."""
        spread = self.eta**2 * jnp.maximum(horizon, 1e-9) ** (2 * self.hurst)
        return mean_value(self.xi, horizon) * horizon * jnp.exp(spread * (self.rho > 0))

    def _lognormal_twin(self, horizon: float, scheme: str) -> tuple[Model, Array]:
        vol = safe_sqrt(mean_value(self.xi, horizon))
        loadings = jnp.stack([self.rho, safe_sqrt(1 - self.rho**2)])
        return BlackScholes(self.spot, vol, self._curve, self.dividend), loadings

    def _steps(self, requests: Sequence[Observable], stepping: Stepping) -> TimeGrid:
        dates = self._step_dates(Needs.of(requests), knots_of(self.xi))
        return stepping.grid(dates, lambda dates: np.minimum(dates / 64, dates**0.5 / 128))

    def _log_motion(self, needs: Needs, stepping: Stepping, grid: TimeGrid) -> Motion:
        shown = any(isinstance(request, Variance) for request in needs.requests)
        tied, factors = needs.steered or needs.joined, Factors.on(grid.dt)
        eta, rho, xi = self.eta, self.rho, step_values(self.xi, grid)

        def move(coefficients: PyTree, z: Normals, fine: FineNormals | None) -> Path:
            (weights, steps, ends), w = coefficients, z[:, 0]
            u = fast_exp(factors.over_steps(weights, w))
            a, deviation = (
                steps.shared * u,
                steps.size * u * fast_exp(steps.tilt * (w - steps.tilt)),
            )
            g = jnp.minimum(a * steps.lean, _MOST_BENT)
            lift, room = a + g * w, 1 - 2 * g
            normal = steps.own * z[:, 1] + steps.rest * z[:, FINE] if tied else z[:, 1]
            drift = fast_log(room) - a * a / room - deviation**2
            own = [deviation * steps.own, deviation * steps.rest] if tied else [deviation]
            path = Path(
                running_sum(lift * w + deviation * normal + drift / 2),
                jnp.stack([lift, *own], 1),
                increments=(deviation, normal),
                diffusive=own[0] if tied else None,
            )
            if needs.bridges:
                path = path._replace(slopes=4 * g / nonzero(a * a + deviation**2))
            if not shown:
                return path
            weights, level, rest = ends
            exponent = factors.at_ends(weights, z[:, 0]) + rest * z[:, -1]
            return path._replace(variance=level * jnp.exp(exponent))

        means, ends = factors.laws(self.hurst)
        steps = _Steps.of(factors, means, xi, eta, self.hurst, rho)
        rest = jnp.sqrt(jnp.maximum(ends.whole - ends.known, 0) + 1e-6 * ends.whole)
        level = xi * jnp.exp(-(eta**2) * (ends.known + rest**2) / 2)
        seen = (eta * ends.weights, level, eta * rest) if shown else None
        random = ((xi != 0) & (grid.dt > 0)).any()
        traits = Traits(
            random=random,
            state=TERMS,
            on_a_bound=random & (abs(rho) == 1),
            density=((xi != 0) | (grid.dt == 0)).all() & (abs(rho) < 1),
            commutative=False,
        )
        return Motion(
            2 + tied + shown,
            (eta * means.weights / 2, steps, seen),
            move,
            traits,
            variance=values_at(self.xi, np.zeros(())),
            brownian=Brownian.beside_a_vol(rho[None]),
            roughness=Roughness(eta * safe_sqrt(means.whole - means.known) / 2, self.hurst),
        )
