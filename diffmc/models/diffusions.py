"""Euler's and Milstein's schemes for ``dX = a(X, t) dt + Σ_j b_j(X, t) dW_j``.

With independent Brownian increments ``ΔW`` and ``B = Σ_j b_j ΔW_j``, a step is

    ΔX = a h + B + ½ (∂B/∂X · B − h Σ_j ∂b_j/∂X · b_j).

Euler's scheme stops before the bracket. Milstein's leaves out the Lévy areas, which vanish when
the noise is commutative.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from diffmc.core.arrays import over_paths, prepend, recomputed, running_sum, take_rows
from diffmc.core.curve import Curve
from diffmc.core.grid import TimeGrid
from diffmc.core.laws import coordinate
from diffmc.core.model import Normals, Simulation
from diffmc.core.observables import Deflator, LogSpot, Observable
from diffmc.core.stepping import Stepping
from diffmc.models import scores
from diffmc.models.equity import on_the_clock, since_now, spoiled
from diffmc.models.factors import FEW_FACTORS
from diffmc.models.walk import WALK_OBSERVABLES, FineNormals, Needs, Walk

State = Float[Array, " size"]


class Equation(NamedTuple):
    """An SDE, by functions of one path's ``(state, time, shared, of_the_step)``.

    Attributes:
        drift: Returns shape ``(size,)``.
        diffusion: Returns shape ``(size, factors)``, for independent Brownian motions.
        rate: The short rate: a number, a curve, or such a function.
        asset: Which entry of the state is the spot; None for all.
        log: Whether the state is the spot's logarithm.
    """

    drift: Callable[..., State]
    diffusion: Callable[..., Array]
    start: State
    factors: int
    shared: Any
    of_each_step: Any
    rate: Array | Curve | Callable[..., Array]
    asset: int | None
    log: bool = False


def _applied(matrix: Array, vector: Array) -> Array:
    """``matrix @ vector``. Written out, a short sum fuses with its neighbours."""
    if len(vector) > FEW_FACTORS:
        return (matrix * vector).sum(-1)
    return functools.reduce(operator.add, (matrix[:, j] * vector[j] for j in range(len(vector))))


def _milstein_term(diffusion: Callable[[State], Array], x: State, z: Array) -> State:
    """``diffusion`` is for a step: it has the factor √h."""
    loadings, along = jax.linearize(diffusion, x)
    own = jax.vmap(lambda j: along(loadings[:, j])[:, j])(np.arange(len(z))).sum(0)
    term = (_applied(along(_applied(loadings, z)), z) - own) / 2
    return jnp.where(jnp.isfinite(term), term, 0)  # where a square root has no derivative


def simulation(
    equation: Equation,
    requests: Sequence[Observable],
    stepping: Stepping,
    grid: TimeGrid,
    rests: bool = False,
    **facts: Any,
) -> Simulation:
    """``rests`` is as for a ``Walk``, and ``facts`` go to the simulation."""
    needs, scored = Needs.of(requests), stepping.derivatives == "score"
    drift, diffusion, factors = equation.drift, equation.diffusion, equation.factors
    asset, log = equation.asset, equation.log
    short_rate = equation.rate if callable(equation.rate) else None

    def step(x: State, z: Array, time: Array, dt: Array, *numbers: Any) -> tuple[Any, ...]:
        def loadings_at(x: State) -> Array:
            return diffusion(x, time, *numbers) * jnp.sqrt(dt)

        centre, loadings = x + drift(x, time, *numbers) * dt, loadings_at(x)
        following = centre + _applied(loadings, z)
        if stepping.scheme == "milstein":
            following += _milstein_term(loadings_at, x, z)
        interest = 0.0 if short_rate is None else short_rate(x, time, *numbers) * dt
        return lax.stop_gradient(following) if scored else following, centre, loadings, interest

    def run(coefficients: Any, z: Normals, fine: FineNormals | None = None) -> list[Any]:
        start, shared, of_each_step, (levels, interest) = coefficients
        paths = z.shape[-1]

        @recomputed
        def advance(x: Array, inputs: Any) -> tuple[Array, Any]:
            normals, time, dt, own = inputs
            found = over_paths(step, paths, x, normals, time, dt, shared, own)
            return found[0], found

        start = jnp.broadcast_to(start, (len(start), paths))
        clock = jnp.asarray(grid.clock[:-1, None].clip(0)), jnp.asarray(grid.dt[:, None])
        inputs = z[:, :factors] if needs.spare else z, *clock, of_each_step
        states, centres, loadings, earned = lax.scan(advance, start, inputs)[1]
        if interest is None:
            interest = prepend(0, running_sum(earned))
        ratios = scores.multinormal_ratios(states - centres, loadings) if scored else None

        def spot(x: Array) -> Array:
            return x if asset is None else x[:, asset]

        values = spot(jnp.concatenate([start[None], states]))
        walk = Walk(values, spot(loadings), interest, log, centre=spot(centres), rests=rests)

        def value(request: Observable, level: Array | None) -> Any:
            if isinstance(request, WALK_OBSERVABLES):
                return walk.show(request, grid, z, fine)
            index = grid.index(request.date)
            if isinstance(request, Deflator):
                level = jnp.exp(-take_rows(interest, index)) if level is None else level
                if ratios is not None:
                    level = level * scores.weights(ratios, grid, request.date)
                return spoiled(level, states) if grid.steps else level
            y = take_rows(spot(states), index - 1) if index.all() else take_rows(values, index)
            if isinstance(request, LogSpot):
                return y if log else jnp.where(y > 0, coordinate(y, log=True), jnp.nan)
            return jnp.exp(y) if log else y

        return [value(request, level) for request, level in zip(requests, levels, strict=True)]

    coefficients = (
        equation.start,
        equation.shared,
        equation.of_each_step,
        _discounting(equation.rate, requests, grid),
    )
    size = len(equation.start)
    if stepping.scheme != "euler" or factors < size:
        facts["density"] = False
    return Simulation(
        grid,
        factors + needs.spare,
        coefficients,
        run,
        state=size * (factors + 2 if needs.walk or scored else 1),
        interpolated=run,
        aged=True,
        **facts,
    )


def _discounting(rate: Any, requests: Sequence[Observable], grid: TimeGrid) -> tuple[Any, Any]:
    """Each deflator, and the interest to each of the grid's times; None where they are random."""
    if callable(rate):
        return [None] * len(requests), None
    levels = [
        jnp.exp(-since_now(rate, request.date, grid)) if isinstance(request, Deflator) else None
        for request in requests
    ]
    return levels, on_the_clock(rate, grid)
