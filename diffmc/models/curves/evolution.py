"""Stepping a curve of forward rates whose drift is a running sum along the curve.

Three choices make this about five times faster than a ``scan`` of ``cumsum``, and its adjoint
about ten times. Paths are the last axis. An inner loop over the rates carries the sum, so a
step is O(rates) and works on one cached row at a time. And the rates that have fixed are skipped.

With dates as data, the inner loop starts where the data say, and the adjoint is written out. Under
a user's own transformation, which may reverse any loop, time is instead cut into a few stages, each
of which drops the rates that have fixed before it.
"""

import dataclasses
import itertools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float

from diffmc.core.arrays import broadcasting, numpy_for, recomputed, take_rows
from diffmc.core.grid import Tenor, TimeGrid
from diffmc.core.limits import PILOT_CHUNK
from diffmc.core.linear import applied_to
from diffmc.core.model import Normals
from diffmc.models.curves.factors import Factors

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
    dt: Any  # under scaled vols, each factor's increment has a variance of its own in its place


class Move(NamedTuple):
    """The Brownian increments of a step. If they are scaled, their variances too."""

    shock: Any
    variance: Any


def _row(rate: Any, shared: Any, move: Move, clock: Any) -> Row:
    dt = clock[1] if move.variance is None else move.variance
    return Row._make([*rate, shared, move.shock, clock[0], dt])


