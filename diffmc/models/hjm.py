"""The discrete Heath-Jarrow-Morton model of Glasserman, Heidelberger and Shahabuddin (1999).

``F_j`` is the continuously compounded forward for a period of length ``h_j``, with volatility
``s_j``. While rate ``e`` is the next to fix, each rate ``j ≥ e`` takes the step

    ΔF_j = (|A_j|² − |A_{j−1}|²) Δt / (2 h_j) + s_j · ΔW,    A_j = Σ_{l=e..j} h_l s_l.

That drift makes deflated bonds exact martingales, at any step size. The paper's printed sums start
one rate too early.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.batching import over_paths
from diffmc.core.checked import PLAUSIBLE_RATE, PLAUSIBLE_VOL, Rule, number, static
from diffmc.core.functions import Call, Setting, UserFunction, floats
from diffmc.core.grid import TimeGrid
from diffmc.core.inputs import Numbers, as_array
from diffmc.core.model import Normals, Simulation
from diffmc.core.observables import Observable
from diffmc.core.stepping import Stepping
from diffmc.models.curves import rates
from diffmc.models.curves.dynamics import Dynamics, Row
from diffmc.models.curves.evolution import evolve_curve
from diffmc.models.curves.factors import Factors

# Proportional vols send a few long paths to infinity. Their bonds are worthless well before this.
_CEILING = 20.0


def _proportional(row: Row) -> Factors:
    return row.vol * jnp.clip(row.state, -_CEILING, _CEILING)


def _call(fn: UserFunction, time: Array, fixing: Array, forward: Array) -> Array:
    vol = jnp.atleast_1d(fn.real_result("vols", time, fixing, forward))
    if vol.ndim > 1:
        raise ValueError(f"vols must return one number, or one for each factor; got {vol.shape}")
    return vol


def _from_function(row: Row) -> Factors:
    # Rates that have fixed are masked by `row.vol`, but must not see a time after their fixing.
    fixing = jnp.maximum(row.constants[1], row.time + row.dt)
    forward = jnp.clip(row.state, -_CEILING, _CEILING)
    vols = over_paths(
        lambda fn, f: _call(fn, row.time, fixing, f), len(forward), row.shared, forward
    )
    return row.vol * Factors.of(vols)


def _dynamics(vol: Callable[[Row], Factors]) -> Dynamics:
    def load(row: Row) -> Factors:
        return vol(row) * row.constants[0]

    def change(row: Row, total: Factors) -> Array:
        return (vol(row) * ((total - load(row) * 0.5) * row.dt + row.shock)).sum()

    return Dynamics(lambda tenor: (tenor.accruals, tenor.dates[:-1]), load, change)


class HJM(rates.RateModel):
    """Continuously compounded forward rates, free of arbitrage after discretisation.

    Args:
        forwards: ``n`` rates for consecutive periods. The first is fixed today.
        vols: Proportional vols of shape ``(n − 1,)`` or ``(n − 1, factors)``, whose row 0 belongs
            to whichever rate fixes next. Or a JAX function ``vols(time, fixing, forward)`` that
            returns one rate's absolute vol, as a number or one for each factor. If the function is
            a pytree, such as a ``jax.tree_util.Partial``, Greeks reach its numbers.
        accrual: The periods' length in years: one number, or one for each period.

    By default it takes one step a period. Rates are capped at 2,000%.
    """

    forwards: Array = number(ranks=(1,), plausible=PLAUSIBLE_RATE)
    vols: Array | UserFunction = number(ranks=(1, 2), plausible=PLAUSIBLE_VOL)
    accrual: float | tuple[float, ...] = static()

    schemes = ("euler",)

    def __init__(self, forwards: Numbers, vols: Any, accrual: Numbers) -> None:
        vols, accrual = rates.by_period(forwards, vols, accrual)
        self.forwards = as_array("forwards", forwards)
        self.vols = UserFunction("vols", vols) if callable(vols) else as_array("vols", vols)
        rates.check_curve_shapes(self.forwards.shape, None if callable(vols) else np.shape(vols))
        self.accrual = rates.as_accrual(accrual, len(self.forwards))

    @property
    def _simple_forwards(self) -> Array:
        return jnp.expm1(self.forwards * self.tenor.accruals) / self.tenor.accruals

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        if not isinstance(self.vols, UserFunction):
            yield from rates.vol_rules(self.forwards, self.vols)
            allowed = "≥ 0 with proportional vols (use a volatility function for negative rates)"
            yield Rule("forwards", self.forwards, self.forwards >= 0, allowed, low=0)

    def _calls(self, setting: Setting) -> dict[str, Call]:
        return {"vols": Call("vols", (floats(),) * 3)}

    def _underlying_value(self, date: float, scheme: str) -> Array:
        periods = int(self.tenor.index(date))
        return jnp.exp(-(self.forwards * self.tenor.accruals)[:periods].sum())

    def _simulation(
        self, requests: Sequence[Observable], stepping: Stepping, grid: TimeGrid
    ) -> Simulation:
        tenor, (places, first_steps) = self.tenor, self._places(requests, grid)
        steps = grid, first_steps, places.snapshots
        if isinstance(self.vols, UserFunction):
            (factors,) = jax.eval_shape(_call, self.vols, *[jnp.ones(())] * 3).shape
            fn, table, random = self.vols, None, jnp.asarray(True)
        else:
            fn, table = None, rates.vol_table(self.vols, places.rates)
            factors, random = table.shape[1], (table != 0).any()
        dynamics = _dynamics(_proportional if fn is None else _from_function)

        def run(coefficients: Any, z: Normals) -> list[Array]:
            forwards, vols, shared = coefficients
            if vols is None:
                vols = jnp.ones((places.rates - 1, factors, 1))
            curves = evolve_curve(dynamics, tenor, *steps, forwards, vols, shared, z)

            def simple(date: np.ndarray, rate: np.ndarray) -> Array:
                accrual = rates.accruals(tenor, rate)
                return jnp.expm1(accrual * jnp.minimum(curves.at(date, rate), _CEILING)) / accrual

            return rates.observe(requests, places, tenor, grid, simple)

        coefficients = self.forwards[: places.rates], table, fn
        return Simulation(grid, factors, coefficients, run, random, state=places.rates, aged=True)
