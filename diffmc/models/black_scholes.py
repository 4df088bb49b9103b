"""Black-Scholes: ``dS_i/S_i = (r(t) − q_i(t)) dt + σ_i(t) dW_i``, with correlated ``W``.

The default steps are exact: ``S(t) = F(t) exp(∫σ dW − ∫σ² dt / 2)``. Euler's and Milstein's schemes
step ``S`` itself, as Giles does.
"""

from collections.abc import Iterator, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from diffmc.core.arrays import nonzero, numpy_for, running_sum
from diffmc.core.checked import PLAUSIBLE_RATE, PLAUSIBLE_VOL, Rule, number, subtree
from diffmc.core.curve import Curve, VolCurve, as_rate, knots_of, step_vols
from diffmc.core.grid import TimeGrid, Times
from diffmc.core.inputs import Numbers, as_array
from diffmc.core.labels import (
    Axis,
    Labelled,
    Labels,
    assets_of,
    following,
    leading,
    square,
    square_following,
)
from diffmc.core.model import Model, Normals
from diffmc.core.observables import Observable
from diffmc.core.stepping import Stepping, short_steps
from diffmc.models.correlation import correlation_rules, is_singular, root
from diffmc.models.dividends import Dividends, as_dividends
from diffmc.models.equity import AssetModel
from diffmc.models.paths import diffusions
from diffmc.models.paths.forwards import on_the_clock
from diffmc.models.paths.motion import Brownian, FineNormals, Motion, Path, Traits
from diffmc.models.paths.needs import Needs
from diffmc.models.paths.random_rate import ShortRate, as_rate_and_correlation, correlation_field

_LONGEST_BRIDGE = 1.0  # years: the discount to a hit is taken to second order within a step