@dataclasses.dataclass(frozen=True)
class Dynamics:
    """How a rate moves.

    Attributes:
        constants: From the tenor to a pytree of arrays, with an entry for each rate.
        load: A rate's term in the running sum.
        change: Its move, given the sum up to and including it. It must be zero where the vol is.
        moved: The state after such a move, which may be in some function of the state.
        slope: The state's derivative in that function.
        corrected: Whether the sum takes the mean of each load at the step's two ends.
    """

    constants: Callable[[Tenor], Any]
    load: Callable[[Row], Factors]
    change: Callable[[Row, Factors], Array]
    moved: Callable[[Array, Array], Array] = operator.add
    slope: Callable[[Array], Any] = lambda state: 1
    corrected: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class _Stage:
    """A run of steps on the rates that are alive at its start."""

    dynamics: Dynamics
    fixed: np.ndarray  # for each step, how many of the rates have fixed
    skips: bool  # whether the dates are data, so that loops skip fixed rates and padded steps
    constants: Any = None
    clock: Any = None  # each step's start and length

    def on(self, dates: Any) -> "_Stage":
        """With its constants and its clock. A custom rule must not close over what is traced."""
        return dataclasses.replace(self, constants=dates[0], clock=dates[1])

    def steps(self, shocks: Any) -> tuple[Any, Array, Any]:
        offsets = jnp.asarray(self.fixed.max() - self.fixed, np.uint32)
        return self.clock, offsets, jax.tree.map(Factors.of, shocks)

    def unless_padding(self, dt: Array, step: Callable[[Array], Array], state: Array) -> Array:
        return lax.cond(dt > 0, step, lambda x: x, state) if self.skips else step(state)

    def padded(self, vols: Array) -> Factors:
        """Zero vols for the rates that have fixed, so that a step takes a window of the table."""
        return Factors.of(jnp.pad(vols, ((int(self.fixed.max()), 0), (0, 0), (0, 0))))

    def rates(self, state: Array, vols: Factors, offset: Array) -> tuple[Array, Factors, Any]:
        window = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, offset, len(state)), vols)
        return state, window, jax.tree.map(jnp.asarray, self.constants)

    def _alive(self, dt: Array, offset: Array, count: int) -> tuple[Any, Any]:
        """The range of rates that a step moves. One that is traced has no reverse mode."""
        if not self.skips:
            return np.uint32(0), np.uint32(count)
        return jnp.where(dt > 0, self.fixed.max() - offset, count).astype(np.uint32), np.uint32(
            count
        )

    def _rate(self, i: Array, state: Array, table: Factors, offset: Array) -> list[Any]:
        constants = jax.tree.map(jnp.asarray, self.constants)
        return [_at(state, i), _at(table, i + offset), _at(constants, i)]

    def run(self, state: Array, vols: Array, shared: Any, shocks: Move) -> tuple[Array, Array]:
        """The final state, and the state at the start of each step."""
        dynamics, table = self.dynamics, self.padded(vols)

        def step(state: Array, inputs: Any) -> tuple[Array, Array]:
            clock, offset, shock = inputs

            def rate(i: Array, carried: tuple[Factors, Array]) -> tuple[Factors, Array]:
                total, curve = carried
                row = _row(self._rate(i, curve, table, offset), shared, shock, clock)
                total += dynamics.load(row)
                return total, _put(curve, i, dynamics.moved(row.state, dynamics.change(row, total)))

            alive = self._alive(clock[1], offset, len(state))
            return lax.fori_loop(*alive, rate, (_zeros(shock), state))[1], state

        return lax.scan(step, state, self.steps(shocks))

    def run_corrected(
        self, state: Array, vols: Array, shared: Any, shocks: Move
    ) -> tuple[Array, Array]:
        """Like ``run``, by predictor and corrector. JAX differentiates it as it is written.

        The rates before one have already taken the step, so only its own end must be predicted.
        """
        dynamics, table = self.dynamics, self.padded(vols)

        @recomputed
        def step(state: Array, inputs: Any) -> tuple[Array, Array]:
            clock, offset, shock = inputs

            @recomputed
            def rate(before: Factors, inputs: Any) -> tuple[Factors, Array]:
                row = _row(inputs, shared, shock, clock)

                def total(end: Array) -> Factors:
                    loads = dynamics.load(row) + dynamics.load(row._replace(state=end))
                    return before + loads * 0.5

                predicted = dynamics.moved(row.state, dynamics.change(row, total(row.state)))
                end = dynamics.moved(row.state, dynamics.change(row, total(predicted)))
                return total(end), end

            def moved(state: Array) -> Array:
                return lax.scan(rate, _zeros(shock), self.rates(state, table, offset))[1]

            return self.unless_padding(clock[1], moved, state), state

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
                return (total + dynamics.load(_row(inputs, shared, shock, clock)),) * 2

            @recomputed
            def rate(d_total: Factors, inputs: Any) -> tuple[Factors, Array]:
                (x, vol, constants), total, dy, d_vol = inputs

                def row(x: Array, vol: Factors, shared: Any, moved: Move | None) -> Row:
                    return _row([x, vol, constants], shared, moved or shock, clock)

                at = x, _like(vol, d_vol), shared, None if d_shock is None else shock
                along = dynamics.slope(x) * dy, d_vol, d_shared, d_shock
                d_total += jax.jvp(lambda a: dynamics.load(row(*a)), (at,), (along,))[1]
                _, d_change = jax.jvp(
                    lambda a, total: dynamics.change(row(*a), total), (at, total), (along, d_total)
                )
                return d_total, dy + d_change

            def moved(d_state: Array) -> Array:
                rates, zero = self.rates(state, table, offset), _zeros(shock)
                totals = lax.scan(add_load, zero, rates)[1]
                inputs = rates, totals, *self.rates(d_state, d_table, offset)[:2]
                return lax.scan(rate, zero, inputs)[1]

            return self.unless_padding(clock[1], moved, d_state), d_state if keep else None

        return lax.scan(step, start, (history, self.steps((shocks, d_shocks))))

    def adjoint(self, history: Array, primals: Any, moves: Any, pulls: Any) -> Any:
        """The transpose of ``tangent``. It skips fixed rates, and sums the vols' part in place."""
        dynamics, (_, vols, shared, shocks) = self.dynamics, primals
        table, (start, d_vols, d_shared, d_shocks) = self.padded(vols), _zeroed(moves)

        def step(carried: Any, inputs: Any) -> tuple[Any, Any]:
            s, pull, (clock, offset, (shock, d_shock)) = inputs
            first, count = self._alive(clock[1], offset, len(start))

            def rate_at(i: Array) -> list[Any]:
                state = lax.dynamic_slice(history, (s, i, np.uint32(0)), (1, 1, start.shape[1]))
                return [state[0, 0], *self._rate(i, start, table, offset)[1:]]

            def add_load(i: Array, carried: Any) -> Any:
                total = carried[0] + dynamics.load(_row(rate_at(i), shared, shock, clock))
                return total, _put(carried[1], i, total)

            def rate(back: Array, carried: Any) -> Any:
                d_total, (d_state, d_table, *sums) = carried
                i = count - 1 - back
                (x, vol, constants), dy = rate_at(i), _at(d_state, i)
                d_vol = _at(d_table, i + offset)

                def row(x: Array, vol: Factors, shared: Any, moved: Move | None) -> Row:
                    return _row([x, vol, constants], shared, moved or shock, clock)

                at = x, _like(vol, d_vol), shared, None if d_shock is None else shock
                pulled = jax.vjp(lambda a, t: dynamics.change(row(*a), t), at, _at(totals, i))[1]
                direct, own = pulled(dy)
                d_total += own
                (loaded,) = jax.vjp(lambda a: dynamics.load(row(*a)), at)[1](d_total)
                dx, more, *rest = _added(direct, loaded)
                d_state = _put(d_state, i, dy + dynamics.slope(x) * dx)
                d_table = _put(d_table, i + offset, d_vol + more)
                return d_total, (d_state, d_table, *_added(sums, rest))

            zero = _zeros(shock)
            totals = lax.fori_loop(first, count, add_load, (zero, carried[0]))[1]
            sums = zero, (*carried[1], d_shock)
            d_state, *sums, d_shock = lax.fori_loop(np.uint32(0), count - first, rate, sums)[1]
            return (totals, (d_state if pull is None else d_state + pull, *sums)), d_shock

        steps = jnp.arange(len(history), dtype=np.uint32), pulls[1], self.steps((shocks, d_shocks))
        room = Factors.of(jnp.zeros((len(start), *shocks.shock.shape[1:])))
        last = start if pulls[0] is None else pulls[0], self.padded(d_vols), d_shared
        (_, (start, d_table, d_shared)), d_shocks = lax.scan(
            step, (room, last), steps, reverse=True
        )
        d_shocks = jax.tree.map(Factors.joined, d_shocks, is_leaf=lambda x: isinstance(x, Factors))
        return start, d_table.joined()[int(self.fixed.max()) :], d_shared, d_shocks


