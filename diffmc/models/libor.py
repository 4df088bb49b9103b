"""The LIBOR market model (Brace, Gatarek and Musiela, 1997), shifted, under the spot measure.

While rate ``e`` is the next to fix, each rate ``i ≥ e`` has ``σ_i = vols[i − e]``, and with
``X_i = L_i + shift``

    dX_i / X_i = σ_i · Σ_{j=e..i} σ_j h_j X_j / (1 + h_j L_j) dt + σ_i · dW.

The default scheme is Euler's on ``log X``, with every rate taken at the start of the step. What is
stepped is the drift's own fraction ``q = h X / (1 + h L)``, whose log-odds are ``log X`` less a
constant. A step then takes one division, beside its ``exp``, and the adjoint takes none.

The predictor-corrector scheme (Hunter, Jäckel and Joshi, 2001) takes the mean of the drifts at the
step's two ends. It is in the iterative form: a rate's drift depends on no later rate, so each is
corrected in turn, with the corrected values of those before it.

The overnight rate compounded over a period is that period's rate, which goes on diffusing after it
has fixed, with ``vols[0]`` times the share of the period that is left (Lyashenko and Mercurio,
2019). The numeraire is then the bond that pays with it, so it has no drift and moves no other rate.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.arrays import prepend, running_sum, take_rows
from diffmc.core.breaks import with_derivatives
from diffmc.core.checked import PLAUSIBLE_RATE, PLAUSIBLE_VOL, Rule, number, static
from diffmc.core.fields import gained
from diffmc.core.grid import Tenor, TimeGrid
from diffmc.core.inputs import Numbers, as_array, is_traced
from diffmc.core.model import Normals, Simulation
from diffmc.core.nodes import check_chronological
from diffmc.core.observables import Observable
from diffmc.core.rate_observables import Compounded
from diffmc.core.special import fast_exp, reciprocal
from diffmc.core.stepping import Stepping
from diffmc.models.curves import rates
from diffmc.models.curves.dynamics import Dynamics, Row
from diffmc.models.curves.evolution import evolve_curve
from diffmc.models.curves.factors import Factors


def _load(row: Row) -> Factors:
    return row.vol * row.state


def _change(row: Row, total: Factors) -> Array:
    return (row.vol * ((total - row.vol * 0.5) * row.dt + row.shock)).sum()


def _moved(q: Array, change: Array) -> Array:
    grown = q * fast_exp(change)
    return grown / ((1 - q) + grown)


def _rest(q: Array) -> Array:
    """``1 − q``, for which an exploding rate would in the end leave nothing."""
    return jnp.maximum(1 - q, jnp.finfo(q.dtype).eps)


_LOG_EULER = Dynamics(lambda tenor: None, _load, _change, _moved, lambda q: q * _rest(q))
_SCHEMES = {
    "log_euler": _LOG_EULER,
    "predictor_corrector": dataclasses.replace(_LOG_EULER, corrected=True),
}


def _within_periods(
    tenor: Tenor, grid: TimeGrid, first_steps: np.ndarray, vols: Array, z: Normals
) -> Array:
    """How far each period's ``log X`` moves after it has fixed. ``vols`` may have a row a step."""
    period = np.repeat(np.arange(len(first_steps) - 1), np.diff(first_steps))
    end, length = tenor.dates[period + 1], tenor.accruals[period]
    before, after = (end - grid.clock[:-1]) / length, (end - grid.clock[1:]) / length
    variance = grid.dt * (before**2 + before * after + after**2) / 3
    deviations = vols * jnp.sqrt(variance)[:, None, None]
    moves = prepend(0, running_sum((deviations * (z - deviations / 2)).sum(1)))
    return jnp.diff(take_rows(moves, first_steps), axis=0)


