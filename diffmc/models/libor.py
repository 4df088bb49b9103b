"""The LIBOR market model (Brace, Gatarek and Musiela, 1997), shifted, under the spot measure.

While rate ``e`` is the next to fix, each rate ``i ≥ e`` has ``σ_i = vols[i − e]``, and with
``X_i = L_i + shift``

    dX_i / X_i = σ_i · Σ_{j=e..i} σ_j h_j X_j / (1 + h_j L_j) dt + σ_i · dW.

The scheme is Euler's on ``log X``, with every rate taken at the start of the step. What is
stepped is the drift's own fraction ``q = h X / (1 + h L)``, whose log-odds are ``log X`` less a
constant. A step then takes one division, beside its ``exp``, and the adjoint takes none.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.arrays import take_rows
from diffmc.core.checked import PLAUSIBLE_RATE, PLAUSIBLE_VOL, Rule, number, static
from diffmc.core.grid import Tenor
from diffmc.core.inputs import Numbers, as_array
from diffmc.core.jumps import with_derivatives
from diffmc.core.model import Model, Normals, Simulation
from diffmc.core.observables import Observable
from diffmc.core.special import fast_exp, reciprocal
from diffmc.core.stepping import Stepping
from diffmc.models import rates
from diffmc.models.curve_evolution import Dynamics, Row, evolve_curve
from diffmc.models.factors import Factors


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


class LiborMarketModel(Model):
    """Lognormal simple forward rates.

    Args:
        forwards: ``n`` simple rates for consecutive periods. The first is fixed today.
        vols: Shape ``(n − 1,)``, or ``(n − 1, factors)`` with loadings of either sign. Row 0
            belongs to whichever rate fixes next, row 1 to the one after it, and so on.
        accrual: The periods' length in years: one number, or one for each period.
        shift: ``forward + shift`` is lognormal, so rates can fall to ``−shift``.

    By default it takes one step a period. ``max_step`` cuts each period into equal steps.
    """

    forwards: Array = number(ranks=(1,), plausible=PLAUSIBLE_RATE)
    vols: Array = number(ranks=(1, 2), plausible=PLAUSIBLE_VOL)
    accrual: float | tuple[float, ...] = static()
    shift: Array = number(plausible=PLAUSIBLE_RATE)

    observables = rates.RATE_OBSERVABLES
    schemes = ("log_euler",)

    def __init__(
        self, forwards: Numbers, vols: Numbers, accrual: Numbers, shift: Numbers = 0.0
    ) -> None:
        self.forwards = as_array("forwards", forwards)
        self.vols = as_array("vols", vols)
        rates.check_curve_shapes(self.forwards.shape, self.vols.shape)
        self.accrual = rates.as_accrual(accrual, len(self.forwards))
        self.shift = as_array("shift", shift)

    @property
    def tenor(self) -> Tenor:
        return Tenor(np.broadcast_to(self.accrual, self.forwards.shape))

    @property
    def _simple_forwards(self) -> Array:
        return self.forwards

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield from rates.vol_rules(self.forwards, self.vols)
        allowed = "> −shift (use a shift for negative rates)"
        positive = self.forwards + self.shift > 0
        yield Rule("forwards", self.forwards, positive, allowed, low=-self.shift)
        largest = 1 / float(np.max(self.accrual))
        allowed, least = f"< 1 / accrual = {largest:g}", -self.forwards.min()
        yield Rule("shift", self.shift, self.shift < largest, allowed, low=least, high=largest)

    def discretise(self, requests: Sequence[Observable], stepping: Stepping) -> Simulation:
        tenor = self.tenor
        needs = rates.CurveNeeds.of(requests, tenor, stepping)

        def run(coefficients: Any, z: Normals) -> list[Array]:
            today, vols, shift = coefficients
            start = (today + shift) / (today + 1 / tenor.accruals[: needs.rates, None])
            curves = evolve_curve(
                _LOG_EULER, tenor, needs.grid, needs.snapshots, start, vols, None, z
            )

            def forwards(date: np.ndarray, rate: np.ndarray) -> Array:
                q, frequency = curves.at(date, rate), 1 / tenor.accruals[rate][..., None]
                moved = (frequency - shift) * q * reciprocal(_rest(q)) - shift
                # Rounding must not take a rate that has stayed at a strike into the money.
                first, given = (take_rows(x[:, :1], rate) for x in (start, today))
                return with_derivatives(jnp.where(q == first, given, moved), moved)

            return rates.observe(requests, tenor, needs.grid, forwards)

        vols = rates.vol_table(self.vols, needs.rates)
        coefficients = self.forwards[: needs.rates], vols, self.shift
        return Simulation(
            needs.grid,
            vols.shape[1],
            coefficients,
            run,
            (vols != 0).any(),
            state=needs.rates,
            aged=True,
        )
