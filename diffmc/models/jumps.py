"""Merton's (1976) and Bates's (1996) models: a diffusion times lognormal jumps at Poisson times.

``N`` jumps add ``N μ + √N δ Z`` to the log spot, and the drift makes up for their mean. Each step
has two more normals, for ``N`` and for ``Z``. A count does not move smoothly with the intensity, so
that derivative comes from its likelihood ratio.

Jumps are drawn once for each gap between observed dates, from the sum of the gap's normals. That is
exact, and gives every level of ``mlmc`` the same jumps. Under continuous monitoring they are drawn
for each step, and ``arrivals`` places them inside it. A coarse path then takes the fine path's.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr
from jaxtyping import PyTree

from diffmc.core.arrays import nonzero, running_sum
from diffmc.core.checked import PLAUSIBLE_RATE, PLAUSIBLE_VOL, number, subtree
from diffmc.core.curve import Curve, as_rate
from diffmc.core.grid import TimeGrid, Times
from diffmc.core.inputs import Numbers, as_array
from diffmc.core.model import Model, Normals
from diffmc.core.observables import Likelihood, Observable
from diffmc.core.piecewise import Piecewise
from diffmc.core.special import safe_sqrt
from diffmc.core.stepping import Stepping, short_steps
from diffmc.models.black_scholes import BlackScholes, constant_vol
from diffmc.models.dividends import Dividends, as_dividends
from diffmc.models.equity import AssetModel, graded_grid
from diffmc.models.heston import StochasticVariance
from diffmc.models.paths import scores
from diffmc.models.paths.arrivals import CUTS, Arrivals
from diffmc.models.paths.intervals import merged
from diffmc.models.paths.motion import FineNormals, Motion, Path, Traits
from diffmc.models.paths.needs import Needs
from diffmc.models.paths.random_rate import ShortRate, as_rate_and_correlation, correlation_field

_MOST_JUMPS = 10_000  # a year


def poisson_counts(means: Array, normals: Array) -> Array:
    """The inverse distribution function at ``Φ(normals)``. Each row has one mean."""
    below, most = ndtr(normals), (means + 9 * jnp.sqrt(means) + 16).max()
    log_means = jnp.log(jnp.maximum(means, jnp.finfo(means.dtype).tiny))

    def add(state: tuple[Array, ...]) -> Any:
        k, counts, total = state
        return (
            k + 1,
            counts + (below > total),
            total + jnp.exp((k + 1) * log_means - means - lax.lgamma(k + 2)),
        )

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (state[0] < most) & (below > state[2]).any()

    start = jnp.zeros((), means.dtype), jnp.zeros_like(normals), jnp.exp(-means)
    return lax.while_loop(unfinished, add, start)[1]


def _with_normal_sizes(path: Path, arrivals: Arrivals, ends: Times) -> Path:
    """Given their count the jumps are normal too, so a move's law may take them in."""
    if path.increments is None:
        return path
    (deviation, normal), zero = path.increments, jnp.zeros(path.x.shape)
    variance = zero.at[ends - 1].add(arrivals.counts * arrivals.std**2)
    noise = zero.at[ends - 1].add(arrivals.total - arrivals.counts * arrivals.mean)
    whole = safe_sqrt(deviation**2 + variance)
    normal = jnp.where(whole > 0, (deviation * normal + noise) / nonzero(whole), normal)
    return path._replace(increments=(whole, normal), diffusive=deviation)


