"""A loop over time steps that stops at a count which is data, and still has an adjoint.

JAX has no reverse mode for a loop of unknown length. So the loop's linearisation is a ``Linear``,
whose transpose runs the steps backwards from the stored states. On Heston's Greeks, doubling
the padding then costs a tenth more, where a ``cond`` in each step of a ``scan`` costs a third.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from diffmc.core.arrays import broadcasting, recomputed, row_at, with_row
from diffmc.core.fusion import sharing
from diffmc.core.linear import applied_to

# From the state, what all steps share and one step's row, to the next state and an output.
Step = Callable[[Any, Any, Any], tuple[Any, Any]]


def scan_steps(step: Step, start: Any, shared: Any, rows: Any, count: int | Array) -> Any:
    """The stacked outputs of the first ``count`` steps, and zeros for any later rows.

    ``step`` must not close over a traced value. With a traced ``count`` it may be differentiated
    forwards, in reverse, or forwards over reverse.
    """
    if isinstance(count, int):
        return lax.scan(recomputed(lambda state, row: step(state, shared, row)), start, rows)[1]
    (shared, common), (rows, own) = map(jax.tree.flatten, (shared, rows))

    def flat(state: Any, shared: list[Array], row: list[Array]) -> tuple[Any, Any]:
        return step(state, jax.tree.unflatten(common, shared), jax.tree.unflatten(own, row))

    return _scan_steps(flat, start, shared, rows, count)


def map_rows(fn: Callable[[Any], Any], rows: Any, count: Array) -> Any:
    """``lax.map`` over the first ``count`` rows, and zeros after. It has no reverse mode."""
    return scan_rows(lambda _, row: (None, fn(row)), None, rows, count)[1]


def scan_rows(
    body: Callable[..., Any], start: Any, rows: Any, count: Array, back: bool = False
) -> Any:
    """Like ``lax.scan``, over the first ``count`` rows. It has no reverse mode."""
    length, count = len(jax.tree.leaves(rows)[0]), count.astype(jnp.uint32)
    body = jax.jit(body, inline=True)  # traced once, for its shapes and for the loop
    shapes = jax.eval_shape(body, start, row_at(rows, count - 1))[1]

    def advance(i: Array, carried: tuple[Any, Any]) -> tuple[Any, Any]:
        i = count - 1 - i if back else i
        state, output = body(carried[0], row_at(rows, i))
        return state, with_row(carried[1], i, output)

    empty = jax.tree.map(lambda y: jnp.zeros((length, *y.shape), y.dtype), shapes)
    return lax.fori_loop(jnp.uint32(0), count, advance, (start, empty))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _scan_steps(step: Step, start: Any, shared: Any, rows: Any, count: Array) -> Any:
    return scan_rows(lambda state, row: step(state, shared, row), start, rows, count)[1]


class _Linearised(NamedTuple):
    """The loop as a linear map, from moves in the start, ``shared`` and the rows to the outputs'.

    A part that does not move is None among the moves.
    """

    step: Step

    def _local(self, state: Any, shared: Any, row: Any, moves: Any) -> tuple[Any, Any]:
        """One step as a function of the parts that move, and their values."""
        mask = tuple([x is not None for x in part] for part in moves)
        moving, fixed = eqx.partition((shared, row), mask)
        return lambda state, moving: self.step(state, *eqx.combine(moving, fixed)), (state, moving)

    def forwards(self, known: Any, moves: Any) -> Any:
        (states, shared, rows, count), (start, d_shared, d_rows) = known, moves

        def body(d_state: Any, inputs: Any) -> Any:
            state, row, d_row = inputs
            moves = d_shared, d_row
            return jax.jvp(*self._local(state, shared, row, moves), (d_state, moves))[1]

        return jax.tree.leaves(scan_rows(body, start, (states, rows, d_rows), count)[1])

    def backwards(self, known: Any, moves: Any, pulls: Any) -> Any:
        (states, shared, rows, count), pulled = known, [x is not None for x in pulls]

        def body(carried: Any, inputs: Any) -> Any:
            (d_state, total), (state, row, pull) = carried, inputs
            step, at = self._local(state, shared, row, moves[1:])

            def used(*at: Any) -> tuple[Any, list[Any]]:
                following, outputs = step(*at)
                return following, eqx.filter(jax.tree.leaves(outputs), pulled)

            d_state, (d_shared, d_row) = jax.vjp(used, *at)[1]((d_state, pull))
            return (d_state, jax.tree.map(jnp.add, total, d_shared)), d_row

        zeros = jax.tree.map(jnp.zeros_like, moves[:2])
        return scan_rows(sharing(body), zeros, (states, rows, pulls), count, back=True)


@broadcasting
def _scan_steps_jvp(step: Step, primals: Any, tangents: Any) -> tuple[Any, Any]:
    start, shared, rows, count = primals

    def remembered(state: Any, row: Any) -> tuple[Any, Any]:
        following, output = step(state, shared, row)
        return following, (output, state)

    def is_zero(tangent: Any) -> bool:
        return isinstance(tangent, SymbolicZero)

    outputs, states = scan_rows(remembered, start, rows, count)[1]
    d_start = jax.tree.map(lambda x, t: jnp.zeros_like(x) if is_zero(t) else t, start, tangents[0])
    moves = d_start, *jax.tree.map(lambda t: None if is_zero(t) else t, tangents[1:3])
    leaves, results = jax.tree.flatten(outputs)
    found = applied_to(_Linearised(step), (states, shared, rows, count), moves, leaves)
    return outputs, jax.tree.unflatten(results, found)


_scan_steps.defjvp(_scan_steps_jvp, symbolic_zeros=True)
