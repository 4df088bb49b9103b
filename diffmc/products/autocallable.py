"""Autocallable notes, on one asset or the worst of several.

Levels are shares of the reference spots, and the worst performance is the least such share. On each
date, a note that is still alive pays a coupon if the worst is at or above the coupon barrier, and
is redeemed at par if it is at or above the trigger. One that reaches the last date pays par, less
``(strike − worst)⁺ / strike`` if the worst has been below the knock-in level.
"""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.arrays import running_product
from diffmc.core.breaks import least, positive
from diffmc.core.checked import Rule, number, static
from diffmc.core.dates import schedule_field
from diffmc.core.inputs import Numbers, as_array, as_dates, as_monitoring, check_type
from diffmc.core.labels import Axis, Labelled, Reordered, for_assets, in_own_order
from diffmc.core.laws import Law, coordinate
from diffmc.core.methods import is_users
from diffmc.core.model import Model
from diffmc.core.modules import edited
from diffmc.core.nodes import at_nodes
from diffmc.core.observables import Conditional, Spot
from diffmc.core.padding import Padding, if_used, in_front
from diffmc.core.product import Product, Schedule
from diffmc.products.survivor import Move, all_reach

_PLAUSIBLE_LEVEL = 5


def eased(level: Array) -> Array:
    """So that a spot which is at a level today reaches it, however their quotient is rounded."""
    return level * (1 - 4 * jnp.finfo(level.dtype).eps)


def _all_reach(performances: Array, level: Array) -> Array:
    return all_reach(eased(level)[..., None] - performances)