def _with_jumps(
    model: "Merton | Bates", diffusion: Motion, needs: Needs, stepping: Stepping, grid: TimeGrid
) -> Motion:
    (begins, ends), factors = model._unseen_ranges(needs, grid), diffusion.factors
    gaps = grid.dt if needs.between else grid.clock[ends] - grid.clock[begins]
    # The first edition had no normals for the jumps' times, and put them at the ends of the steps.
    inside = needs.between and not (needs.bridges and stepping.edition == 1)
    uses = 3 + needs.extremes if inside and needs.bridges else 0

    def drawn(numbers: PyTree, gaps: Times, which: Array, size: Array, rest: Array) -> Arrivals:
        intensity, mean, std = numbers
        expected = jnp.nan_to_num(intensity[:1] * jnp.asarray(gaps[:, None]))
        frozen = lax.stop_gradient(jnp.clip(expected, 0, 100 * _MOST_JUMPS))
        count = poisson_counts(frozen, lax.stop_gradient(which))
        mean, std, normals = mean[None], std[None], rest.reshape(len(rest), uses, CUTS, len(size.T))
        return Arrivals(count, count * mean + jnp.sqrt(count) * std * size, mean, std, normals)

    def move(coefficients: PyTree, z: Normals, fine: FineNormals | None) -> Path:
        own, (intensity, mean, std) = coefficients
        path = diffusion.move(own, z[:, :factors], None)
        if not len(ends):
            return path
        root_dt = jnp.sqrt(grid.dt)[:, None]
        which, size = (merged(root_dt, z[:, factors + i], begins, ends)[1] for i in range(2))
        arrivals = drawn(coefficients[1], gaps, which, size, z[:, factors + 2 :])
        if inside and fine is not None:
            stride, normals = fine.shape[1], fine.reshape(-1, *fine.shape[2:])[:, factors:]
            lengths = (gaps / stride).repeat(stride)
            finer = drawn(coefficients[1], lengths, normals[:, 0], normals[:, 1], normals[:, 2:])
            count, total = (x.reshape(len(z), stride, -1).sum(1) for x in finer[:2])
            arrivals = arrivals._replace(counts=count, total=total, finer=finer)
        jumps = jnp.zeros(path.x.shape).at[ends - 1].add(arrivals.total)
        drift = intensity * jnp.expm1(mean + std**2 / 2) * root_dt**2
        path = path._replace(x=path.x + running_sum(jumps - drift))
        path = path._replace(arrivals=arrivals) if inside else path._replace(jumps=jumps)
        if needs.walk and not needs.between and stepping.derivatives != "score":
            path = _with_normal_sizes(path, arrivals, ends)
        expected = intensity * jnp.asarray(gaps)[:, None]
        if stepping.derivatives == "path":
            return path
        ratios = scores.ratio_of_logs(
            arrivals.counts * jnp.log(jnp.where(expected > 0, expected, 1)) - expected
        )
        return path.weighted(scores.spread_over_steps(ratios, begins, ends, grid.steps))

    own, traits = (model.jump_intensity, model.jump_log_mean, model.jump_log_std), diffusion.traits
    return diffusion._replace(
        factors=factors + 2 + uses * CUTS,
        coefficients=(diffusion.coefficients, own),
        move=move,
        traits=traits._replace(
            random=(model.jump_intensity > 0) | traits.random,
            on_a_bound=((model.jump_intensity == 0) & (grid.steps > 0)) | traits.on_a_bound,
            wide_bumps=True,
        ),
    )


def _jump_variance(model: "Merton | Bates", horizon: float) -> Array:
    """With the asset as numeraire, jumps up are more frequent and larger."""
    variance = model.jump_log_std**2
    intensity = model.jump_intensity * jnp.exp(model.jump_log_mean + variance / 2)
    return horizon * intensity * ((model.jump_log_mean + variance) ** 2 + variance)


def _set_jumps(model: Any, intensity: Numbers, log_mean: Numbers, log_std: Numbers) -> None:
    model.jump_intensity = as_array("jump_intensity", intensity)
    model.jump_log_mean = as_array("jump_log_mean", log_mean)
    model.jump_log_std = as_array("jump_log_std", log_std)


