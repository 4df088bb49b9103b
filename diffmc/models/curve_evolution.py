"""Stepping a curve of forward rates whose drift is a running sum along the curve.

Three choices make this about five times faster than a ``scan`` of ``cumsum``, and its adjoint
about ten times. Paths are the last axis. An inner ``scan`` over the rates carries the sum, so a
step is O(rates) and works on one cached row at a time. And time is cut into a few stages, each
of which drops the rates that have fixed.
"""

import dataclasses
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float

from diffmc.core.arrays import recomputed, take_rows
from diffmc.core.grid import Tenor, TimeGrid
from diffmc.core.limits import PILOT_CHUNK
from diffmc.core.model import Normals
from diffmc.models.factors import Factors

# The periods that earn a stage, and the most stages. Each is compiled separately.
_STAGES, _NARROW_STAGES = (10, 4), (30, 2)


class Row(NamedTuple):
    """One rate during one step."""

    state: Float[Array, " paths"]
    vol: Factors  # zero once the rate has fixed
    constants: Any
    shared: Any  # the model's other parameters
    shock: Factors  # the Brownian increment
    time: Array
    dt: Array


@dataclasses.dataclass(frozen=True)
class Dynamics:
    """How a rate moves.

    Attributes:
        constants: From the tenor to a pytree of arrays, with an entry for each rate.
        load: A rate's term in the running sum.
        change: Its move, given the sum up to and including it. It must be zero where the vol is.
        moved: The state after such a move, which may be in some function of the state.
        slope: The state's derivative in that function.
    """

    constants: Callable[[Tenor], Any]
    load: Callable[[Row], Factors]
    change: Callable[[Row, Factors], Array]
    moved: Callable[[Array, Array], Array] = operator.add
    slope: Callable[[Array], Any] = lambda state: 1


@dataclasses.dataclass(frozen=True, eq=False)
class _Stage:
    """A run of steps on the rates that are alive at its start."""

    dynamics: Dynamics
    constants: Any
    times: np.ndarray  # the start of each step, and the end of the last
    fixed: np.ndarray  # for each step, how many of the rates have fixed

    def steps(self, shocks: Any) -> tuple[Any, Array, Any]:
        clock = jnp.asarray(self.times[:-1]), jnp.asarray(np.diff(self.times))
        return clock, jnp.asarray(self.fixed.max() - self.fixed), jax.tree.map(Factors.of, shocks)

    def padded(self, vols: Array) -> Factors:
        """Zero vols for the rates that have fixed, so that a step takes a window of the table."""
        return Factors.of(jnp.pad(vols, ((int(self.fixed.max()), 0), (0, 0), (0, 0))))

    def rates(self, state: Array, vols: Factors, offset: Array) -> tuple[Array, Factors, Any]:
        window = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, offset, len(state)), vols)
        return state, window, jax.tree.map(jnp.asarray, self.constants)

    def run(self, state: Array, vols: Array, shared: Any, shocks: Array) -> tuple[Array, Array]:
        """The final state, and the state at the start of each step."""
        dynamics, table = self.dynamics, self.padded(vols)

        def step(state: Array, inputs: Any) -> tuple[Array, Array]:
            clock, offset, shock = inputs

            def rate(carried: tuple[Factors, Array], inputs: Any) -> tuple[Any, None]:
                (total, curve), (i, *own) = carried, inputs
                x = lax.dynamic_index_in_dim(curve, i, keepdims=False)
                row = Row._make([x, *own, shared, shock, *clock])
                total += dynamics.load(row)
                x = dynamics.moved(x, dynamics.change(row, total))
                return (total, lax.dynamic_update_index_in_dim(curve, x, i, 0)), None

            inputs = self.rates(jnp.arange(len(state), dtype=jnp.uint32), table, offset)
            return lax.scan(rate, (_zeros(shock), state), inputs)[0][1], state

        return lax.scan(step, state, self.steps(shocks))

    def tangent(self, history: Array, primals: Any, tangents: Any, keep: bool) -> tuple[Array, Any]:
        """The linearised steps, in the coordinate that ``change`` moves.

        JAX transposes this into the adjoint. Unlike the transpose of ``run``, that stores one
        number for each rate and step, and evaluates no ``exp`` a second time.
        """
        dynamics = self.dynamics
        (_, vols, shared, shocks), (start, d_vols, d_shared, d_shocks) = primals, tangents
        table, d_table = self.padded(vols), self.padded(d_vols)

        @recomputed
        def step(d_state: Array, inputs: Any) -> tuple[Array, Any]:
            state, (clock, offset, (shock, d_shock)) = inputs

            def add_load(total: Factors, inputs: Any) -> tuple[Factors, Factors]:
                return (total + dynamics.load(Row._make([*inputs, shared, shock, *clock])),) * 2

            @recomputed
            def rate(d_total: Factors, inputs: Any) -> tuple[Factors, Array]:
                (x, vol, constants), total, dy, d_vol = inputs

                def row(x: Array, vol: Factors, shared: Any, moved: Factors | None) -> Row:
                    return Row(x, vol, constants, shared, shock if moved is None else moved, *clock)

                vol = jax.tree.map(lambda v, like: jnp.broadcast_to(v, like.shape), vol, d_vol)
                at = x, vol, shared, None if d_shock is None else shock
                along = dynamics.slope(x) * dy, d_vol, d_shared, d_shock
                d_total += jax.jvp(lambda a: dynamics.load(row(*a)), (at,), (along,))[1]
                _, d_change = jax.jvp(
                    lambda a, total: dynamics.change(row(*a), total), (at, total), (along, d_total)
                )
                return d_total, dy + d_change

            rates, zero = self.rates(state, table, offset), _zeros(shock)
            totals = lax.scan(add_load, zero, rates)[1]
            inputs = rates, totals, *self.rates(d_state, d_table, offset)[:2]
            return lax.scan(rate, zero, inputs)[1], d_state if keep else None

        return lax.scan(step, start, (history, self.steps((shocks, d_shocks))))


