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
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.arrays import take_rows
from diffmc.core.breaks import with_derivatives
from diffmc.core.checked import PLAUSIBLE_RATE, PLAUSIBLE_VOL, Rule, number, static
from diffmc.core.grid import TimeGrid
from diffmc.core.inputs import Numbers, as_array, is_traced
from diffmc.core.model import Normals, Simulation
from diffmc.core.observables import Observable
from diffmc.core.special import fast_exp, reciprocal
from diffmc.core.stepping import Stepping
from diffmc.models.curves import rates
from diffmc.models.curves.evolution import Dynamics, Row, evolve_curve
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


class LiborMarketModel(rates.RateModel):
    """Lognormal simple forward rates.

    Args:
        forwards: ``n`` simple rates for consecutive periods. The first is fixed today.
        vols: Shape ``(n − 1,)``, or ``(n − 1, factors)`` with loadings of either sign. Row 0
            belongs to whichever rate fixes next, row 1 to the one after it, and so on.
        accrual: The periods' length in years: one number, or one for each period.
        shift: ``forward + shift`` is lognormal, so rates can fall to ``−shift``.

    By default it takes one step a period. ``max_step`` cuts each period into equal steps.
    ``scheme`` is ``"log_euler"`` (the default) or ``"predictor_corrector"``, which takes the same
    normals and has far less bias on long steps at high vols.
    """

    forwards: Array = number(ranks=(1,), plausible=PLAUSIBLE_RATE)
    vols: Array = number(ranks=(1, 2), plausible=PLAUSIBLE_VOL)
    accrual: float | tuple[float, ...] = static()
    shift: Array = number(plausible=PLAUSIBLE_RATE)

    schemes = tuple(_SCHEMES)

    def __init__(
        self, forwards: Numbers, vols: Numbers, accrual: Numbers, shift: Numbers = 0.0
    ) -> None:
        vols, accrual = rates.by_period(forwards, vols, accrual)
        self.forwards = as_array("forwards", forwards)
        self.vols = as_array("vols", vols)
        rates.check_curve_shapes(self.forwards.shape, self.vols.shape)
        self.accrual = rates.as_accrual(accrual, len(self.forwards))
        self.shift = as_array("shift", shift)

    @property
    def _simple_forwards(self) -> Array:
        return self.forwards

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield from rates.vol_rules(self.forwards, self.vols)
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

        def run(coefficients: Any, z: Normals) -> list[Array]:
            today, vols, shift = coefficients
            start = (today + shift) / (today + 1 / tenor.accruals[: places.rates, None])
            curves = evolve_curve(dynamics, tenor, *steps, start, vols, None, z)

            def forwards(date: np.ndarray, rate: np.ndarray) -> Array:
                q, frequency = curves.at(date, rate), 1 / rates.accruals(tenor, rate)
                moved = (frequency - shift) * q * reciprocal(_rest(q)) - shift
                # Rounding must not take a rate that has stayed at a strike into the money.
                first, given = (take_rows(x[:, :1], rate) for x in (start, today))
                return with_derivatives(jnp.where(q == first, given, moved), moved)

            return rates.observe(requests, places, tenor, grid, forwards)

        vols = rates.vol_table(self.vols, places.rates)
        coefficients, random = (self.forwards[: places.rates], vols, self.shift), (vols != 0).any()
        return Simulation(grid, vols.shape[1], coefficients, run, random, places.rates, aged=True)
