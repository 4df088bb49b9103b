"""SABR (Hagan, Kumar, Lesniewski and Woodward, 2002), with the forward absorbed at zero.

    dF = a F^β (ρ dW₁ + √(1 − ρ²) dW₂)
    da = ν a dW₁,    a(0) = α

A step uses three normals: the vol's, the forward's own, and one for how low it dips in between. The
vol's step is exact. With ``w`` the normal of the forward's whole Brownian motion, ``b`` a unit mix
of ``w`` and the third, and ``s = a F^(β − 1) √Δ``, the forward's is

    F′ = F exp(c w + g w²) / N   if b > −r,   and otherwise 0.

``g`` is Milstein's term, ``c`` gives the step its variance to second order, and ``N`` makes it an
exact martingale. At a fixed vol, the chance of absorption is that of a χ² with ``1/(1 − β)``
degrees of freedom passing ``1/((1 − β) s)²``. ``r`` is Wilson and Hilferty's (1931) normal for it.

A path's own derivatives miss the paths that a change would absorb, so for Greeks that chance has a
likelihood ratio. They also grow near zero, until they have no variance. So ``w`` moves against the
derivative of ``s``, and another ratio makes up for that. Any such move leaves the mean as it is.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from diffmc.core.arrays import nonzero
from diffmc.core.breaks import derivatives_of
from diffmc.core.checked import PLAUSIBLE_RATE, number
from diffmc.core.curve import Curve
from diffmc.core.grid import TimeGrid
from diffmc.core.inputs import Numbers, as_array
from diffmc.core.loops import scan_steps
from diffmc.core.model import Model, Normals
from diffmc.core.observables import Likelihood, Observable, Variance
from diffmc.core.special import fast_exp, fast_log, safe_sqrt, scaled_tail
from diffmc.core.stepping import Stepping
from diffmc.models.black_scholes import BlackScholes
from diffmc.models.equity import AssetModel, graded_grid
from diffmc.models.paths.diffusions import skew
from diffmc.models.paths.motion import Brownian, FineNormals, Motion, Path, Traits
from diffmc.models.paths.needs import Needs
from diffmc.models.paths.random_rate import ShortRate, as_rate_and_correlation, correlation_field

_ZERO = -1e4  # a logarithm whose exponential is 0, even as one of many in a geometric mean
_NEVER = 12.0  # a threshold that no normal reaches
_WILDEST = 20.0  # the logarithm of the most by which the local vol is followed, up or down
_DAMPING = 3.0  # above 2.5, a path's derivatives keep four moments
_END, _DIP = 0.8, 0.6  # the weights in ``b``


class _Step(NamedTuple):
    """What differs from step to step. ``r = reach / growth^(2/3) − offset`` for ``s``'s growth."""

    deviation: Array  # s, at today's forward and vol
    noise: Array  # ν √Δ
    reach: Array


class _Shared(NamedTuple):
    beta: Array
    rho: Array
    own: Array  # √(1 − ρ²)
    offset: Array


class _Taken(NamedTuple):
    """``log(F/F₀)`` and ``log(a/α)`` after a step, its bridge, and what Greeks need of it."""

    x: Array
    log_vol: Array
    midway: Array
    slope: Array
    ratio: Array | None
    nudge: Array | None


def _chance(x: Array) -> Array:
    """``Φ(x)``, which stays positive."""
    x = jnp.clip(x, -8, _NEVER)
    side = jnp.where(x < 0, -1, 1)
    tail = scaled_tail(side * x) * fast_exp(-x * x / 2)
    return jnp.where(x < 0, tail, 1 - tail)


def _shape(s: Array, p: Array, along: Array) -> tuple[Array, Array]:
    """``c`` and ``g/c``, for ``p = 1 − β`` and ``along = ρ ν √Δ``.

    The terms in ``q`` are those of the expansion in the step. Those in ``q²`` take over within a
    step's reach of zero, where it fails. They are fitted to the mean and variance of ``F′^2p`` with
    the forward as numeraire, under which that is a squared Bessel process.
    """
    s = s * lax.rsqrt(jnp.maximum(p * s * s / 6, 1))
    q = p * s * s
    c = s * jnp.sqrt((1 + q * ((3 + p) / 2 + (1 + 2 * p) * q)) / (1 + 7 * p * q * q))
    lean = -p * s / 2 * lax.rsqrt(jnp.sqrt(1 + q * (4 + 4 * p + 57 * p * q)))
    tilt = skew(c, along)
    return c * (1 - (1 + p) * c * tilt), lean + tilt