class Autocallable(Product, Labelled):
    """A note of notional 1.

    Args:
        reference: The spots that were fixed at issue: a number, or one for each asset.
        dates: When it is observed, and pays.
        coupon: The amount for each date.
        trigger: The level that redeems it: a number, or one for each date.
        coupon_barrier: The level that earns a coupon, at most the trigger; by default the trigger.
        knock_in: The level below which the put comes to life. 0 protects the capital.
        strike: The put's.
        memory: Whether a coupon also makes up those that were missed.
        monitoring: The dates on which the knock-in is watched; by default, the last alone.
        missed: How many coupons have been missed so far.
        knocked_in: Whether the put has come to life already.
    """

    reference: Array = number(ranks=(0, 1), above=0)
    dates: tuple[float, ...] = schedule_field()
    coupon: Array = number(plausible=1)
    trigger: Array = number(ranks=(0, 1), at_least=0)
    coupon_barrier: Array | None = number(ranks=(0, 1), at_least=0, plausible=_PLAUSIBLE_LEVEL)
    knock_in: Array = number(at_least=0, plausible=_PLAUSIBLE_LEVEL)
    strike: Array = number(above=0, plausible=_PLAUSIBLE_LEVEL)
    memory: bool = static()
    monitoring: tuple[float, ...] = schedule_field()
    missed: Array = number(at_least=0)
    knocked_in: bool = static()
    _watches_last: bool = static()

    _dates = ("dates", "monitoring")
    continuous_derivatives = -1

    def __init__(
        self,
        reference: Numbers,
        dates: Numbers,
        coupon: Numbers,
        *,
        trigger: Numbers = 1.0,
        coupon_barrier: Numbers | None = None,
        knock_in: Numbers = 0.0,
        strike: Numbers = 1.0,
        memory: bool = True,
        monitoring: Numbers | None = None,
        missed: Numbers = 0,
        knocked_in: bool = False,
    ) -> None:
        self.reference = as_array("reference", reference)
        self._labels = Axis.of("reference", reference).remembered
        self.dates = as_dates("dates", dates)
        trigger, coupon_barrier = at_nodes(
            "dates", dates, trigger=trigger, coupon_barrier=coupon_barrier
        )
        self.coupon = as_array("coupon", coupon)
        self.trigger = as_array("trigger", trigger)
        self.coupon_barrier = (
            None if coupon_barrier is None else as_array("coupon_barrier", coupon_barrier)
        )
        self.knock_in = as_array("knock_in", knock_in)
        self.strike = as_array("strike", strike)
        check_type("memory", memory, bool, "True or False")
        check_type("knocked_in", knocked_in, bool, "True or False")
        self.memory, self.knocked_in = memory, knocked_in
        self.monitoring = as_monitoring(monitoring, self.dates[-1]) or self.dates[-1:]
        self._watches_last = self.monitoring[-1] == self.dates[-1]
        self.missed = as_array("missed", missed)

    def _levels_by_date(self) -> dict[str, Array]:
        levels = {"trigger": self.trigger, "coupon_barrier": self.coupon_barrier}
        vectors = {name: x for name, x in levels.items() if x is not None and np.ndim(x)}
        for name, level in vectors.items():
            if self.dates is not None and np.shape(level) != (len(self.dates),):
                raise ValueError(
                    f"{name} must be one number or one for each of the {len(self.dates)} dates; "
                    f"got shape {np.shape(level)}"
                )
        return vectors

    def _padded(self, padding: Padding) -> tuple[Product, Any]:
        (dates, used), monitoring, watched = padding.dates(self.dates), self.monitoring, None
        if monitoring != self.dates[-1:]:
            monitoring, watched = padding.dates(monitoring)
        levels = {k: np.asarray(x) for k, x in self._levels_by_date().items()}
        levels = {k: in_front(x[0], x, len(dates)) for k, x in levels.items()}
        return edited(self, dates=dates, monitoring=monitoring, **levels), (used, watched)

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        self._levels_by_date()
        lowest, advice = self.trigger.min(), "implausibly large: levels are shares of the reference"
        yield Rule("trigger", lowest, lowest <= _PLAUSIBLE_LEVEL, advice, advisory=True)
        if self.coupon_barrier is not None:
            barrier = self.coupon_barrier + 0 * self.trigger
            yield Rule("coupon_barrier", barrier, barrier <= self.trigger, "at most the trigger")

    def schedule(self, model: Model) -> Schedule:
        spots = [
            for_assets("reference", self, model, Spot(x)) for x in (self.dates, self.monitoring)
        ]
        if self.reference.shape not in ((), (model.assets or 1,)):
            raise ValueError(
                f"reference must be one number or one for each of the model's {model.assets or 1} "
                f"asset(s); got shape {self.reference.shape}"
            )
        # A user's subclass expects just the spots.
        if (self.knocked_in or self.monitoring == self.dates[-1:]) and not is_users(self):
            moves = Conditional(self.dates, np.append(0, self.dates[:-1]), need="optional")
            spots += [moves, Spot(0.0)]
        return Schedule(tuple(spots), self.dates)

    def cashflows(self, observed: tuple[Any, ...], _used: Any = (None, None)) -> Array:
        sampled, moves = self._sampled(observed[:2], _used), (*observed, None)[2]
        if moves is None or moves.origin is None:
            return sampled
        reference = self.reference
        if isinstance(observed[0], Reordered) and reference.ndim:
            reference = reference[np.argsort(observed[0].order)]
        today = jnp.ravel(observed[3] / reference)
        return moves._estimate(sampled, self._by_survival(moves, today, _used[0]))

    def _by_survival(self, law: Law, today: Array, used: Array | None) -> Array:
        """On a path that is never called, with the chance of each payment in place of it."""
        moves, origin = Move.of(law), jnp.zeros(len(today))
        counts = if_used(used, jnp.ones(len(moves.normal)), 0)
        barrier = self.trigger if self.coupon_barrier is None else self.coupon_barrier
        levels = (jnp.broadcast_to(x, counts.shape)[:, None] for x in (self.trigger, barrier))
        rows = moves, counts, *(coordinate(eased(x) / today, log=True) for x in levels)

        def observe(state: tuple[Array, Array], row: Any) -> tuple[Any, Any]:
            (start, alive), (move, counts, trigger, barrier) = state, row
            called, end = move.short_of(start, trigger)
            earned = called if self.coupon_barrier is None else move.chances(start, barrier)[1]
            paid = counts * alive * earned, counts * alive * called
            return (end, alive * (1 - counts * called)), (*paid, alive, start)

        coupons, redeemed, alive, starts = lax.scan(observe, (origin, jnp.ones(())), rows)[1]
        if self.memory and self.coupon_barrier is None:  # then every earlier coupon is owed
            coupons *= self.missed + jnp.cumsum(counts)
        elif self.memory:
            coupons += self._arrears(origin, rows)
        level = jnp.minimum(jnp.ravel(self.trigger)[-1], self.strike)
        level = level if self.knocked_in else jnp.minimum(level, self.knock_in)
        last = jax.tree.map(lambda x: x[-1], moves)
        safe, end = last.short_of(starts[-1], coordinate(eased(level) / today, log=True))
        loss = (1 - safe) * (1 - least(today * jnp.exp(end)) / self.strike)
        return self.coupon * coupons + redeemed.at[-1].set(alive[-1] * (1 - loss))

    def _arrears(self, origin: Array, rows: Any) -> Array:
        """The missed coupons that each date makes up, on a path of their own."""

        def observe(state: tuple[Array, ...], row: Any) -> tuple[Any, Array]:
            (start, alive, owed), (move, counts, trigger, barrier) = state, row
            missed, weight, end = move.either_side(start, barrier, trigger)
            following = end, alive * weight, (alive + owed) * missed
            following = jax.tree.map(functools.partial(jnp.where, counts > 0), following, state)
            return following, counts * owed * move.chances(start, barrier)[1]

        return lax.scan(observe, (origin, jnp.ones(()), self.missed), rows)[1]

    def _sampled(self, spots: tuple[Any, ...], used: Any) -> Array:
        seen, watched = (x.reshape(len(x), -1) / self.reference for x in map(in_own_order, spots))
        calls = _all_reach(seen, self.trigger)
        earns = calls if self.coupon_barrier is None else _all_reach(seen, self.coupon_barrier)
        calls, earns, counts = (if_used(used[0], x, 0) for x in (calls, earns, jnp.ones(len(seen))))

        # A call implies a coupon, so no two of a date's indicators need to be multiplied.
        def observe(state: tuple[Array, Array], events: Array) -> tuple[tuple[Array, Array], Array]:
            (alive, owed), (called, earned, counts) = state, events
            due = alive * counts + owed * self.memory
            following = alive * (1 - called), due * (1 - earned)
            return following, jnp.stack([self.coupon * due * earned, alive * called, alive])

        start = jnp.ones(()), self.missed
        coupons, redeemed, alive = lax.scan(observe, start, jnp.stack([calls, earns, counts], 1))[
            1
        ].T
        loss = self._exposed(watched, used[1], seen[-1:], calls[-1])
        loss *= positive(1 - least(seen[-1]) / self.strike)
        return coupons + redeemed.at[-1].set(alive[-1] * (1 - loss))

    def _exposed(self, watched: Array, used: Array | None, final: Array, called: Array) -> Array:
        """Whether the put is alive, and the note is not redeemed on the last date."""
        if self.knocked_in:
            return 1 - called
        safe = if_used(used, _all_reach(watched, self.knock_in))
        last = 1 - called
        if self._watches_last:
            both = jnp.maximum(self.knock_in, jnp.ravel(self.trigger)[-1])
            safe, last = safe[:-1], safe[-1] - _all_reach(final, both)[0]
        return 1 - called - running_product(jnp.append(safe, last))[-1]
