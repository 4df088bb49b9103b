"""The future values of many swaps under Gaussian rates, at little cost for each swap.

A bond is today's discount times a function ``f`` that is smooth in its maturity. So on each date
``f`` is worked out on a few maturities and interpolated, and every fixed cash flow becomes a weight
on those. The maturities are Chebyshev points in the square root of the term, which crowds them
where a fast factor decays. Going back through the dates, each one's weights pass to the one before.

Only a coupon whose rate has been set is worked out for each path.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.arrays import after_steps, broadcasting, matmul, nonzero, take_rows
from diffmc.core.curve import accumulated
from diffmc.core.grid import TimeGrid
from diffmc.core.modules import edited
from diffmc.core.rate_observables import Swaps
from diffmc.core.special import fast_exp
from diffmc.models.curves.gaussian import inner

_ORDERS = np.arange(16)
_ANGLES = np.pi * _ORDERS / _ORDERS[-1]
_TERMS = ((1 + np.cos(_ANGLES)) / 2) ** 2  # as shares of the longest
_FROM_SERIES = np.linalg.inv(np.cos(np.outer(_ANGLES, _ORDERS)))


def _weights(shares: Array) -> Array:
    """On a new last axis: those that interpolate from ``_TERMS`` to these shares."""
    angles = jnp.arccos(2 * jnp.sqrt(jnp.clip(shares, 0, 1)) - 1)
    return matmul(jnp.cos(angles[..., None] * _ORDERS), jnp.asarray(_FROM_SERIES))


class Netted(NamedTuple):
    """What a ``Swaps`` needs that follows from its dates alone. The first axis is the stack's.

    Attributes:
        dates, maturities: Where ``f`` is worked out.
        rows, weights: For each payment and then each start, the last date on which it counts, and
            its weights there.
        handed: From each date's weights to those of the date before.
        periods, shares: The running periods on each date, and their ends' weights.
        steps, around, later: The dates' places on the grid, those around each start, and the
            share of the second.
    """

    dates: Array
    maturities: Array
    rows: Array
    weights: Array
    handed: Array
    periods: Array
    shares: Array
    steps: Array
    around: Array
    later: Array
    compounded: Any

    @staticmethod
    @broadcasting
    def of(request: Swaps, grid: TimeGrid) -> "Netted":
        def one(swaps: Any) -> Netted:
            dates, times = swaps.date, jnp.append(swaps.payments, swaps.starts)
            lives = jnp.maximum(jnp.maximum(times.max(), swaps.ends.max()) - dates, 1e-6)
            maturities = dates[:, None] + lives[:, None] * _TERMS
            counts = jnp.append(swaps.owed, swaps.unfixed)
            rows, periods = (x.clip(0).astype(np.int32) for x in (counts - 1, swaps.running))
            weights = _weights((times - dates[rows]) / lives[rows]) * (counts > 0)[:, None]
            handed = _weights((jnp.roll(maturities, -1, 0) - dates[:, None]) / lives[:, None])
            shares = _weights((swaps.ends[periods] - dates[:, None]) / lives[:, None])
            shares = jnp.ones_like(shares[..., :1]) if request.compounded else shares
            shares = (shares * (swaps.running >= 0)[..., None]).swapaxes(1, 2)
            before, after = swaps.around
            later = (swaps.starts - before) / nonzero(after - before)
            places: tuple[Any, Any] = grid.index(dates), grid.index(swaps.around)
            return Netted(
                dates, maturities, rows, weights, handed, periods, shares, *places, later, None
            )

        # Where the dates are constants, XLA would take seconds to fold all this.
        given = lax.optimization_barrier(jax.tree.map(jnp.asarray, _without_amounts(request)))
        return jax.vmap(one)(given)._replace(compounded=request.compounded)

    def _each(self, fn: Callable[..., Any], *trees: Any) -> Any:
        return jax.vmap(fn)(self._replace(compounded=None), *trees)

    @broadcasting
    def known(
        self,
        request: Swaps,
        curve: Any,
        log_forecast: Callable[[Array, Array], Array],
        log_bond: Callable[[Array, Array], tuple[Array, Array]],
    ) -> Any:
        """The coefficients. ``log_bond`` gives the level of ``log f``, and its fall by factor."""

        def one(own: Netted, swaps: Any) -> Any:
            starts, ends = swaps.starts, swaps.ends
            logs = -accumulated(curve, starts)
            if not self.compounded:
                logs = log_forecast(starts, ends) - accumulated(curve, ends)
            coupons = swaps.notionals * jnp.exp(logs)
            flows = jnp.append(
                swaps.amounts * jnp.exp(-accumulated(curve, swaps.payments)), coupons
            )
            fresh = jax.ops.segment_sum(flows[:, None] * own.weights, own.rows, len(own.dates))

            def earlier(after: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
                return (row[0] + matmul(after, row[1]),) * 2

            nothing = jnp.zeros(len(_TERMS))
            weights = lax.scan(earlier, nothing, (fresh, own.handed), reverse=True)[1]
            growth = jnp.exp(accumulated(curve, own.dates))
            level, spans = log_bond(own.dates[:, None], own.maturities)
            if self.compounded:
                return weights, level, spans, growth, coupons, None
            levels, lengths = log_bond(swaps.around, swaps.around + (ends - starts))
            coupons *= jnp.exp(-(1 - own.later) * levels[0] - own.later * levels[1])
            return weights, level, spans, growth, coupons, lengths[:, 0]

        return self._each(one, jax.tree.map(jnp.asarray, request))

    @broadcasting
    def value(self, known: Any, factors: list[Array], excess: Array) -> Array:
        """From the coefficients, and the factors and the excess interest at each step's end."""

        def one(own: Netted, known: Any) -> Array:
            weights, level, spans, growth, coupons, lengths = known

            def at_starts(path: Array) -> Array:
                before, after = after_steps(0, path, own.around)
                return before + own.later[:, None] * (after - before)

            x = [after_steps(0, factor, own.steps)[:, None] for factor in factors]
            bonds = fast_exp(level - inner(spans, x))
            if lengths is None:
                discount = at_starts(excess)
            else:
                discount = -inner(lengths, list(map(at_starts, factors)))
            # XLA would otherwise work a coupon out again, slowly, for each date that it runs on.
            running = take_rows(
                lax.optimization_barrier(coupons * fast_exp(-discount)), own.periods
            )
            running = matmul(own.shares, running)
            if lengths is not None:
                return growth * ((weights + running) * bonds).sum(1)
            earned = running[:, 0] * fast_exp(after_steps(0, excess, own.steps))
            return growth * ((weights * bonds).sum(1) + earned)

        return self._each(one, known)


def _without_amounts(request: Swaps) -> Swaps:
    return edited(request, amounts=None, notionals=None)
