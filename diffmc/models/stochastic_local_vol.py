"""Heston's variance under a local leverage (Jex, Henderson and Wang, 1999; Lipton, 2002).

    dS/S = (r(t) − q(t)) dt + L(t, S) √v (ρ dW₁ + √(1 − ρ²) dW₂)
    dv   = κ (θ − v) dt + ε √v dW₁

The variance takes Heston's steps, and the spot those of ``leverage_steps``. A step uses two
normals: the variance's, then the spot's own. The leverage reads the spot itself, so a random
rate's interest and any discrete dividends come inside the loop.
"""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from diffmc.core.arrays import matmul, prepend
from diffmc.core.checked import subtree
from diffmc.core.grid import TimeGrid
from diffmc.core.inputs import check_type
from diffmc.core.loops import scan_steps
from diffmc.core.model import Model, Normals
from diffmc.core.modules import edited
from diffmc.core.observables import Observable
from diffmc.core.special import safe_sqrt
from diffmc.core.stepping import Stepping
from diffmc.models.dividends import log_drop
from diffmc.models.equity import AssetModel, graded_grid, local_steps
from diffmc.models.heston import Heston, unevenness
from diffmc.models.heston_steps import by_step_and_shared
from diffmc.models.leverage_steps import Leveraged, Profile, State
from diffmc.models.paths.forwards import Forwards
from diffmc.models.paths.motion import FineNormals, Motion, Path
from diffmc.models.paths.needs import Needs
from diffmc.models.surfaces import INSTANT, VolGrid


def _of_heston(name: str) -> Any:
    return property(lambda self: getattr(self.heston, name))


class StochasticLocalVol(AssetModel):
    """Heston's model, with the spot's vol multiplied by a function of the time and the spot.

    Args:
        heston: The variance, and the spot, rate and dividends.
        leverage: The multiplier, in the ``vols`` of a ``VolGrid``. ``fit_leverage`` finds the one
            that reprices a surface. Greeks reach each node, and hold all the others fixed.

    The schemes are Heston's. The default step is at most 1/64 of a year, and at most 1/32 of the
    time from today to the next date.
    """

    heston: Heston = subtree()
    leverage: VolGrid = subtree()

    observables, schemes = Heston.observables, Heston.schemes
    coupled_schemes, _martingale_schemes = Heston.coupled_schemes, Heston._martingale_schemes
    _has_local_parameters = True

    spot, rate, rate_correlation = map(_of_heston, ("spot", "rate", "rate_correlation"))
    dividend, discrete_dividends = map(_of_heston, ("dividend", "discrete_dividends"))
    _share_beside_vol = _of_heston("_share_beside_vol")

    def __init__(self, heston: Heston, leverage: VolGrid) -> None:
        check_type("heston", heston, Heston, "a Heston")
        check_type("leverage", leverage, VolGrid, "a VolGrid")
        self.heston, self.leverage = heston, leverage

    def _with_rate(self, rate: Any, like: Any) -> Self:
        return edited(self, heston=self.heston._with_rate(rate, like))

    def _typical(self, horizon: float, moneyness: float) -> Array:
        """The root mean square of the leverage until then, at a log distance from the spot."""
        clock = jnp.maximum(horizon, INSTANT) * jnp.linspace(0, 1, 9)
        level = jnp.full(8, jnp.log(self.spot))
        found = self.leverage._step_vols(clock, jnp.full((8, 1), moneyness), lambda _: level)
        return safe_sqrt((found**2).mean())

    def _log_variance(self, horizon: float) -> Array:
        """The puts' wing may have the highest leverage, but no mean is carried there."""
        leverage = jnp.maximum(self._typical(horizon, 0.0), self._typical(horizon, 1.0))
        return leverage**2 * self.heston._log_variance(horizon)

    def _lognormal_twin(self, horizon: float, scheme: str) -> tuple[Model, Array]:
        twin: Any
        twin, loadings = self.heston._lognormal_twin(horizon, scheme)
        return edited(twin, vol=twin.vol * self._typical(horizon, 0.0)), loadings

    def _steps(self, requests: Sequence[Observable], stepping: Stepping) -> TimeGrid:
        needs = Needs.of(requests)
        dates = self.heston._step_dates(needs, self.leverage._jumps)
        if stepping.scheme == "qe" and needs.bridges:
            return graded_grid(stepping, dates, local_steps)
        return stepping.grid(dates, local_steps)

    def _log_motion(self, needs: Needs, stepping: Stepping, grid: TimeGrid) -> Motion:
        own, layout = self.heston._log_motion(needs, stepping, grid), self.leverage._layout
        weighted = stepping.scheme == "qe" and stepping.derivatives != "path"
        shares = layout.mean_shares(grid.clock)

        def advance(state: State, shared: Any, inputs: Any) -> Any:
            (cells, common), (own, profile, z_variance, z_spot, growth, paid) = shared, inputs
            step = Leveraged(eqx.combine(own, common), profile)
            taken = step(
                cells, state._replace(x=state.x + growth / 2), z_variance, z_spot, weighted
            )
            x = taken.state.x + growth / 2
            drop = None if paid is None else log_drop(x, *paid)
            state = taken.state._replace(x=x if drop is None else x + drop)
            nudge = taken.nudge if needs.joined else None
            return state, (taken._replace(state=state, nudge=nudge), drop)

        def move(coefficients: PyTree, z: Normals, fine: FineNormals | None) -> Path:
            (v0, steps, mix, pull, _), nodes, trend, paid = coefficients
            rows = matmul(shares, nodes.reshape(len(nodes), -1)).reshape(-1, *nodes.shape[1:])
            profiles, growth = Profile.of(layout.cells, rows), jnp.diff(trend, axis=0)
            growth = growth + z[:, 2] if z.shape[1] > 2 else growth  # by a random rate
            start = State.today(layout.cells, rows[:1].sum(0), v0, trend[0], z.shape[-1])
            by_step, common = by_step_and_shared(steps)
            inputs = by_step, profiles, z[:, 0], z[:, 1], growth, paid
            taken, drops = scan_steps(advance, start, (layout.cells, common), inputs, grid._count)
            root, (variance, x, leverage) = safe_sqrt(taken.integral), taken.state
            path = Path(
                x,
                (leverage * root)[:, None] * mix,
                variance=jnp.maximum(variance, 0),
                ratios=taken.ratio,
                jumps=drops,
                nudges=taken.nudge,
            )
            if stepping.scheme == "qe" and needs.steered:
                uneven = unevenness(start.variance, variance, root, grid)
                path = path._replace(unevenness=leverage * uneven)
            if stepping.scheme != "qe" and drops is None:
                centre = prepend(start.x, x)[:-1] + growth - (leverage * root) ** 2 / 2
                path = path._replace(centre=centre)
            if stepping.scheme == "euler" or not needs.bridges:
                return path
            midway, slopes = taken.at_the_middle(0 if pull is None else pull)
            return path._replace(midway=(midway * root)[:, None] * mix, slopes=slopes)

        trend = Forwards(self.spot, self._curve, self.dividend, None).trend(grid)
        paid = self.discrete_dividends and self.discrete_dividends._by_step(grid)
        return own._replace(
            coefficients=(own.coefficients, self.leverage.vols, trend, paid),
            move=move,
            start=trend[0],
            traits=own.traits._replace(density=False, state=6),
        )