class _Linearised(NamedTuple):
    """A stage's ``tangent`` and ``adjoint``, as a ``Linear``."""

    bare: _Stage
    keeps: bool

    def forwards(self, known: Any, moves: Any) -> Any:
        dates, history, primals = known
        return self.bare.on(dates).tangent(history, primals, moves, self.keeps)

    def backwards(self, known: Any, moves: Any, pulls: Any) -> Any:
        dates, history, primals = known
        return self.bare.on(dates).adjoint(history, primals, moves, pulls)


def _at(rows: Any, i: Array) -> Any:
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, i, keepdims=False), rows)


def _put(rows: Any, i: Array, row: Any) -> Any:
    return jax.tree.map(lambda x, y: lax.dynamic_update_index_in_dim(x, y, i, 0), rows, row)


def _like(tree: Any, other: Any) -> Any:
    return jax.tree.map(lambda x, like: jnp.broadcast_to(x, like.shape), tree, other)


def _added(first: Any, second: Any) -> Any:
    return jax.tree.map(jnp.add, first, second)


def _zeroed(tree: Any) -> Any:
    return jax.tree.map(jnp.zeros_like, tree)


def _zeros(like: Move) -> Factors:
    return jax.tree.map(jnp.zeros_like, like.shock)


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, SymbolicZero)


def _narrowed(state: Array, vols: Array, *rest: Any) -> tuple[Any, ...]:
    """Each path's copy of the vols is the same. Only their derivatives need to be kept apart."""
    return state, vols[..., :1], *rest


def _advance(bare: _Stage, dates: Any, kept: Any, *arguments: Any) -> tuple[Array, Array]:
    """The stage's final state, and its state at the start of the ``kept`` steps."""
    known, keeps = None if isinstance(kept, Array) else kept, kept.size > 0

    def shown(end: Array, history: Array, kept: Any) -> tuple[Array, Array]:
        return end, take_rows(history, kept if known is None else known) if keeps else end[None][:0]

    if bare.dynamics.corrected:
        return shown(*bare.on(dates).run_corrected(*arguments), kept)

    @jax.custom_jvp
    def advance(dates: Any, kept: Any, *arguments: Any) -> tuple[Array, Array]:
        return shown(*bare.on(dates).run(*_narrowed(*arguments)), kept)

    @broadcasting
    def linearise(primals: Any, tangents: Any) -> Any:
        (dates, kept), primals = primals[:2], _narrowed(*primals[2:])
        stage = bare.on(dates)
        end, history = stage.run(*primals)
        start, d_vols, d_shared, d_shocks = jax.tree.map(
            lambda t: jnp.zeros(t.shape, t.dtype) if _is_zero(t) else t, tangents[2:]
        )
        slope = stage.dynamics.slope
        start /= slope(primals[0])
        d_shocks = None if all(map(_is_zero, jax.tree.leaves(tangents[5]))) else d_shocks
        moves: Any = start, d_vols, d_shared, d_shocks
        if stage.skips:
            like = end, history if keeps else None
            moves = applied_to(_Linearised(bare, keeps), (dates, history, primals), moves, like)
        else:
            moves = stage.tangent(history, primals, moves, keeps)
        (_, seen), (d_end, d_seen) = shown(end, history, kept), shown(moves[0], moves[1], kept)
        return (end, seen), (slope(end) * d_end, slope(seen) * d_seen)

    advance.defjvp(linearise, symbolic_zeros=True)
    return advance(dates, kept if known is None else None, *arguments)