class LiborMarketModel(rates.RateModel):
    """Lognormal simple forward rates.

    Args:
        forwards: ``n`` simple rates for consecutive periods. The first is fixed today.
        vols: Shape ``(n − 1,)``, or ``(n − 1, factors)`` with loadings of either sign. Row 0
            belongs to whichever rate fixes next, row 1 to the one after it, and so on.
        accrual: The periods' length in years: one number, or one for each period.
        shift: ``forward + shift`` is lognormal, so rates can fall to ``−shift``.
        vol_scales: Makes the vols depend on calendar time too: during period ``i`` all are
            multiplied by ``vol_scales[i]``. Shape ``(n − 1,)``, or that of ``vols`` for a scale for
            each factor.

    By default it takes one step a period. ``max_step`` cuts each period into equal steps.
    ``scheme`` is ``"log_euler"`` (the default) or ``"predictor_corrector"``, which takes the same
    normals and has far less bias on long steps at high vols.
    """

    forwards: Array = number(ranks=(1,), plausible=PLAUSIBLE_RATE)
    vols: Array = number(ranks=(1, 2), plausible=PLAUSIBLE_VOL)
    accrual: float | tuple[float, ...] = static()
    shift: Array = number(plausible=PLAUSIBLE_RATE)
    vol_scales: Array | None = gained(number(ranks=(1, 2), at_least=0))

    observables = (*rates.RateModel.observables, Compounded)
    schemes = tuple(_SCHEMES)

    def __init__(
        self,
        forwards: Numbers,
        vols: Numbers,
        accrual: Numbers,
        shift: Numbers = 0.0,
        *,
        vol_scales: Numbers | None = None,
    ) -> None:
        vols, accrual = rates.by_period(forwards, vols, accrual)
        self.forwards = as_array("forwards", forwards)
        self.vols = as_array("vols", vols)
        rates.check_curve_shapes(self.forwards.shape, self.vols.shape)
        self.accrual = rates.as_accrual(accrual, len(self.forwards))
        self.shift = as_array("shift", shift)
        if vol_scales is not None:
            check_chronological("vol_scales", vol_scales)
        self.vol_scales = None if vol_scales is None else as_array("vol_scales", vol_scales)

    def _scales(self, periods: np.ndarray) -> Array | None:
        """By period and factor. The curve's last period has those of the one before it."""
        if self.vol_scales is None:
            return None
        count = len(self.forwards)
        table = rates.vol_table(self.vol_scales, count)
        table = jnp.broadcast_to(table, rates.vol_table(self.vols, count).shape)
        return take_rows(table, np.minimum(periods, count - 2))

    @property
    def _simple_forwards(self) -> Array:
        return self.forwards

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield from rates.vol_rules(self.forwards, self.vols)
        shapes = self.vols.shape[:1], self.vols.shape
        if self.vol_scales is not None and self.vol_scales.shape not in shapes:
            raise ValueError(
                f"vol_scales must have shape {shapes[0]}, an entry for each period but the last, "
                f"or that of vols, {shapes[1]}; got shape {self.vol_scales.shape}"
            )
        allowed = "> −shift (use a shift for negative rates)"
        positive = self.forwards + self.shift > 0
        yield Rule("forwards", self.forwards, positive, allowed, low=-self.shift)
        largest, least = 1 / self.tenor.accruals.max(), -self.forwards.min()
        allowed = "< 1 / accrual" + ("" if is_traced(largest) else f" = {largest:g}")
        yield Rule("shift", self.shift, self.shift < largest, allowed, low=least, high=largest)

    def _simulation(
        self, requests: Sequence[Observable], stepping: Stepping, grid: TimeGrid
    ) -> Simulation:
        tenor, (places, first_steps) = self.tenor, self._places(requests, grid)
        dynamics, steps = _SCHEMES[stepping.scheme], (grid, first_steps, places.snapshots)
        compounds = any(isinstance(request, Compounded) for request in requests)
        if compounds and len(self.forwards) == 1:
            raise ValueError("a compounded rate takes vols[0], so it needs two or more forwards")

        def run(coefficients: Any, z: Normals) -> list[Array]:
            today, vols, shift, scales = coefficients
            start = (today + shift) / (today + 1 / tenor.accruals[: places.rates, None])
            curves = evolve_curve(dynamics, tenor, *steps, start, vols, None, z, scales)

            def forwards(date: np.ndarray, rate: np.ndarray) -> Array:
                q, frequency = curves.at(date, rate), 1 / rates.accruals(tenor, rate)
                moved = (frequency - shift) * q * reciprocal(_rest(q)) - shift
                # Rounding must not take a rate that has stayed at a strike into the money.
                first, given = (take_rows(x[:, :1], rate) for x in (start, today))
                return with_derivatives(jnp.where(q == first, given, moved), moved)

            overnight = None
            if compounds:
                periods, own = (
                    np.arange(places.periods),
                    vols[:1] * (1 if scales is None else scales),
                )
                fixings = forwards(periods, periods)
                moves = jnp.expm1(_within_periods(tenor, grid, first_steps, own, z))
                interest = rates.accruals(tenor, periods) * (
                    fixings + (fixings + shift[None]) * moves
                )
                overnight = prepend(0, running_sum(jnp.log1p(interest)))
            return rates.observe(requests, places, tenor, grid, forwards, overnight)

        vols = rates.vol_table(self.vols, places.rates)
        scales = self._scales(np.repeat(np.arange(places.periods), np.diff(first_steps)))
        coefficients = self.forwards[: places.rates], vols, self.shift, scales
        random = (vols != 0).any()
        return Simulation(grid, vols.shape[1], coefficients, run, random, places.rates, aged=True)