def _advance(
    state: tuple[Array, Array], shared: _Shared, step: _Step, z: tuple[Array, ...], weighted: bool
) -> _Taken:
    """``z`` is ``w``, the rest of the vol's normal, and the third."""
    (x, log_vol), (beta, rho, own, offset), (w, across, dip) = state, shared, z
    living, power = x > _ZERO, 1 - beta
    along, aside = rho * step.noise, own * step.noise * across
    root = fast_exp(jnp.clip(log_vol + aside / 2 - power * x, -_WILDEST, _WILDEST) / 3)
    s = step.deviation * root**3
    r = jnp.clip(step.reach / root**2 - offset, -3, _NEVER)
    survives, ratio, nudge = living & (_END * w + _DIP * dip > -r), None, None
    if weighted:
        # A move that depended on this step's normals would need a Jacobian.
        known = step.deviation * fast_exp(jnp.clip(log_vol - power * x, -_WILDEST, _WILDEST))
        gain = jnp.minimum(10 * power, 1) * (beta + _DAMPING * power)
        gain = lax.stop_gradient(gain / jnp.maximum(gain * power * known**2, 1))
        nudge = jnp.where(living, gain, 0) * derivatives_of(known)
        ratio, w = 1 - nudge * (w - nudge * (w * w - 1) / 2), w + nudge
        chance = _chance(jnp.where(survives, 1, -1) * (r + _END * w) / _DIP)
        ratio *= 1 + derivatives_of(chance) * lax.stop_gradient(living / chance)

    c, lean = _shape(s, power, along)
    variance = 1 / (1 - 2 * c * lean)  # of w, with the forward as numeraire
    kept = _chance((r + _END * c * variance) * lax.rsqrt(_END**2 * variance + _DIP**2))
    moved = x + c * w * (1 + lean * w) - (c * c * variance + fast_log(variance * kept**2)) / 2
    return _Taken(
        jnp.where(survives, jnp.maximum(moved, _ZERO), _ZERO),
        log_vol + along * w + aside - step.noise**2 / 2,
        jnp.where(living, c * jnp.maximum(1 + lean * w, 0.3), 0),
        jnp.where(survives, 4 * lean / nonzero(c), 0),
        ratio,
        nudge,
    )