class BlackScholes(AssetModel, Labelled):
    """One lognormal asset, or several.

    Args:
        spot: A number, or a vector for several assets.
        vol: A number, one for each asset, or a ``VolCurve``.
        rate: A number, a ``Curve``, or a ``HullWhite`` for a random short rate.
        dividend: A continuous yield: a number, one for each asset, or a ``Curve``.
        correlation: One number for every pair, or a matrix, which may be singular. By default the
            assets are independent.
        discrete_dividends: ``Dividends`` on dates.
        rate_correlation: Of the spot with a random rate. It may have an entry for each factor of
            that; or for each of several assets, an entry or a row.

    pandas objects are aligned by their labels, and the assets keep the order of ``spot``.

    ``scheme`` is ``"exact"`` (the default), which steps from one product date to the next, or
    ``"euler"`` or ``"milstein"``.
    """

    spot: Array = number(ranks=(0, 1), above=0)
    vol: Array | VolCurve = number(ranks=(0, 1), at_least=0, plausible=PLAUSIBLE_VOL)
    rate: ShortRate = number(plausible=PLAUSIBLE_RATE)
    rate_correlation: Array | None = correlation_field()
    dividend: Array | Curve = number(ranks=(0, 1), plausible=PLAUSIBLE_RATE)
    correlation: Array | None = number(ranks=(0, 2))
    discrete_dividends: Dividends | None = subtree()

    schemes = ("exact", "euler", "milstein")
    _martingale_schemes = ("exact",)
    _is_smooth = True

    def __init__(
        self,
        spot: Numbers,
        vol: Numbers | VolCurve,
        rate: Numbers | ShortRate,
        dividend: Numbers | Curve = 0.0,
        correlation: Numbers | None = None,
        *,
        discrete_dividends: Dividends | None = None,
        rate_correlation: Numbers = 0.0,
        _labels: Labels | None = None,  # by which `dataclasses.replace` keeps them
    ) -> None:
        correlation, correlated = square("correlation", correlation)
        paid = as_dividends(discrete_dividends)
        assets = leading(
            Axis("the model's assets", _labels) if _labels else Axis.of("spot", spot),
            assets_of("the columns of vol", vol)
            if isinstance(vol, VolCurve)
            else Axis.of("vol", vol),
            Axis.of("dividend", dividend),
            correlated,
            assets_of("the columns of discrete_dividends", paid),
        )
        self._labels = assets.remembered
        self.spot = as_array("spot", following(assets, "spot", spot))
        if isinstance(vol, VolCurve):
            self.vol = vol._following(assets)
        else:
            self.vol = as_array("vol", following(assets, "vol", vol))
        rate_correlation = following(assets, "rate_correlation", rate_correlation)
        self.rate, self.rate_correlation = as_rate_and_correlation(rate, rate_correlation)
        self.dividend = as_rate("dividend", following(assets, "dividend", dividend))
        correlation = square_following(assets, "correlation", correlation)
        self.correlation = None if correlation is None else as_array("correlation", correlation)
        self.discrete_dividends = None if paid is None else paid._following(assets)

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

    @property
    def _spot_correlation(self) -> Array | None:
        return self.correlation

    def _takes_short_steps(self, needs: Needs) -> bool:
        """A bridge is exact only where the drift is constant."""
        return needs.short_steps or (needs.between and self._has_random_rate)

    def _is_exact(self, requests: Sequence[Observable], stepping: Stepping) -> bool:
        return stepping.scheme == "exact" and not self._takes_short_steps(Needs.of(requests))

    @property
    def _constant_vol(self) -> Array | None:
        plain = self.assets is None and not (self._drops or self._has_random_rate)
        return self.vol if plain and not isinstance(self.vol, VolCurve) else None

    @property
    def _vol_knots(self) -> Times:
        return knots_of(self.vol)

    def _log_variance(self, horizon: float) -> Array:
        return self._mean_vols(horizon).max() ** 2 * horizon

    def _mean_vols(self, horizon: float) -> Array:
        xp = numpy_for(horizon)
        return step_vols(self.vol, xp.array([0, xp.maximum(horizon, 1e-6)]), self.assets)[0]

    def _lognormal_twin(self, horizon: float, scheme: str) -> tuple[Model, Array]:
        if self.assets is not None:
            return super()._lognormal_twin(horizon, scheme)
        if scheme == "exact" and self._constant_vol is not None:
            return self, jnp.ones(1)
        return BlackScholes(
            self.spot, self._mean_vols(horizon), self._curve, self.dividend
        ), jnp.ones(1)

    def _steps(self, requests: Sequence[Observable], stepping: Stepping) -> TimeGrid:
        needs, exact = Needs.of(requests), stepping.scheme == "exact"
        # One asset's move over any time is normal, but anything more needs a constant vol.
        whole_moves = exact and np.size(self.spot) == 1 and not needs.between
        dates = self._step_dates(needs, () if whole_moves else knots_of(self.vol))
        default = (lambda _: _LONGEST_BRIDGE) if needs.survival else None
        short = self._takes_short_steps(needs) or not exact
        return stepping.grid(dates, short_steps if short else default)

    def _log_motion(self, needs: Needs, stepping: Stepping, grid: TimeGrid) -> Motion:
        size, real = np.size(self.spot), grid.dt > 0
        vols = step_vols(self.vol, grid.clock, self.assets)
        mixing = None if self.correlation is None else root(self.correlation, size)
        singular = jnp.asarray(is_singular(self.correlation, size))
        traits = Traits(
            random=((vols != 0).T & real).any(),
            state=size,
            on_a_bound=singular & (grid.steps > 0),
            density=((vols != 0).T | ~real).all() & ~singular,
        )
        unit = jnp.eye(size)  # NumPy would fill it, though most programs never read it
        brownian = Brownian((unit if mixing is None else mixing)[None], unit)
        if stepping.scheme != "exact":
            motion = self._equation(grid, vols, mixing).motion(needs, stepping, grid, traits)
            return motion._replace(brownian=brownian)
        if self.assets is None and not isinstance(self.vol, VolCurve):
            return constant_vol(self.vol, grid, traits)
        coefficients = (vols.T * jnp.sqrt(grid.dt)).T, mixing
        return Motion(
            size, coefficients, _general_moves, traits, memoryless=True, brownian=brownian
        )

    def _equation(self, grid: TimeGrid, vols: Array, mixing: Array | None) -> diffusions.Equation:
        if self._drops:
            raise ValueError("scheme must be 'exact' with discrete_dividends")
        size = np.size(self.spot)
        rate, dividend = (on_the_clock(x, grid, size) for x in (self._curve, self.dividend))
        growth = jnp.diff(rate - dividend, axis=0) / nonzero(grid.dt)[:, None]
        return diffusions.Equation(
            lambda x, _, mixing, own: own[0] * x,
            lambda x, _, mixing, own: (
                (own[1] * x)[:, None] * (np.eye(size) if mixing is None else mixing)
            ),
            jnp.ravel(self.spot),
            size,
            mixing,
            (growth, vols),
            0 if self.assets is None else None,
            skews=False,
        )


def constant_vol(vol: Array, grid: TimeGrid, traits: Traits) -> Motion:
    def move(vol: Array, z: Normals, fine: FineNormals | None) -> Path:
        root_dt = jnp.sqrt(grid.dt)[:, None]
        # W holds no parameter, so the adjoint never has to run back through the loop.
        brownian = running_sum(root_dt * z[:, 0])
        x = vol * (brownian - vol * jnp.asarray((grid.clock[1:, None] - grid.clock[0]) / 2))
        return Path(x, (vol * root_dt)[:, None], increments=(vol * root_dt, z[:, 0]))

    return Motion(1, vol, move, traits)


def _general_moves(coefficients: PyTree, z: Normals, fine: FineNormals | None) -> Path:
    deviations, mixing = coefficients
    if deviations.ndim == 2:
        x = running_sum(deviations * (z[:, 0] - deviations / 2))
        return Path(x, deviations[:, None], increments=(deviations, z[:, 0]))
    if mixing is None:
        shocks, mixing = z, jnp.eye(z.shape[1])[..., None]
    elif mixing.shape[-1] == 1:
        shocks = jnp.einsum("ij,sjp->sip", mixing[..., 0], z, precision="highest")
    else:
        shocks = (mixing * z[:, None]).sum(2)
    x = running_sum(deviations * (shocks - deviations / 2))
    return Path(x, deviations[:, :, None] * mixing, centre=x - deviations * shocks)
