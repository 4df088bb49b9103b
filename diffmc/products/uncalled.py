"""An autocallable's cash flows on a path that is never called, with each payment's chance for it.

They have the same mean as the sampled ones and no jumps, so their derivatives have no bias. The
knock-in must be watched on the last date alone, or have happened already.
"""

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from diffmc.core.breaks import least
from diffmc.core.laws import Law, coordinate
from diffmc.core.padding import if_used
from diffmc.products.survivor import Move, eased

if TYPE_CHECKING:
    from diffmc.products.autocallable import Autocallable


class _Date(NamedTuple):
    """The move to a date, and its levels as logarithms over today's spots.

    ``counts`` is 0 on padding, and ``may_call`` is 0 in a non-call period.
    """

    move: Move
    counts: Array
    may_call: Array | None
    trigger: Array
    barrier: Array


def by_survival(
    note: "Autocallable", law: Law, today: Array, used: Array | None, may_call: Array | None
) -> Array:
    """``today`` holds the performances now, in the order of the model's assets."""
    moves, origin = Move.of(law), jnp.zeros(len(today))
    counts = if_used(used, jnp.ones(len(moves.normal)), 0)
    barrier = note.trigger if note.coupon_barrier is None else note.coupon_barrier
    levels = (jnp.broadcast_to(x, counts.shape)[:, None] for x in (note.trigger, barrier))
    logs = (coordinate(eased(x) / today, log=True) for x in levels)
    dates = _Date(moves, counts, may_call, *logs)
    pays_only_if_called = note.coupon_barrier is None and may_call is None

    def observe(state: tuple[Array, ...], date: _Date) -> tuple[Any, Any]:
        start, alive = state
        called, end = date.move.short_of(start, date.trigger, date.may_call)
        earned = called if pays_only_if_called else date.move.chances(start, date.barrier)[1]
        paid = date.counts * alive * earned, date.counts * alive * called
        return (end, alive * (1 - date.counts * called)), (*paid, alive, start)

    coupons, redeemed, alive, starts = lax.scan(observe, (origin, jnp.ones(())), dates)[1]
    if note.memory and pays_only_if_called:  # then every earlier coupon is owed
        coupons *= note.missed + jnp.cumsum(counts)
    elif note.memory:
        coupons += _arrears(origin, note.missed, dates)
    level = jnp.minimum(jnp.ravel(note.trigger)[-1], note.strike)
    level = level if may_call is None else jnp.where(may_call[-1] > 0, level, note.strike)
    level = level if note.knocked_in else jnp.minimum(level, note.knock_in)
    last = jax.tree.map(lambda x: x[-1], moves)
    safe, end = last.short_of(starts[-1], coordinate(eased(level) / today, log=True))
    loss = (1 - safe) * (1 - least(today * jnp.exp(end)) / note.strike)
    return note.coupon * coupons + redeemed.at[-1].set(alive[-1] * (1 - loss))


def _arrears(origin: Array, missed: Array, dates: _Date) -> Array:
    """The missed coupons that each date makes up, on a path of their own."""

    def observe(state: tuple[Array, ...], date: _Date) -> tuple[Any, Array]:
        start, alive, owed = state
        missed, weight, end = date.move.either_side(
            start, date.barrier, date.trigger, date.may_call
        )
        following = end, alive * weight, (alive + owed) * missed
        following = jax.tree.map(functools.partial(jnp.where, date.counts > 0), following, state)
        return following, date.counts * owed * date.move.chances(start, date.barrier)[1]

    return lax.scan(observe, (origin, jnp.ones(()), missed), dates)[1]
