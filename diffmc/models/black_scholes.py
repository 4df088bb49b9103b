"""Black-Scholes: ``dS/S = (r(t) − q(t)) dt + σ dW``.

Steps are exact: ``S(t) = F(t) exp(σ W(t) − σ² t / 2)``.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.arrays import running_sum
from diffmc.core.checked import PLAUSIBLE_RATE, PLAUSIBLE_VOL, number
from diffmc.core.curve import Curve, as_rate
from diffmc.core.grid import TimeGrid
from diffmc.core.inputs import Numbers, as_array
from diffmc.core.model import Model, Normals, Simulation
from diffmc.core.observables import Observable
from diffmc.models import equity


class BlackScholes(equity.AssetModel):
    """A lognormal asset. ``rate`` and ``dividend`` are each a number or a ``Curve``.

    By default it steps from one product date to the next, with one normal a step.
    """

    spot: Array = number(above=0)
    vol: Array = number(at_least=0, plausible=PLAUSIBLE_VOL)
    rate: Array | Curve = number(plausible=PLAUSIBLE_RATE)
    dividend: Array | Curve = number(plausible=PLAUSIBLE_RATE)

    observables = equity.SPOT_OBSERVABLES
    schemes = ("exact",)

    def __init__(
        self, spot: Numbers, vol: Numbers, rate: Numbers | Curve, dividend: Numbers | Curve = 0.0
    ) -> None:
        self.spot = as_array("spot", spot)
        self.vol = as_array("vol", vol)
        self.rate = as_rate("rate", rate)
        self.dividend = as_rate("dividend", dividend)

    def lognormal_twin(self, horizon: float) -> tuple[Model, Array]:
        return self, jnp.ones(1)

    def discretise(
        self, requests: Sequence[Observable], max_step: float | None, scheme: str
    ) -> Simulation:
        grid = TimeGrid.through(equity.random_dates(requests), max_step)

        def run(coefficients: Any, z: Normals) -> list[Array]:
            levels, vol = coefficients
            # W holds no parameter, so the adjoint never has to run back through the loop.
            brownian = running_sum(jnp.asarray(np.sqrt(grid.dt))[:, None] * z[:, 0])
            x = vol * (brownian - vol * jnp.asarray(grid.times[1:, None] / 2))
            return equity.observe(requests, levels, grid, x)

        levels = equity.known_levels(requests, self.spot, self.rate, self.dividend)
        return Simulation(grid, 1, (levels, self.vol), run, random=self.vol != 0)