class SABR(AssetModel):  # type: ignore[misc]
    """A forward whose lognormal vol is ``alpha × forward^(beta − 1)`` today.

    Products see the forward as the spot. It has no drift, so ``rate`` only discounts, and under a
    random one it is a futures price. ``nu`` is the vol of the vol. With ``beta`` below 1 the
    forward may reach zero, and then stays there.

    The default step is at most 1/32 of a year, and at most 1/16 of the time from today to the next
    product date. For a continuously watched barrier or extreme, the steps are ``Heston``'s.
    """

    forward: Array = number(above=0)
    alpha: Array = number(at_least=0)
    beta: Array = number(at_least=0, at_most=1)
    nu: Array = number(at_least=0, plausible=10)
    rho: Array = number(at_least=-1, at_most=1)
    rate: ShortRate = number(plausible=PLAUSIBLE_RATE)
    rate_correlation: Array | None = correlation_field()

    observables = (*AssetModel.observables, Variance, Likelihood)
    schemes = ("milstein",)
    _skips_padding = True

    def __init__(
        self,
        forward: Numbers,
        alpha: Numbers,
        beta: Numbers,
        nu: Numbers,
        rho: Numbers,
        rate: Numbers | ShortRate = 0.0,
        *,
        rate_correlation: Numbers = 0.0,
    ) -> None:
        self.forward = as_array("forward", forward)
        self.alpha = as_array("alpha", alpha)
        self.beta = as_array("beta", beta)
        self.nu = as_array("nu", nu)
        self.rho = as_array("rho", rho)
        self.rate, self.rate_correlation = as_rate_and_correlation(rate, rate_correlation)

    # A forward is an asset that pays out all of its interest.
    @property  # type: ignore[misc]
    def spot(self) -> Array:  # type: ignore[override]
        return self.forward

    @property  # type: ignore[misc]
    def dividend(self) -> Array | Curve:  # type: ignore[override]
        return self._curve

    @property  # type: ignore[misc]
    def discrete_dividends(self) -> None:  # type: ignore[override]
        return None

    def _with_interest(self, motion: Motion, grid: TimeGrid, *, earns: bool) -> Motion:
        return super()._with_interest(motion, grid, earns=False)

    @property
    def _martingale_schemes(self) -> tuple[str, ...]:  # type: ignore[override]
        return () if self._has_random_rate else self.schemes

    @property
    def _share_beside_vol(self) -> Array:
        return 1 - self.rho**2

    @property
    def _vol_today(self) -> Array:
        return self.alpha * self.forward ** (self.beta - 1)

    def _log_variance(self, horizon: float) -> Array:
        return self._vol_today**2 * horizon * jnp.exp(self.nu**2 * horizon)

    def _lognormal_twin(self, horizon: float, scheme: str) -> tuple[Model, Array]:
        loadings = jnp.stack([self.rho, safe_sqrt(1 - self.rho**2)])
        return BlackScholes(self.forward, self._vol_today, self._curve, self._curve), loadings

    def _steps(self, requests: Sequence[Observable], stepping: Stepping) -> TimeGrid:
        needs = Needs.of(requests)
        if needs.bridges:
            return graded_grid(stepping, self._step_dates(needs))
        return stepping.grid(self._step_dates(needs), lambda dates: np.minimum(1 / 32, dates / 16))

    def _log_motion(self, needs: Needs, stepping: Stepping, grid: TimeGrid) -> Motion:
        weighted, tied = stepping.derivatives != "path", needs.steered or needs.joined

        def advance(state: Any, shared: _Shared, row: Any) -> Any:
            taken = _advance(state, shared, row[0], row[1:], weighted)
            return taken[:2], taken

        def move(coefficients: PyTree, z: Normals, fine: FineNormals | None) -> Path:
            shared, steps, vol = coefficients
            # Left to themselves, the turned normals have one law for any ρ, and so may stay put.
            rho, own = lax.stop_gradient(shared[1:3]) if weighted and not tied else shared[1:3]
            rows = steps, rho * z[:, 0] + own * z[:, 1], own * z[:, 0] - rho * z[:, 1], z[:, 2]
            start = (jnp.zeros(z.shape[-1]),) * 2
            taken = scan_steps(advance, start, shared, rows, grid._count)
            log_growth = jnp.minimum(taken.log_vol - (1 - shared.beta) * taken.x, _WILDEST)
            path = Path(
                taken.x,
                taken.midway[:, None] * jnp.stack([rho, own]),
                variance=jnp.where(taken.x > _ZERO, (vol * jnp.exp(log_growth)) ** 2, 0),
                ratios=taken.ratio,
                slopes=taken.slope if needs.bridges else None,
            )
            if not (weighted and tied):
                return path
            return path._replace(nudges=rho * taken.nudge, own_nudges=(z[:, 1], own * taken.nudge))

        vol, root_dt = self._vol_today, jnp.sqrt(jnp.asarray(grid.dt))
        power = jnp.maximum(1 - self.beta, 1e-9)
        width, deviation = jnp.sqrt(2 * power / 9), vol * root_dt
        reach = (power * jnp.maximum(deviation, 1e-6) ** 2) ** (-1 / 3) / width
        shared = _Shared(self.beta, self.rho, safe_sqrt(1 - self.rho**2), 1 / width - width)
        steps = _Step(deviation, self.nu * root_dt, reach)
        random = (self.alpha != 0) & (grid.steps > 0)
        traits = Traits(
            random=random,
            state=2,
            on_a_bound=random & (abs(self.rho) == 1),
            wide_bumps=self.beta < 1,
            commutative=False,
        )
        brownian = Brownian.beside_a_vol(self.rho[None])
        return Motion(3, (shared, steps, vol), move, traits, variance=vol**2, brownian=brownian)