def _zeros(like: Factors) -> Factors:
    return jax.tree.map(jnp.zeros_like, like)


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, SymbolicZero)


def _narrowed(state: Array, vols: Array, *rest: Any) -> tuple[Any, ...]:
    """Each path's copy of the vols is the same. Only their derivatives need to be kept apart."""
    return state, vols[..., :1], *rest


def _advance(stage: _Stage, kept: np.ndarray, *arguments: Any) -> tuple[Array, Array]:
    """The stage's final state, and its state at the start of the ``kept`` steps."""

    @jax.custom_jvp
    def advance(*arguments: Any) -> tuple[Array, Array]:
        end, history = stage.run(*_narrowed(*arguments))
        return end, take_rows(history, kept) if kept.size else end[None][:0]

    def linearise(primals: Any, tangents: Any) -> Any:
        primals = _narrowed(*primals)
        end, history = stage.run(*primals)
        start, d_vols, d_shared = jax.tree.map(
            lambda t: jnp.zeros(t.shape, t.dtype) if _is_zero(t) else t, tangents[:3]
        )
        slope = stage.dynamics.slope
        start /= slope(primals[0])
        d_shocks = None if _is_zero(tangents[3]) else tangents[3]
        d_end, d_history = stage.tangent(
            history, primals, (start, d_vols, d_shared, d_shocks), keep=kept.size > 0
        )
        seen, d_seen = end[None][:0], d_end[None][:0]
        if kept.size:
            seen, d_seen = take_rows(history, kept), take_rows(d_history, kept)
        return (end, seen), (slope(end) * d_end, slope(seen) * d_seen)

    advance.defjvp(linearise, symbolic_zeros=True)
    return advance(*arguments)


class CurveHistory(NamedTuple):
    """The simulated states of the rates, on the tenor dates that were asked for."""

    rows: Float[Array, "rows paths"]
    first_row: np.ndarray  # for each tenor date, where rate 0 would be in `rows`

    def at(self, date: np.ndarray, rate: np.ndarray) -> Array:
        """Both arguments are positions in the tenor. A rate keeps the value at which it fixed."""
        date = np.minimum(date, len(self.first_row) - 1)
        return take_rows(self.rows, np.where(rate <= date, 0, self.first_row[date]) + rate)


def evolve_curve(
    dynamics: Dynamics,
    tenor: Tenor,
    grid: TimeGrid,
    snapshots: Sequence[int],
    start: Float[Array, "rates #paths"],
    vols: Float[Array, "rates-1 factors #paths"],
    shared: Any,
    z: Normals,
) -> CurveHistory:
    """Run to the grid's end, keeping every fixing and the whole curve on the ``snapshots``."""
    count, paths, constants = len(start), z.shape[-1], dynamics.constants(tenor)
    horizon = int(tenor.index(grid.times[-1]))
    first_step = grid.index(tenor.dates[: horizon + 1])
    period = np.repeat(np.arange(horizon), np.diff(first_step))
    shocks = jnp.asarray(np.sqrt(grid.dt))[:, None, None] * z
    periods, most = _STAGES if paths > PILOT_CHUNK else _NARROW_STAGES
    stages = min(-(-horizon // periods), most)

    state = jnp.broadcast_to(start, (count, paths))
    fixings, state, curves = [state[:1]], state[1:], []
    first_row, used = np.zeros(horizon + 1, int), count
    for begin, end in itertools.pairwise(np.linspace(0, horizon, stages + 1).round().astype(int)):
        steps = slice(first_step[begin], first_step[end])
        alive = jax.tree.map(operator.itemgetter(slice(begin + 1, count)), constants)
        times = grid.clock[steps.start : steps.stop + 1]
        stage = _Stage(dynamics, alive, times, period[steps] - begin)
        dates = np.array([date for date in snapshots if begin <= date < end], int)
        kept = first_step[dates] - steps.start
        state, seen = _advance(stage, kept, state, vols[: len(state)], shared, shocks[steps])
        first_row[dates] = used + len(state) * np.arange(len(dates)) - (begin + 1)
        used += len(dates) * len(state)
        curves.append(seen.reshape(-1, paths))
        fixings.append(state[: end - begin])
        state = state[end - begin :]
    return CurveHistory(jnp.concatenate([*fixings, state, *curves]), first_row)
