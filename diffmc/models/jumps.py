"""Merton's (1976) and Bates's (1996) models: a diffusion times lognormal jumps at Poisson times.

``N`` jumps add ``N μ + √N δ Z`` to the log spot, and the drift makes up for their mean. Each step
has two more normals, for ``N`` and for ``Z``. A count does not move smoothly with the intensity, so
that derivative comes from its likelihood ratio.

Jumps are drawn once for each gap between observed dates, from the sum of the gap's normals. That is
exact, and gives every level of ``mlmc`` the same jumps. Under continuous monitoring they come at
the end of each step.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from diffmc.core.arrays import running_sum
from diffmc.core.checked import PLAUSIBLE_RATE, PLAUSIBLE_VOL, number, subtree
from diffmc.core.curve import Curve, as_rate
from diffmc.core.grid import TimeGrid
from diffmc.core.inputs import Numbers, as_array
from diffmc.core.model import Model, Normals, Simulation
from diffmc.core.observables import Observable
from diffmc.core.stepping import Stepping, short_steps
from diffmc.models import equity, scores
from diffmc.models.black_scholes import BlackScholes, constant_vol
from diffmc.models.dividends import Dividends, as_dividends
from diffmc.models.heston import StochasticVariance
from diffmc.models.spans import merged
from diffmc.models.walk import Needs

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


def _with_jumps(
    model: Any,
    requests: Sequence[Observable],
    stepping: Stepping,
    grid: TimeGrid,
    factors: int,
    coefficients: Any,
    diffuse: Callable[[Any, Normals], equity.Moves],
    facts: dict[str, Any],
) -> Simulation:
    ends = equity.observed_steps(model, Needs.of(requests), grid)
    begins = np.append(0, ends)[:-1]

    def move(coefficients: Any, z: Normals) -> equity.Moves:
        own, (intensity, mean, std) = coefficients
        moves = diffuse(own, z[:, :factors])
        if not len(ends):
            return moves
        root_dt = jnp.asarray(np.sqrt(grid.dt))[:, None]
        which, size = (merged(root_dt, z[:, factors + i], begins, ends)[1] for i in range(2))
        expected = intensity * jnp.asarray(grid.clock[ends] - grid.clock[begins])[:, None]
        frozen = lax.stop_gradient(jnp.clip(jnp.nan_to_num(expected[:, :1]), 0, 100 * _MOST_JUMPS))
        count = poisson_counts(frozen, lax.stop_gradient(which))
        jumps = (
            jnp.zeros(moves.x.shape).at[ends - 1].set(count * mean + jnp.sqrt(count) * std * size)
        )
        drift = intensity * jnp.expm1(mean + std**2 / 2) * root_dt**2
        moves = moves._replace(x=moves.x + running_sum(jumps - drift), jumps=jumps)
        if stepping.derivatives == "path":
            return moves
        ratios = scores.ratio_of_logs(
            count * jnp.log(jnp.where(expected > 0, expected, 1)) - expected
        )
        ratios = scores.spread_over_steps(ratios, ends, grid.steps)
        return moves._replace(ratios=ratios if moves.ratios is None else ratios * moves.ratios)

    own = model.jump_intensity, model.jump_log_mean, model.jump_log_std
    facts = facts | {
        "random": facts["random"] | (model.jump_intensity > 0),
        "on_a_bound": facts.get("on_a_bound", False)
        | ((model.jump_intensity == 0) & (grid.steps > 0)),
        "wide_bumps": True,
    }
    return equity.simulation(
        model, requests, stepping, grid, factors + 2, (coefficients, own), move, **facts
    )


def _set_jumps(model: Any, intensity: Numbers, log_mean: Numbers, log_std: Numbers) -> None:
    model.jump_intensity = as_array("jump_intensity", intensity)
    model.jump_log_mean = as_array("jump_log_mean", log_mean)
    model.jump_log_std = as_array("jump_log_std", log_std)


class Merton(equity.AssetModel):
    """Black-Scholes with ``jump_intensity`` jumps a year, each normal in the log spot.

    Steps are exact, and by default go from date to date.
    """

    spot: Array = number(above=0)
    vol: Array = number(at_least=0, plausible=PLAUSIBLE_VOL)
    rate: Array | Curve = number(plausible=PLAUSIBLE_RATE)
    jump_intensity: Array = number(at_least=0, at_most=_MOST_JUMPS)
    jump_log_mean: Array = number(plausible=PLAUSIBLE_VOL)
    jump_log_std: Array = number(at_least=0, plausible=PLAUSIBLE_VOL)
    dividend: Array | Curve = number(plausible=PLAUSIBLE_RATE)
    discrete_dividends: Dividends | None = subtree()

    observables = equity.SPOT_OBSERVABLES
    schemes = _martingale_schemes = ("exact",)

    def __init__(
        self,
        spot: Numbers,
        vol: Numbers,
        rate: Numbers | Curve,
        jump_intensity: Numbers,
        jump_log_mean: Numbers,
        jump_log_std: Numbers,
        dividend: Numbers | Curve = 0.0,
        *,
        discrete_dividends: Dividends | None = None,
    ) -> None:
        self.spot = as_array("spot", spot)
        self.vol = as_array("vol", vol)
        self.rate = as_rate("rate", rate)
        _set_jumps(self, jump_intensity, jump_log_mean, jump_log_std)
        self.dividend = as_rate("dividend", dividend)
        self.discrete_dividends = as_dividends(discrete_dividends)

    def _lognormal_twin(self, horizon: float, scheme: str) -> tuple[Model, Array]:
        return BlackScholes(self.spot, self.vol, self.rate, self.dividend), jnp.ones(1)

    def discretise(self, requests: Sequence[Observable], stepping: Stepping) -> Simulation:
        needs = Needs.of(requests)
        grid = stepping.grid(self._step_dates(needs), short_steps if needs.between else None)
        facts = {"random": self.vol != 0, "density": self.vol != 0}
        return _with_jumps(self, requests, stepping, grid, 1, self.vol, constant_vol(grid), facts)


class Bates(StochasticVariance):
    """``Heston`` with the jumps of ``Merton``. The schemes and steps are Heston's."""

    jump_intensity: Array = number(at_least=0, at_most=_MOST_JUMPS)
    jump_log_mean: Array = number(plausible=PLAUSIBLE_VOL)
    jump_log_std: Array = number(at_least=0, plausible=PLAUSIBLE_VOL)

    def __init__(
        self,
        spot: Numbers,
        v0: Numbers,
        kappa: Numbers,
        theta: Numbers,
        vol_of_vol: Numbers,
        rho: Numbers,
        rate: Numbers | Curve,
        jump_intensity: Numbers,
        jump_log_mean: Numbers,
        jump_log_std: Numbers,
        dividend: Numbers | Curve = 0.0,
        *,
        discrete_dividends: Dividends | None = None,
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
        )
        _set_jumps(self, jump_intensity, jump_log_mean, jump_log_std)

    def discretise(self, requests: Sequence[Observable], stepping: Stepping) -> Simulation:
        grid, coefficients, move, facts = self._diffusion(Needs.of(requests), stepping)
        return _with_jumps(self, requests, stepping, grid, 2, coefficients, move, facts)
