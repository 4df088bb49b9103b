"""Autocallable notes, on one asset or the worst of several.

Levels are shares of the reference spots, and the worst performance is the least such share. On each
date, a note that is still alive pays a coupon if the worst is at or above the coupon barrier, and
is redeemed at par if it is at or above the trigger and any non-call period is over. One that
reaches the last date pays par, less ``(strike − worst)⁺ / strike`` if the worst has been below the
knock-in level.

If that level is watched continuously, a path bears the loss times the chance of a hit given its
steps. Several assets' bridges are taken as independent within each step.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.arrays import after_events, running_product, running_sum
from diffmc.core.breaks import least, positive
from diffmc.core.bridges import Bridges
from diffmc.core.checked import Rule, number, static
from diffmc.core.dates import schedule_field
from diffmc.core.fields import gained, redeclares
from diffmc.core.grid import reached
from diffmc.core.inputs import (
    Numbers,
    as_array,
    as_date,
    as_dates,
    as_duration,
    as_monitoring,
    check_type,
)
from diffmc.core.labels import Axis, Labelled, Reordered, for_assets, in_own_order
from diffmc.core.laws import Law
from diffmc.core.methods import is_users
from diffmc.core.model import Model
from diffmc.core.modules import edited
from diffmc.core.nodes import at_nodes
from diffmc.core.observables import JointSurvival, Spot, Survival
from diffmc.core.padding import Padding, if_used, in_front
from diffmc.core.product import Memory, Product, Schedule
from diffmc.products.survivor import all_reach, eased
from diffmc.products.uncalled import by_survival
from diffmc.products.watched import check_start, moves_to

CONTINUOUS = "continuous"
_PLAUSIBLE_LEVEL = 5
_SLACK = 1e-6  # years, so that rounding cannot put a date after a non-call period that ends on it
_GAINED = {"non_call": None, "lag": 0.0}


def is_callable(dates: Numbers, non_call: float | None) -> np.ndarray:
    """For each date, whether it is after the non-call period."""
    return np.asarray(dates) > (-np.inf if non_call is None else non_call + _SLACK)


def _as_watching(monitoring: Numbers | str | None, last: float) -> tuple[float, ...] | str:
    if not isinstance(monitoring, str):
        return as_monitoring(monitoring, last) or (last,)
    if monitoring != CONTINUOUS:
        raise ValueError(
            f"monitoring must be dates, {CONTINUOUS!r}, or None for the last date; "
            f"got {monitoring!r}"
        )
    return CONTINUOUS


class _Observed(NamedTuple):
    """What a path shows a note. A schedule leaves off the last entries if it has no use for them.

    Attributes:
        spots: On its dates.
        watched: The spots on the monitoring dates, or each asset's bridges in the note's order.
        moves, today: The law of the move to each date, and the spots now, for one-step survival.
        may_call: For each date, 0 in the non-call period and 1 after it.
    """

    spots: Array | Reordered
    watched: Array | Reordered | tuple[Bridges, ...]
    moves: Law | None = None
    today: Array | None = None
    may_call: Array | None = None


class _Course(NamedTuple):
    """By date: the coupons paid, whether it is called, and its state as the date finds it.

    ``triggered`` is whether it would be called if it were alive.
    """

    coupons: Array
    redeemed: Array
    alive: Array
    owed: Array
    triggered: Array


def _all_reach(performances: Array, level: Array) -> Array:
    return all_reach(eased(level)[..., None] - performances)


class Autocallable(Product, Labelled):
    """A note of notional 1.

    Args:
        reference: The spots that were fixed at issue: a number, or one for each asset.
        dates: When it is observed. A QuantLib schedule's start is the issue, and is left out.
        coupon: The amount for each date.
        trigger: The level that redeems it: a number, or one for each date.
        coupon_barrier: The level that earns a coupon, at most the trigger; by default the trigger.
        knock_in: The level below which the put comes to life. 0 protects the capital.
        strike: The put's.
        memory: Whether a coupon also makes up those that were missed.
        monitoring: The dates on which the knock-in is watched, or ``"continuous"`` for all the
            time; by default, the last date alone.
        missed: How many coupons have been missed so far.
        knocked_in: Whether the put has come to life already.
        non_call: On dates up to and including this time, the trigger does not redeem it. Coupons
            are still earned. It may be the last date, or later.
        lag: The years from each date to its payment.
        start: For ``as_of``, the date from which the knock-in is watched continuously.
    """

    reference: Array = number(ranks=(0, 1), above=0)
    dates: tuple[float, ...] = schedule_field()
    coupon: Array = number(plausible=1)
    trigger: Array = number(ranks=(0, 1), at_least=0)
    coupon_barrier: Array | None = number(ranks=(0, 1), at_least=0, plausible=_PLAUSIBLE_LEVEL)
    knock_in: Array = number(at_least=0, plausible=_PLAUSIBLE_LEVEL)
    strike: Array = number(above=0, plausible=_PLAUSIBLE_LEVEL)
    memory: bool = static()
    monitoring: tuple[float, ...] | str = schedule_field()
    missed: Array = number(at_least=0)
    knocked_in: bool = static()
    _watches_last: bool = static()
    non_call: float | None = gained(schedule_field())
    lag: float = gained(schedule_field(), 0.0)

    _dates = ("dates", "monitoring", "non_call", "start")
    _period_ends = "dates"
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
        monitoring: Numbers | str | None = None,
        missed: Numbers = 0,
        knocked_in: bool = False,
        non_call: float | None = None,
        lag: float = 0.0,
        start: float = 0.0,
    ) -> None:
        check_start(start)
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
        self.monitoring = _as_watching(monitoring, self.dates[-1])
        self._watches_last = self.monitoring[-1:] == self.dates[-1:]
        self.missed = as_array("missed", missed)
        self._set_gained("non_call", None if non_call is None else as_date("non_call", non_call))
        self._set_gained("lag", as_duration("lag", lag, allow_zero=True))

    def _set_gained(self, name: str, value: float | None) -> None:
        if not redeclares(type(self), name):
            setattr(self, name, value)
        elif value != _GAINED[name]:
            raise TypeError(
                f"{type(self).__name__} declares a {name} of its own, so Autocallable's must be "
                f"left out; got {name} = {value}"
            )

    def _gained(self, name: str) -> Any:
        """A user's subclass that has a term of this name applies it itself."""
        return _GAINED[name] if redeclares(type(self), name) else getattr(self, name)

    @property
    def _watches_today(self) -> bool:
        return self.monitoring == CONTINUOUS and not self.knocked_in

    @property
    def _levels(self) -> tuple[Array, ...]:
        return ((self.knock_in * self.reference.T).T,)  # a stack has a first axis over its notes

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
        if not isinstance(monitoring, str) and monitoring != self.dates[-1:]:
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
        spots = for_assets("reference", self, model, Spot(self.dates))
        if self.reference.shape not in ((), (model.assets or 1,)):
            raise ValueError(
                f"reference must be one number or one for each of the model's {model.assets or 1} "
                f"asset(s); got shape {self.reference.shape}"
            )
        observe: list[Any] = [spots, self._watched(model, spots)]
        # A user's subclass expects just the spots.
        if (self.knocked_in or self.monitoring == self.dates[-1:]) and not is_users(self):
            observe += [moves_to(self.dates), Spot(0.0)]
        if (non_call := self._gained("non_call")) is not None:
            observe += [None] * (4 - len(observe))  # in place of the law and today's spots
            observe.append(1.0 * is_callable(self.dates, non_call))
        lag = self._gained("lag")
        return Schedule(tuple(observe), tuple(date + lag for date in self.dates))

    def _watched(self, model: Model, spots: Spot | Reordered) -> Any:
        """The observables for the knock-in."""
        if not self._watches_today:
            dates = self.dates[-1:] if self.monitoring == CONTINUOUS else self.monitoring
            return for_assets("reference", self, model, Spot(dates))
        if (count := model.assets or 1) == 1:
            return (Survival(self.dates[-1], asset=None if model.assets is None else 0),)
        order = spots.order if isinstance(spots, Reordered) else range(count)
        return tuple(JointSurvival(self.dates[-1], asset=i) for i in order)

    def cashflows(self, observed: tuple[Any, ...], _used: Any = (None, None)) -> Array:
        path = _Observed(*observed)
        sampled = self._sampled(path, _used)
        if path.moves is None or path.moves.origin is None or path.today is None:
            return sampled
        reference = self.reference
        if isinstance(path.spots, Reordered) and reference.ndim:
            reference = reference[np.argsort(path.spots.order)]
        today = jnp.ravel(path.today / reference)
        survived = by_survival(self, path.moves, today, _used[0], path.may_call)
        return path.moves._estimate(sampled, survived)

    def _history(self, observed: tuple[Any, ...]) -> tuple[Array, Array]:
        """After each date: 1 if it is still alive, and how many missed coupons it still owes.

        Both are 0 after the last date, when it has matured. Without memory nothing is owed.
        """
        path = _Observed(*observed)
        course = self._course(self._performances(path.spots), None, path.may_call)
        return jnp.append(course.alive[1:], 0), jnp.append(course.owed[1:] * self.memory, 0)

    @property
    def _lag(self) -> float:
        return self._gained("lag")

    def _to_remember(self, model: Model, dates: np.ndarray) -> Any:
        """The spots; how many of its dates are seen and paid; and what has been watched."""
        seen, paid = (reached(self.dates, dates - lag) for lag in (0, self.lag))
        watched = dates if self._watches_today else None
        if self.monitoring not in (CONTINUOUS, self.dates[-1:]) and not self.knocked_in:
            watched = reached(self.monitoring, dates)
        spots = for_assets("reference", self, model, Spot(dates))
        return spots, seen, paid if self.lag else None, watched

    def _memory(self, observed: tuple[Any, ...], wanted: Any) -> Memory:
        (spots, seen, paid, watched), (alive, owed) = wanted, self._history(observed)
        ranked = jnp.sort(self._performances(spots)).T[:3]
        trailing = [after_events(self.missed, owed, seen)] * self.memory
        if paid is not None:
            totals = running_sum(self.cashflows(observed))
            trailing.append(after_events(0, totals, seen) - after_events(0, totals, paid))
        standing = after_events(1, alive, seen)
        alive = standing if paid is None else after_events(1, alive, paid)
        safe = None if watched is None else self._safe_by(observed[1], watched)
        return Memory(tuple(ranked), tuple(trailing), alive, safe, standing)

    def _safe_by(self, watched: Any, dates: Array) -> Array:
        """Whether it has yet to be knocked in. On monitoring dates, ``dates`` counts those."""
        if not isinstance(watched, tuple):
            safe = _all_reach(self._performances(watched), self.knock_in)
            return after_events(1, running_product(safe), dates)
        levels = jnp.broadcast_to(eased(self.knock_in) * self.reference, (len(watched),))
        each = [own._survival_by(dates, levels[i], "down") for i, own in enumerate(watched)]
        return running_product(jnp.stack(each))[-1]

    def _performances(self, spots: Array | Reordered) -> Array:
        """A row for each date, and a column for each asset in the note's order."""
        own = in_own_order(spots)
        return own.reshape(len(own), -1) / self.reference

    def _course(self, seen: Array, used: Array | None, may_call: Array | None) -> _Course:
        calls = _all_reach(seen, self.trigger)
        earns = calls if self.coupon_barrier is None else _all_reach(seen, self.coupon_barrier)
        calls = calls if may_call is None else calls * may_call
        calls, earns, counts = (if_used(used, x, 0) for x in (calls, earns, jnp.ones(len(seen))))

        # A call implies a coupon, so no two of a date's indicators need to be multiplied.
        def observe(state: tuple[Array, Array], events: Array) -> tuple[tuple[Array, Array], Array]:
            (alive, owed), (called, earned, counts) = state, events
            due = alive * counts + owed * self.memory
            following = alive * (1 - called), due * (1 - earned)
            return following, jnp.stack([self.coupon * due * earned, alive * called, alive, owed])

        events = jnp.stack([calls, earns, counts], 1)
        coupons, redeemed, alive, owed = lax.scan(observe, (jnp.ones(()), self.missed), events)[1].T
        return _Course(coupons, redeemed, alive, owed, calls)

    def _sampled(self, path: _Observed, used: Any) -> Array:
        seen = self._performances(path.spots)
        course = self._course(seen, used[0], path.may_call)
        loss = self._exposed(path, used[1], seen[-1:], course.triggered[-1])
        loss *= positive(1 - least(seen[-1]) / self.strike)
        return course.coupons + course.redeemed.at[-1].set(course.alive[-1] * (1 - loss))

    def _exposed(self, path: _Observed, used: Array | None, final: Array, called: Array) -> Array:
        """Whether the put is alive, and the note is not redeemed on the last date."""
        if self.knocked_in:
            return 1 - called
        if isinstance(path.watched, tuple):
            return (1 - called) * (1 - self._never_below(path.watched))
        safe = if_used(used, _all_reach(self._performances(path.watched), self.knock_in))
        last = 1 - called
        if self._watches_last:
            # Both levels test the final spots. To be safe and not called is to be safe, less to
            # reach the higher level, so two indicators of one spot are never multiplied.
            both = _all_reach(final, jnp.maximum(self.knock_in, jnp.ravel(self.trigger)[-1]))[0]
            both = both if path.may_call is None else both * path.may_call[-1]
            safe, last = safe[:-1], safe[-1] - both
        return 1 - called - running_product(jnp.append(safe, last))[-1]

    def _never_below(self, bridges: tuple[Bridges, ...]) -> Array:
        """The chance that no asset has knocked the put in, where that put is in the money."""
        levels = jnp.broadcast_to(eased(self.knock_in) * self.reference, (len(bridges),))
        chances = [own.survival(levels[i], "down") for i, own in enumerate(bridges)]
        chance = running_product(jnp.stack(chances))[-1]
        # A put that is struck at the level or below has been knocked in whenever it pays. Saying so
        # keeps its kink apart from that of the chance, which would bias gamma.
        chance = jnp.where(self.knock_in < self.strike, chance, 0)
        # A spot may be absorbed at zero, which is not below a level of zero.
        return jnp.where(self.knock_in > 0, chance, 1)
