"""Black-Scholes: ``dS_i/S_i = (r(t) − q_i(t)) dt + σ_i(t) dW_i``, with correlated ``W``.

The default steps are exact: ``S(t) = F(t) exp(∫σ dW − ∫σ² dt / 2)``. Euler's and Milstein's schemes
step ``S`` itself, as Giles does.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.arrays import running_sum
from diffmc.core.checked import PLAUSIBLE_RATE, PLAUSIBLE_VOL, Rule, number, subtree
from diffmc.core.curve import Curve, VolCurve, as_rate, knots_of, step_vols
from diffmc.core.grid import TimeGrid
from diffmc.core.inputs import Numbers, as_array
from diffmc.core.model import Model, Normals, Simulation
from diffmc.core.observables import Observable
from diffmc.core.stepping import Stepping, short_steps
from diffmc.models import diffusions, equity
from diffmc.models.correlation import correlation_rules, is_singular, root
from diffmc.models.dividends import Dividends, as_dividends
from diffmc.models.walk import Needs

_LONGEST_BRIDGE = 1.0  # years: the discount to a hit is taken to second order within a step


class BlackScholes(equity.AssetModel):
    """One lognormal asset, or several.

    Args:
        spot: A number, or a vector for several assets.
        vol: A number, one for each asset, or a ``VolCurve``.
        rate: A number or a ``Curve``.
        dividend: A continuous yield: a number, one for each asset, or a ``Curve``.
        correlation: One number for every pair, or a matrix, which may be singular. By default the
            assets are independent.
        discrete_dividends: ``Dividends`` on dates.

    ``scheme`` is ``"exact"`` (the default), which steps from one product date to the next, or
    ``"euler"`` or ``"milstein"``.
    """

    spot: Array = number(ranks=(0, 1), above=0)
    vol: Array | VolCurve = number(ranks=(0, 1), at_least=0, plausible=PLAUSIBLE_VOL)
    rate: Array | Curve = number(plausible=PLAUSIBLE_RATE)
    dividend: Array | Curve = number(ranks=(0, 1), plausible=PLAUSIBLE_RATE)
    correlation: Array | None = number(ranks=(0, 2))
    discrete_dividends: Dividends | None = subtree()

    observables = equity.SPOT_OBSERVABLES
    schemes = ("exact", "euler", "milstein")
    _martingale_schemes = ("exact",)

    def __init__(
        self,
        spot: Numbers,
        vol: Numbers | VolCurve,
        rate: Numbers | Curve,
        dividend: Numbers | Curve = 0.0,
        correlation: Numbers | None = None,
        *,
        discrete_dividends: Dividends | None = None,
    ) -> None:
        self.spot = as_array("spot", spot)
        self.vol = vol if isinstance(vol, VolCurve) else as_array("vol", vol)
        self.rate = as_rate("rate", rate)
        self.dividend = as_rate("dividend", dividend)
        self.correlation = None if correlation is None else as_array("correlation", correlation)
        self.discrete_dividends = as_dividends(discrete_dividends)

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        assets = self.spot.shape
        if self.spot.size == 0:
            raise ValueError("spot must hold at least one asset; got none")
        vol = self.vol.vols[0] if isinstance(self.vol, VolCurve) else self.vol
        for name, value in [("vol", vol), ("dividend", self.dividend)]:
            if not isinstance(value, Curve) and value.shape not in ((), assets):
                raise ValueError(
                    f"{name} must be a single number, or one for each asset; got shape "
                    f"{value.shape} for a spot of shape {assets}"
                )
        yield from correlation_rules(self.correlation, self.spot.size)

    def _lognormal_twin(self, horizon: float, scheme: str) -> tuple[Model, Array]:
        if self.assets is not None:
            return super()._lognormal_twin(horizon, scheme)
        constant = not isinstance(self.vol, VolCurve)
        if scheme == "exact" and constant and self.discrete_dividends is None:
            return self, jnp.ones(1)
        vol = step_vols(self.vol, np.array([0, max(horizon, 1e-6)]))[0]
        return BlackScholes(self.spot, vol, self.rate, self.dividend), jnp.ones(1)

    def discretise(self, requests: Sequence[Observable], stepping: Stepping) -> Simulation:
        needs, exact, size = Needs.of(requests), stepping.scheme == "exact", np.size(self.spot)
        # One asset's move over any time is normal, but anything more needs a constant vol.
        whole_moves = exact and size == 1 and not needs.between
        dates = self._step_dates(needs, () if whole_moves else knots_of(self.vol))
        default = (lambda _: _LONGEST_BRIDGE) if needs.survival else None
        grid = stepping.grid(dates, short_steps if needs.short_steps or not exact else default)
        vols = step_vols(self.vol, grid.clock, self.assets)
        mixing = None if self.correlation is None else root(self.correlation, size)
        singular = jnp.asarray(is_singular(self.correlation, size))
        facts: dict[str, Any] = {
            "random": (vols != 0).any(),
            "on_a_bound": singular & (grid.steps > 0),
            "density": (vols != 0).all() & ~singular,
        }
        if not exact:
            equation = self._equation(grid, vols, mixing)
            return diffusions.simulation(equation, requests, stepping, grid, **facts)
        own: Any
        if self.assets is None and not isinstance(self.vol, VolCurve):
            own, move = self.vol, constant_vol(grid)
        else:
            root_dt = np.sqrt(grid.dt).reshape(-1, *[1] * (vols.ndim - 1))
            own, move = (vols * jnp.asarray(root_dt), mixing), _general_moves
        return equity.simulation(
            self, requests, stepping, grid, size, own, move, state=size, **facts
        )

    def _equation(self, grid: TimeGrid, vols: Array, mixing: Array | None) -> diffusions.Equation:
        if self.discrete_dividends is not None:
            raise ValueError("scheme must be 'exact' with discrete_dividends")
        size = np.size(self.spot)
        rate, dividend = (equity.on_the_clock(x, grid, size) for x in (self.rate, self.dividend))
        growth = jnp.diff(rate - dividend, axis=0) / jnp.asarray(grid.dt[:, None])
        return diffusions.Equation(
            lambda x, _, mixing, own: own[0] * x,
            lambda x, _, mixing, own: (
                (own[1] * x)[:, None] * (np.eye(size) if mixing is None else mixing)
            ),
            jnp.ravel(self.spot),
            size,
            mixing,
            (growth, vols),
            self.rate,
            0 if self.assets is None else None,
        )


def constant_vol(grid: TimeGrid) -> Any:
    def move(vol: Array, z: Normals) -> equity.Moves:
        root_dt = jnp.asarray(np.sqrt(grid.dt))[:, None]
        # W holds no parameter, so the adjoint never has to run back through the loop.
        brownian = running_sum(root_dt * z[:, 0])
        x = vol * (brownian - vol * jnp.asarray((grid.clock[1:, None] - grid.elapsed) / 2))
        return equity.Moves(x, (vol * root_dt)[:, None], own=(vol * root_dt, z[:, 0]))

    return move


def _general_moves(coefficients: Any, z: Normals) -> equity.Moves:
    deviations, mixing = coefficients
    if deviations.ndim == 2:
        x = running_sum(deviations * (z[:, 0] - deviations / 2))
        return equity.Moves(x, deviations[:, None], own=(deviations, z[:, 0]))
    if mixing is None:
        shocks, mixing = z, jnp.eye(z.shape[1])[..., None]
    elif mixing.shape[-1] == 1:
        shocks = jnp.einsum("ij,sjp->sip", mixing[..., 0], z, precision="highest")
    else:
        shocks = (mixing * z[:, None]).sum(2)
    x = running_sum(deviations * (shocks - deviations / 2))
    return equity.Moves(x, deviations[:, :, None] * mixing)
