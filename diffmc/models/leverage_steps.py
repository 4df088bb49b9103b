"""One step of Heston's model under a leverage ``L``.

With ``M = ∫ √v dW`` and ``I = ∫ v dt`` over the step, and ``L′`` the slope in the log spot,

    Δ log(S/F) = L M + L L′ (M² − I) / 2 − drift.

``L`` and ``L′`` are means over the spots that this path may visit in this step. For the QE scheme
that gives weak order 2, and keeps a step smooth though the leverage has kinks.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from diffmc.core.arrays import matmul
from diffmc.core.special import fast_log, safe_sqrt
from diffmc.models.cells import Cells
from diffmc.models.heston_steps import Euler, QuadraticExponential

_LEAST_REACH = 5e-4  # in the log spot; float32 would lose a narrower mean to cancellation
_SLOPE_BOUND = 2.0
_MOST_TILT = 0.8  # at 1 a step's mean exponential is infinite


class Profile(NamedTuple):
    """The leverage at one time, cell by cell: its integral and value at the start, and its slope.

    The cells are on the last axis but one. The last has length 1, or a copy for each path.
    """

    integrals: Array
    values: Array
    slopes: Array

    @staticmethod
    def of(cells: Cells, nodes: Float[Array, "*times spots #paths"]) -> "Profile":
        """The first cell and the last are the flat wings."""
        gaps = jnp.diff(jnp.asarray(cells.edges))[:, None]
        values = jnp.concatenate([nodes[..., :1, :], nodes], -2)
        areas = gaps * (values[..., :-1, :] + nodes) / 2
        sums = matmul(jnp.tri(len(gaps) + 1, len(gaps), -1), areas)
        rises = jnp.diff(nodes, axis=-2) / gaps[1:]
        return Profile(sums, values, jnp.pad(rises, [(0, 0)] * (nodes.ndim - 2) + [(1, 1), (0, 0)]))

    def _at(self, cells: Cells, x: Array) -> tuple[Array, Array]:
        cell, past = cells.holding(x)
        integral, value, slope = (_own(table, cell) for table in self)
        return integral + past * (value + past * slope / 2), value + past * slope

    def around(self, cells: Cells, x: Array, variance: Array | float) -> tuple[Array, Array]:
        """The mean leverage and slope, over a uniform spread of log spots with that variance."""
        square = 3 * variance + _LEAST_REACH**2
        inverse = lax.rsqrt(square)
        low, high = (self._at(cells, x + sign * square * inverse) for sign in (-1, 1))
        return (high[0] - low[0]) * inverse / 2, (high[1] - low[1]) * inverse / 2


def _own(table: Float[Array, "cells #paths"], cell: Array) -> Array:
    if table.shape[-1] == 1:
        return table[:, 0].at[cell].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return jnp.take_along_axis(table, cell[None], 0, mode="promise_in_bounds")[0]


class State(NamedTuple):
    """``x`` is the log spot. ``leverage`` is the last step's, and sizes the next one's reach."""

    variance: Array
    x: Array
    leverage: Array

    @staticmethod
    def today(cells: Cells, nodes: Array, v0: Array, x: Array, paths: int) -> "State":
        v0, x = jnp.broadcast_to(v0, paths), jnp.broadcast_to(x, paths)
        return State(v0, x, Profile.of(cells, nodes).around(cells, x, 0.0)[0])


class Taken(NamedTuple):
    """A step's end, and what a bridge across it needs.

    Attributes:
        integral: ``I``.
        noise: ``M``.
        slope: ``L′``, bounded.
        ratio: As for Heston's step, as is ``nudge``.
    """

    state: State
    integral: Array
    noise: Array
    slope: Array
    ratio: Array | None = None
    nudge: Array | None = None

    def at_the_middle(self, pull: Array | float) -> tuple[Array, Array]:
        """The leverage halfway along the move, and the slope of the log variance in the log spot.

        ``pull`` is the mean change in ``I`` for a unit of ``M``.
        """
        rise = self.slope * self.noise / 2
        leverage = self.state.leverage * (rise + jnp.sqrt(1 + rise**2))  # about exp(rise)
        return leverage, (2 * self.slope + pull / (self.integral + 1e-12)) / (leverage + 1e-9)


class Leveraged(NamedTuple):
    """Heston's ``step``, and the mean leverage during it. The caller adds the forward's growth."""

    step: Any
    profile: Profile

    def __call__(
        self, cells: Cells, state: State, z_variance: Array, z_spot: Array, weighted: bool
    ) -> Taken:
        if isinstance(self.step, QuadraticExponential):
            return self._quadratic_exponential(cells, state, z_variance, z_spot, weighted)
        own = self.step(state.variance, z_variance, z_spot, weighted)
        integral, noise = own.spread, own.change + own.spread / 2
        leverage, slope = self._felt(cells, state, integral, integral)
        if isinstance(self.step, Euler):
            slope = 0 * slope
        move = noise + (slope * (noise**2 - integral) - leverage * integral) / 2
        return Taken(
            State(own.variance, state.x + leverage * move, leverage), integral, noise, slope
        )

    def _felt(
        self, cells: Cells, state: State, expected: Array, wide: Array
    ) -> tuple[Array, Array]:
        """``wide`` is ``E[I]``, and more for a path that moves only if its variance does.

        Over a step the spot's variance is half of its last on average, and the shift is that of
        the Itô–Taylor terms in the drift. The slope is bounded as in ``diffusions.skew``.
        """
        square = state.leverage**2
        centre = state.x - 0.75 * square * expected
        leverage, slope = self.profile.around(cells, centre, square * wide / 2)
        steepness = slope**2 * wide
        return leverage, slope * lax.rsqrt(1 + steepness * (_SLOPE_BOUND + 16 * leverage**2 * wide))

    def _quadratic_exponential(
        self, cells: Cells, state: State, z_variance: Array, z_spot: Array, weighted: bool
    ) -> Taken:
        """``M = ρ N + √w Z``. The terms in ``N`` alone come first, and then those in ``Z``.

        Each part has a mean exponential of exactly 1. For that, ``N²`` is replaced by its
        regression on the terms whose mean exponential is known.
        """
        step = self.step
        draw, eps, rho = step.draw(state.variance, z_variance, weighted), step.vol_of_vol, step.rho
        wide = draw.expected + (eps * step.span) ** 2 * (1 + 2 * rho**2) / 3
        leverage, slope = self._felt(cells, state, draw.expected, wide)
        bend, gain = leverage * slope, rho * (1 + step.kappa * draw.weight)
        inverse_eps = 1 / jnp.where(eps > 0, eps, 1)

        # The drift of the second part moves with N, which the first makes up for.
        first = leverage * (1 + (1 - rho**2) * bend * draw.expected)
        loading = first * gain - draw.weight * eps * rho**2 * (first**2 + bend) / 2
        cross, scale, squared = draw.cross, eps * draw.scale, bend * gain**2
        escaped = draw.m * draw.inverse_alive
        u = cross * (loading + 2 * squared * scale)
        g = loading * scale + 2 * squared * (cross**2 + scale**2)
        a = inverse_eps * (loading + squared * inverse_eps * (1.5 * escaped - 0.75 * draw.m))
        a = jnp.minimum(a, _MOST_TILT / (escaped + 1e-12))
        correlated = draw.martingale(u, jnp.minimum(g, _MOST_TILT / 2), a)

        shock = draw.z * (2 * cross + scale * draw.z) - scale
        known = gain * jnp.where(draw.quadratic, shock, (draw.variance - draw.m) * inverse_eps)
        w = (1 - rho**2) * draw.integral
        root, twice = safe_sqrt(w), jnp.minimum(bend * w, _MOST_TILT)
        c = leverage * (1 + slope * known) * root
        own = z_spot * (c + twice * z_spot / 2) + (fast_log(1 - twice) - c * c / (1 - twice)) / 2
        following = State(draw.variance, state.x + correlated + own, leverage)
        return Taken(following, draw.integral, known + root * z_spot, slope, draw.ratio, draw.nudge)
