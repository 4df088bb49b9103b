"""Exponential tilting: by a given shift, or in Feng's two phases for a knock-in."""

from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.checked import checked_array
from diffmc.core.grid import TimeGrid, Times
from diffmc.core.inputs import Numbers, check_rank
from diffmc.sampling.assess import assessed
from diffmc.sampling.composed import Composed, FittedSampler, Preset
from diffmc.sampling.plain import Plain
from diffmc.sampling.problem import Problem, Recipe
from diffmc.sampling.proposals import Proposal, Rotate, Shift
from diffmc.sampling.random import Key
from diffmc.sampling.rotations import Columns
from diffmc.sampling.sampler import Layout, Sampler, Space, check_dimension


class Tilt(Preset):
    """Normals tilted by ``exp(shift · z)``, which moves their mean to ``shift``.

    ``shift`` is one number for every normal, or one for each.
    """

    shift: Array

    def __init__(self, shift: Numbers) -> None:
        self.shift = checked_array("shift", shift)
        check_rank("shift", self.shift.shape, (0, 1))

    @property
    def _dimension(self) -> int | None:
        return np.shape(self.shift)[0] if np.ndim(self.shift) else None

    def layout(self, paths: int) -> Layout:
        return Plain().layout(paths)

    def _padded(self, times: np.ndarray, steps: int) -> Sampler | None:
        return None if np.ndim(self.shift) else self

    def ready(self, space: Space) -> Sampler:
        if self.shift.ndim:
            check_dimension("shift", len(self.shift), space)
        return Composed(Plain(), (), Shift(self.shift * jnp.repeat(space.dt > 0, space.factors)))


class Turning(Proposal):
    """One shift until the walk ``Σ loading z`` passes ``level``, and another after."""

    before: Array
    after: Array
    loading: Array
    level: Array  # infinite on the steps that are not watched

    def _walk(self, normals: Columns, shifted: bool) -> tuple[Columns, Array]:
        def step(state: Any, inputs: Any) -> tuple[Any, Array]:
            (walk, turned, log_weight), (x, before, after, loading, level) = state, inputs
            shift = jnp.where(turned, after, before)
            z = x if shifted else x + shift
            walk += loading * z
            return (walk, turned | (walk >= level), log_weight + shift * (shift / 2 - z)), z

        zero = jnp.zeros(normals.shape[1])
        inputs = normals, self.before, self.after, self.loading, self.level
        (_, _, log_weight), z = lax.scan(step, (zero, zero > 0, zero), inputs)
        return z, log_weight

    def _sample(self, x: Columns, rotate: Rotate) -> Columns:
        return self._walk(rotate(x), shifted=False)[0]

    def _log_weight(self, z: Columns) -> Array:
        return self._walk(z, shifted=True)[1]


class BarrierTilt(Recipe):
    """Feng's tilt for a discretely watched knock-in ``Barrier`` under ``BlackScholes``.

    The log spot heads for the barrier, turns when it has crossed, and heads for the strike, at
    the one speed that gets it there by expiry.
    """

    def _fit(self, problem: Problem, key: Key) -> FittedSampler:
        model, option, observed = problem.contract()
        route = None if option is None else option._route(observed)
        if route is None or model._constant_vol is None:
            got = f"{getattr(option, 'knock', type(option).__name__)} under {type(model).__name__}"
            raise TypeError(
                "BarrierTilt needs a knock-in Barrier with monitoring dates, under BlackScholes "
                "with one asset, a constant vol and no discrete dividends; got "
                f"{'no single product' if option is None else got}. LSIS and Auto suit any problem"
            )
        space, vol = problem.space, jnp.where(model._constant_vol > 0, model._constant_vol, 1)
        times, dt = jnp.append(0.0, space.times), jnp.asarray(space.dt)
        drift = model._carry(times)[0] - vol**2 / 2 * times

        towards, paying = route.towards, route.paying
        barrier = jnp.log(route.barrier / model._spot_today)
        strike = jnp.log(jnp.maximum(route.strike / model._spot_today, 1e-6))
        first_leg = jnp.maximum(towards * barrier, 0)
        second_leg = jnp.maximum(paying * (strike - towards * first_leg), 0)
        speed = (first_leg + second_leg) / times[-1]

        def shift(sign: int, needed: Array) -> Array:
            size = (sign * speed * dt - jnp.diff(drift)) / (vol * jnp.sqrt(dt))
            return jnp.where(needed & ~problem.certain, size, 0)

        after = shift(paying, second_leg > 0)
        watched = jnp.isin(
            np.arange(1, len(times)), TimeGrid(cast(Times, times)).index(route.dates)
        )
        proposal = Turning(
            before=jnp.where(first_leg > 0, shift(towards, first_leg > 0), after),
            after=after,
            loading=towards * vol * jnp.sqrt(dt),
            level=jnp.where(watched, towards * (barrier - drift[1:]), jnp.inf),
        )
        return assessed("BarrierTilt", problem, key, proposal, True, {})