class CurveHistory(NamedTuple):
    """The simulated states of the rates, on the tenor dates that were asked for."""

    rows: Float[Array, "rows paths"]
    first_row: Any  # for each tenor date, where rate 0 would be in `rows`

    def at(self, date: Any, rate: Any) -> Array:
        """Both arguments are positions in the tenor. A rate keeps the value at which it fixed."""
        if date is rate:
            return take_rows(self.rows, rate)
        xp = numpy_for(date, self.first_row)
        first = xp.asarray(self.first_row)[xp.minimum(date, len(self.first_row) - 1)]
        return take_rows(self.rows, xp.where(rate <= date, 0, first) + rate)


def _kept_dates(snapshots: Any, begin: int, end: int) -> Any:
    """Those of a stage. Traced snapshots may all lie in it."""
    if not isinstance(snapshots, Array):
        return snapshots[(begin <= snapshots) & (snapshots < end)]
    if len(snapshots) == 0 or len(snapshots) >= end - begin:
        return np.arange(begin, end if len(snapshots) else begin)
    return snapshots.clip(begin, end - 1)


def evolve_curve(
    dynamics: Dynamics,
    tenor: Tenor,
    grid: TimeGrid,
    first_steps: np.ndarray,
    snapshots: Any,
    start: Float[Array, "rates #paths"],
    vols: Float[Array, "rates-1 factors #paths"],
    shared: Any,
    z: Normals,
    scales: Float[Array, "steps factors #paths"] | None = None,
) -> CurveHistory:
    """Run to the grid's end, keeping every fixing and the whole curve on the ``snapshots``.

    ``scales`` multiply every vol. They are put on the increments, so a rate costs no more for them.
    """
    count, paths, constants = len(start), z.shape[-1], dynamics.constants(tenor)
    horizon, skips = len(first_steps) - 1, not isinstance(grid._count, int)
    period = np.repeat(np.arange(horizon), np.diff(first_steps))
    shocks = Move(jnp.sqrt(grid.dt)[:, None, None] * z, None)
    if scales is not None:
        shocks = Move(scales * shocks.shock, scales**2 * grid.dt[:, None, None])
    periods, most = _STAGES if paths > PILOT_CHUNK else _NARROW_STAGES
    stages = min(-(-horizon // periods), 1 if skips else most)

    state = jnp.broadcast_to(start, (count, paths))
    fixings, state, curves = [state[:1]], state[1:], []
    first_row, used = np.zeros(horizon + 1, int), count
    for begin, end in itertools.pairwise(np.linspace(0, horizon, stages + 1).round().astype(int)):
        steps = slice(first_steps[begin], first_steps[end])
        alive = jax.tree.map(operator.itemgetter(slice(begin + 1, count)), constants)
        own = jax.tree.map(jnp.asarray, (alive, (grid.clock[steps], grid.dt[steps])))
        dates = _kept_dates(snapshots, begin, end)
        xp, stage = numpy_for(dates), _Stage(dynamics, period[steps] - begin, skips)
        kept = xp.asarray(first_steps)[dates] - steps.start
        moves = jax.tree.map(operator.itemgetter(steps), shocks)
        state, seen = _advance(stage, own, kept, state, vols[: len(state)], shared, moves)
        rows = used + len(state) * np.arange(len(dates)) - (begin + 1)
        first_row = first_row + ((np.arange(horizon + 1)[:, None] == dates) * rows).max(
            1, initial=0
        )
        used += len(dates) * len(state)
        curves.append(seen.reshape(-1, paths))
        fixings.append(state[: end - begin])
        state = state[end - begin :]
    return CurveHistory(jnp.concatenate([*fixings, state, *curves]), first_row)