class Merton(AssetModel):
    """Black-Scholes with ``jump_intensity`` jumps a year, each normal in the log spot.

    Steps are exact, and by default go from date to date.
    """

    spot: Array = number(above=0)
    vol: Array = number(at_least=0, plausible=PLAUSIBLE_VOL)
    rate: ShortRate = number(plausible=PLAUSIBLE_RATE)
    rate_correlation: Array | None = correlation_field()
    jump_intensity: Array = number(at_least=0, at_most=_MOST_JUMPS)
    jump_log_mean: Array = number(plausible=PLAUSIBLE_VOL)
    jump_log_std: Array = number(at_least=0, plausible=PLAUSIBLE_VOL)
    dividend: Array | Curve = number(plausible=PLAUSIBLE_RATE)
    discrete_dividends: Dividends | None = subtree()

    observables = (*AssetModel.observables, Likelihood)
    schemes = _martingale_schemes = ("exact",)
    _former_editions = (1,)

    def __init__(
        self,
        spot: Numbers,
        vol: Numbers,
        rate: Numbers | ShortRate,
        jump_intensity: Numbers,
        jump_log_mean: Numbers,
        jump_log_std: Numbers,
        dividend: Numbers | Curve = 0.0,
        *,
        discrete_dividends: Dividends | None = None,
        rate_correlation: Numbers = 0.0,
    ) -> None:
        self.spot = as_array("spot", spot)
        self.vol = as_array("vol", vol)
        self.rate, self.rate_correlation = as_rate_and_correlation(rate, rate_correlation)
        _set_jumps(self, jump_intensity, jump_log_mean, jump_log_std)
        self.dividend = as_rate("dividend", dividend)
        self.discrete_dividends = as_dividends(discrete_dividends)

    def _log_variance(self, horizon: float) -> Array:
        return self.vol**2 * horizon + _jump_variance(self, horizon)

    def _lognormal_twin(self, horizon: float, scheme: str) -> tuple[Model, Array]:
        return BlackScholes(self.spot, self.vol, self._curve, self.dividend), jnp.ones(1)

    def _steps(self, requests: Sequence[Observable], stepping: Stepping) -> TimeGrid:
        needs = Needs.of(requests)
        if needs.bridges and stepping.edition != 1:
            return graded_grid(stepping, self._step_dates(needs))
        return stepping.grid(self._step_dates(needs), short_steps if needs.between else None)

    def _log_motion(self, needs: Needs, stepping: Stepping, grid: TimeGrid) -> Motion:
        traits = Traits(random=self.vol != 0, density=self.vol != 0)
        return _with_jumps(self, constant_vol(self.vol, grid, traits), needs, stepping, grid)


class Bates(StochasticVariance):
    """``Heston`` with the jumps of ``Merton``. The schemes and steps are Heston's."""

    jump_intensity: Array = number(at_least=0, at_most=_MOST_JUMPS)
    jump_log_mean: Array = number(plausible=PLAUSIBLE_VOL)
    jump_log_std: Array = number(at_least=0, plausible=PLAUSIBLE_VOL)

    def __init__(
        self,
        spot: Numbers,
        v0: Numbers,
        kappa: Numbers | Piecewise,
        theta: Numbers | Piecewise,
        vol_of_vol: Numbers | Piecewise,
        rho: Numbers | Piecewise,
        rate: Numbers | ShortRate,
        jump_intensity: Numbers,
        jump_log_mean: Numbers,
        jump_log_std: Numbers,
        dividend: Numbers | Curve = 0.0,
        *,
        discrete_dividends: Dividends | None = None,
        rate_correlation: Numbers = 0.0,
    ) -> None:
        super().__init__(
            spot,
            v0,
            kappa,
            theta,
            vol_of_vol,
            rho,
            rate,
            dividend,
            discrete_dividends=discrete_dividends,
            rate_correlation=rate_correlation,
        )
        _set_jumps(self, jump_intensity, jump_log_mean, jump_log_std)

    def _log_variance(self, horizon: float) -> Array:
        return super()._log_variance(horizon) + _jump_variance(self, horizon)

    def _log_motion(self, needs: Needs, stepping: Stepping, grid: TimeGrid) -> Motion:
        return _with_jumps(self, super()._log_motion(needs, stepping, grid), needs, stepping, grid)
