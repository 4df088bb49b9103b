"""A run of steps on a curve, with its tangent and its adjoint."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from diffmc.core.arrays import broadcasting, recomputed, row_at, take_rows, with_row
from diffmc.core.fusion import kept
from diffmc.core.linear import applied_to
from diffmc.models.curves.dynamics import Dynamics, Move, Row
from diffmc.models.curves.factors import Factors


@dataclasses.dataclass(frozen=True, eq=False)
class Stage:
    """A run of steps on the rates that are alive at its start."""

    dynamics: Dynamics
    fixed: np.ndarray  # for each step, how many of the rates have fixed
    skips: bool  # whether the dates are data, so that loops skip fixed rates and padded steps
    constants: Any = None
    clock: Any = None  # each step's start and length

    def on(self, dates: Any) -> "Stage":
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
        return [row_at(state, i), row_at(table, i + offset), row_at(constants, i)]

    def run(self, state: Array, vols: Array, shared: Any, shocks: Move) -> tuple[Array, Array]:
        """The final state, and the state at the start of each step."""
        dynamics, table = self.dynamics, self.padded(vols)

        def step(state: Array, inputs: Any) -> tuple[Array, Array]:
            clock, offset, shock = inputs

            def rate(i: Array, carried: tuple[Factors, Array]) -> tuple[Factors, Array]:
                total, curve = carried
                row = Row.of(self._rate(i, curve, table, offset), shared, shock, clock)
                total += dynamics.load(row)
                return total, with_row(
                    curve, i, dynamics.moved(row.state, dynamics.change(row, total))
                )

            alive = self._alive(clock[1], offset, len(state))
            return lax.fori_loop(*alive, rate, (_zeroed(shock.shock), state))[1], state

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
                row = Row.of(inputs, shared, shock, clock)

                def total(end: Array) -> Factors:
                    loads = dynamics.load(row) + dynamics.load(row._replace(state=end))
                    return before + loads * 0.5

                predicted = dynamics.moved(row.state, dynamics.change(row, total(row.state)))
                end = dynamics.moved(row.state, dynamics.change(row, total(predicted)))
                return total(end), end

            def moved(state: Array) -> Array:
                return lax.scan(rate, _zeroed(shock.shock), self.rates(state, table, offset))[1]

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
                return (total + dynamics.load(Row.of(inputs, shared, shock, clock)),) * 2

            @recomputed
            def rate(d_total: Factors, inputs: Any) -> tuple[Factors, Array]:
                (x, vol, constants), total, dy, d_vol = inputs

                def row(x: Array, vol: Factors, shared: Any, moved: Move | None) -> Row:
                    return Row.of([x, vol, constants], shared, moved or shock, clock)

                at = x, _like(vol, d_vol), shared, None if d_shock is None else shock
                along = dynamics.slope(x) * dy, d_vol, d_shared, d_shock
                d_total += jax.jvp(lambda a: dynamics.load(row(*a)), (at,), (along,))[1]
                _, d_change = jax.jvp(
                    lambda a, total: dynamics.change(row(*a), total), (at, total), (along, d_total)
                )
                return d_total, dy + d_change

            def moved(d_state: Array) -> Array:
                rates, zero = self.rates(state, table, offset), _zeroed(shock.shock)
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
                total = carried[0] + dynamics.load(Row.of(rate_at(i), shared, shock, clock))
                return total, with_row(carried[1], i, total)

            def rate(back: Array, carried: Any) -> Any:
                d_total, (d_state, d_table, *sums) = carried
                i = count - 1 - back
                # Kept, or JAX 0.10 copies the whole curve in order to write one row of it.
                (x, vol, constants), dy = rate_at(i), kept(row_at(d_state, i))
                d_vol = row_at(d_table, i + offset)

                def row(x: Array, vol: Factors, shared: Any, moved: Move | None) -> Row:
                    return Row.of([x, vol, constants], shared, moved or shock, clock)

                at = x, _like(vol, d_vol), shared, None if d_shock is None else shock
                pulled = jax.vjp(lambda a, t: dynamics.change(row(*a), t), at, row_at(totals, i))[1]
                direct, own = pulled(dy)
                d_total += own
                (loaded,) = jax.vjp(lambda a: dynamics.load(row(*a)), at)[1](d_total)
                dx, more, *rest = _added(direct, loaded)
                d_state = with_row(d_state, i, dy + dynamics.slope(x) * dx)
                d_table = with_row(d_table, i + offset, d_vol + more)
                return d_total, (d_state, d_table, *_added(sums, rest))

            zero = _zeroed(shock.shock)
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

    bare: Stage
    keeps: bool

    def forwards(self, known: Any, moves: Any) -> Any:
        dates, history, primals = known
        return self.bare.on(dates).tangent(history, primals, moves, self.keeps)

    def backwards(self, known: Any, moves: Any, pulls: Any) -> Any:
        dates, history, primals = known
        return self.bare.on(dates).adjoint(history, primals, moves, pulls)


def _like(tree: Any, other: Any) -> Any:
    return jax.tree.map(lambda x, like: jnp.broadcast_to(x, like.shape), tree, other)


def _added(first: Any, second: Any) -> Any:
    return jax.tree.map(jnp.add, first, second)


def _zeroed(tree: Any) -> Any:
    return jax.tree.map(jnp.zeros_like, tree)


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, SymbolicZero)


def _narrowed(state: Array, vols: Array, *rest: Any) -> tuple[Any, ...]:
    """Each path's copy of the vols is the same. Only their derivatives need to be kept apart."""
    return state, vols[..., :1], *rest


def advanced(bare: Stage, dates: Any, wanted: Any, *arguments: Any) -> tuple[Array, Array]:
    """The stage's final state, and its state at the start of the ``wanted`` steps."""
    known, keeps = None if isinstance(wanted, Array) else wanted, wanted.size > 0

    def shown(end: Array, history: Array, wanted: Any) -> tuple[Array, Array]:
        return end, take_rows(history, wanted if known is None else known) if keeps else end[None][
            :0
        ]

    if bare.dynamics.corrected:
        return shown(*bare.on(dates).run_corrected(*arguments), wanted)

    @jax.custom_jvp
    def advance(dates: Any, wanted: Any, *arguments: Any) -> tuple[Array, Array]:
        return shown(*bare.on(dates).run(*_narrowed(*arguments)), wanted)

    @broadcasting
    def linearise(primals: Any, tangents: Any) -> Any:
        (dates, wanted), primals = primals[:2], _narrowed(*primals[2:])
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
        (_, seen), (d_end, d_seen) = shown(end, history, wanted), shown(moves[0], moves[1], wanted)
        return (end, seen), (slope(end) * d_end, slope(seen) * d_seen)

    advance.defjvp(linearise, symbolic_zeros=True)
    return advance(dates, wanted if known is None else None, *arguments)
