"""An asset that is paid in another currency, at a fixed exchange rate.

Under that currency's measure the spot's Brownian motion gains the drift ``−ρ σ_fx``, so that

    dS/S = (r_own(t) − q(t) − ρ σ_fx(t) σ_S) dt + σ_S dW,

whatever its vol ``σ_S`` is. The drift goes into the spot's own normal, which leaves the law of any
stochastic vol, and of any jumps, as it was.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from diffmc.core.arrays import running_sum
from diffmc.core.checked import PLAUSIBLE_RATE, PLAUSIBLE_VOL, Rule, number, subtree
from diffmc.core.curve import VolCurve, knots_of, step_vols
from diffmc.core.grid import TimeGrid, Times
from diffmc.core.inputs import Numbers, as_array
from diffmc.core.labels import Labelled, Labels, assets_of, following
from diffmc.core.limits import MAX_CORRELATED, check_count
from diffmc.core.model import Model, Normals
from diffmc.core.observables import Hidden, Likelihood, Observable, OfAsset, Spot, Variance
from diffmc.core.stepping import Stepping
from diffmc.models.hull_white import HullWhite
from diffmc.models.paths import random_rate
from diffmc.models.paths.driver import SpotModel, check_joins
from diffmc.models.paths.legs import Legs
from diffmc.models.paths.motion import FineNormals, Motion, Path
from diffmc.models.paths.needs import Needs
from diffmc.models.paths.random_rate import ShortRate


def _of_the_model(name: str) -> Any:
    return property(lambda self: getattr(self.model, name))


class Quanto(SpotModel, Labelled):
    """A model's asset, paid one for one in another currency.

    Args:
        model: Any model of assets. It keeps the rate of their own currency, at which they grow.
        rate: That of the currency of payment, which discounts.
        fx_vol: A number or a ``VolCurve``. The exchange rate is so many units of the currency of
            payment for one of the asset's.
        correlation: Of that exchange rate with the spot. The inverse quote has the opposite sign.
        rate_correlation: Of the spot with ``rate``, if that is a ``HullWhite``.

    For several assets, each of the last three may have an entry for each. The schemes and the
    steps are the model's.
    """

    model: SpotModel = subtree()
    rate: ShortRate = number(plausible=PLAUSIBLE_RATE)
    fx_vol: Array | VolCurve = number(ranks=(0, 1), at_least=0, plausible=PLAUSIBLE_VOL)
    correlation: Array = number(ranks=(0, 1), at_least=-1, at_most=1)
    rate_correlation: Array | None = random_rate.correlation_field()

    def __init__(
        self,
        model: SpotModel,
        rate: Numbers | ShortRate,
        fx_vol: Numbers | VolCurve,
        correlation: Numbers,
        *,
        rate_correlation: Numbers = 0.0,
        _labels: Labels | None = None,  # for `dataclasses.replace`; they are the model's
    ) -> None:
        check_joins("model", model)
        assets = assets_of("the model's assets", model)
        self.model, self._labels = model, assets.remembered
        self.rate, self.rate_correlation = random_rate.as_rate_and_correlation(
            rate, following(assets, "rate_correlation", rate_correlation)
        )
        if isinstance(fx_vol, VolCurve):
            self.fx_vol = fx_vol._following(assets)
        else:
            self.fx_vol = as_array("fx_vol", following(assets, "fx_vol", fx_vol))
        self.correlation = as_array("correlation", following(assets, "correlation", correlation))

    assets, schemes, coupled_schemes = map(_of_the_model, ("assets", "schemes", "coupled_schemes"))
    _is_smooth, _drops, _weak_order = map(_of_the_model, ("_is_smooth", "_drops", "_weak_order"))
    _has_local_parameters = _of_the_model("_has_local_parameters")
    _may_jump_in_time, _spot_today = map(_of_the_model, ("_may_jump_in_time", "_spot_today"))
    _spot_correlation = _of_the_model("_spot_correlation")
    _share_beside_vol = _of_the_model("_own_share")

    def rules(self) -> Iterator[Rule]:
        check_count("the model of a Quanto", self.assets or 1, "assets", MAX_CORRELATED)
        assets = () if self.assets is None else (self.assets,)
        vol = self.fx_vol.vols[0] if isinstance(self.fx_vol, VolCurve) else self.fx_vol
        for name, value in [("fx_vol", vol), ("correlation", self.correlation)]:
            if value.shape not in ((), assets):
                raise ValueError(
                    f"{name} must be a single number, or one for each asset; got shape "
                    f"{value.shape} for {self.assets or 1} asset(s)"
                )
        yield from super().rules()
        yield from self.model._rules_to_join()
        room = self.model._own_share
        correlation = self.correlation + 0 * room
        allowed = "0 for a spot that is wholly correlated with its vol or its rate"
        yield Rule("correlation", correlation, (correlation == 0) | (room > 1e-6), allowed)

    @property
    def observables(self) -> tuple[type[Observable], ...]:  # type: ignore[override]
        shown = (kind for kind in (Variance, Likelihood) if kind in self.model.observables)
        return (*super().observables, *shown)

    @property
    def _reads_dates(self) -> bool:
        return super()._reads_dates or self.model._reads_dates

    def _vol_state(self, dates: Times, asset: int | None) -> list[Observable]:
        return self.model._vol_state(dates, asset)

    def _hidden_requests(self, dates: Times, asset: int | None) -> list[Hidden]:
        """The factors of the model's rate, which any of its assets shows, then the model's own."""
        count, shown_by = self.model._rate_factors, None if self.assets is None else asset or 0
        factors = [Hidden(dates, entry=i, asset=shown_by) for i in range(count)]
        own = self.model._hidden_requests(dates, asset)
        return [*factors, *(Hidden(dates, entry=count + x.entry, asset=x.asset) for x in own)]

    def _drops_on(self, dates: Sequence[float]) -> Array | None:
        return self.model._drops_on(dates)

    def _user_coefficients(self) -> tuple[Callable[[Array, Array], Array], Array, Array] | None:
        return self.model._user_coefficients()

    def _log_variance(self, horizon: float) -> Array | float:
        rate = self.rate._log_variance(horizon) if isinstance(self.rate, HullWhite) else 0
        return self.model._log_variance(horizon) + rate

    def _vol_tolerance(self, horizon: float) -> Array | float | None:
        return self.model._vol_tolerance(horizon)

    def _lognormal_twin(self, horizon: float, scheme: str) -> tuple[Model, Array]:
        return self.model._lognormal_twin(horizon, scheme)

    def _is_exact(self, requests: Sequence[Observable], stepping: Stepping) -> bool:
        watched = self._has_random_rate and Needs.of(requests).between
        return self.model._is_exact(requests, stepping) and not watched

    def _steps(self, requests: Sequence[Observable], stepping: Stepping) -> TimeGrid:
        """The drift must be constant within each."""
        held = Spot(Needs.of(requests).with_knots(knots_of(self.fx_vol), self.model._vol_knots))
        return self.model._grid([*(x for x in requests if isinstance(x, OfAsset)), held], stepping)

    def _padded_steps(
        self, grid: TimeGrid, requests: Sequence[Observable], least: int
    ) -> int | None:
        return self.model._padded_steps(grid, requests, least)

    def _legs(self, needs: Needs, stepping: Stepping, grid: TimeGrid) -> Legs:
        legs = self.model._legs(needs._replace(steered=True), stepping, grid)
        vols = step_vols(self.fx_vol, grid.clock, self.assets or 1)
        drifts = -self.correlation * vols * jnp.sqrt(grid.dt)[:, None]
        motions = list(map(_drifting, legs.motions, jnp.split(drifts, len(legs.motions), 1)))
        if isinstance(rate := self.rate, HullWhite):
            each = zip(motions, jnp.split(self._rate_correlations, len(motions)), strict=True)
            motions = [random_rate.discounted(x, rate, own, grid, earns=False) for x, own in each]
        return Legs(motions, legs.correlation, legs.shared + random_rate.factors_of(rate))


def _drifting(motion: Motion, drifts: Float[Array, "steps assets"]) -> Motion:
    """With those means for the spots' normals, and none of its own interest."""

    def move(coefficients: PyTree, z: Normals, fine: FineNormals | None) -> Path:
        own, drifts, means, shift = coefficients
        whole = jnp.pad(shift, ((0, 0), (0, z.shape[1] - shift.shape[1]), (0, 0)))
        fine = None if fine is None else fine + whole[:, None] / math.sqrt(fine.shape[1])
        path = motion.move(own, z + whole, fine).given(means[:, 0])
        foreign = (*path.rate_factors, *path.foreign_factors)
        path = path._replace(interest=None, rate_factors=(), foreign_factors=foreign)
        if path.unevenness is not None:  # a drift goes with the mean vol
            path = path._replace(x=path.x - running_sum(drifts * path.unevenness))
        if path.centre is None:
            return path
        shift = whole[:, : path.loadings.shape[-2]]
        moved = (path.loadings * (shift if path.centre.ndim == 2 else shift[:, None])).sum(-2)
        return path._replace(centre=path.centre + moved)

    means = motion.brownian.on_own(drifts[..., None])[..., 0]
    shift = (means[..., None] * motion.brownian.own).sum(1)
    return motion._replace(
        coefficients=(motion.coefficients, drifts[:, 0], means, shift),
        move=move,
        traits=motion.traits._replace(density=False),
    )
