"""Asian options on the mean ``A`` of the fixings.

A call pays ``(A − K)⁺``. With a floating strike it pays ``(S(T) − A)⁺``, where ``T`` is the expiry,
by default the last fixing. A put pays the reverse.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.analytic import lognormal
from diffmc.core.arrays import after_events, nonzero, running_sum
from diffmc.core.checked import Rule, number, static
from diffmc.core.dates import schedule_field
from diffmc.core.doubts import warn
from diffmc.core.grid import reached
from diffmc.core.inputs import (
    Numbers,
    as_array,
    as_choice,
    as_date,
    as_dates,
    as_payment,
    as_static,
    as_vector,
    check_type,
)
from diffmc.core.model import Model
from diffmc.core.modules import edited
from diffmc.core.nodes import fixing_weights
from diffmc.core.observables import Average, LogAverage, LogSpot, Spot
from diffmc.core.padding import Padding, in_front
from diffmc.core.product import Memory, Product, Schedule
from diffmc.products.payouts import CALL_OR_PUT, vanilla
from diffmc.products.single import OnOneAsset


class Asian(OnOneAsset):
    """An option on the average of the spot.

    Args:
        strike: A number, or None for a floating strike.
        fixings: The dates still to come, where 0 is today's spot. None averages continuously.
        kind: ``"call"`` or ``"put"``.
        average: ``"arithmetic"`` or ``"geometric"``.
        past: The values of fixings that are already known. They count in the average.
        payment: When it pays; by default, at expiry. It only delays the amount.
        weights: One for each of ``past`` and then of ``fixings``. They are divided by their sum.
        expiry: Where a continuous average ends. With ``fixings`` and a floating strike, the date of
            the spot that is set against the average; by default, the last fixing.
        start: Where a continuous average begins. If that was in the past it is negative, and
            ``past`` is the average so far.
        bridge: False takes a continuous average by the trapezoidal rule alone.
        asset: Which one it is on, under a model of several.
    """

    strike: Array | None = number()
    fixings: tuple[float, ...] | None = schedule_field()
    kind: str = static()
    average: str = static()
    past: Array = number(ranks=(1,))
    payment: float = schedule_field()
    weights: Array | None = number(ranks=(1,), at_least=0)
    expiry: float | None = schedule_field()
    start: float = schedule_field()
    bridge: bool = schedule_field()

    _dates = ("fixings", "payment", "expiry", "start")
    _start_is_unclear = "fixings"
    continuous_derivatives = 0

    def __init__(
        self,
        strike: Numbers | None,
        fixings: Numbers | None = None,
        kind: str = "call",
        average: str = "arithmetic",
        past: Numbers = (),
        payment: float | None = None,
        *,
        weights: Numbers | None = None,
        expiry: float | None = None,
        start: float = 0.0,
        bridge: bool = True,
        asset: int | None = None,
    ) -> None:
        if isinstance(fixings, int) and fixings > 1:
            warn(f"fixings are dates, so {fixings} is one fixing in {fixings} years; pass a list")
        self.strike = None if strike is None else as_array("strike", strike)
        self.kind = as_choice("kind", kind, CALL_OR_PUT)
        self.average = as_choice("average", average, ("arithmetic", "geometric"))
        self.past = as_vector("past", past)
        weights = fixing_weights(weights, past, fixings)
        self.weights = None if weights is None else as_array("weights", weights)
        self.start = float(as_static("start", start, [0]))
        check_type("bridge", bridge, bool, "True or False")
        self.bridge, self.asset = bridge, asset
        if fixings is None:
            self.fixings, self.expiry = None, self._continuous_end(expiry)
            self.payment = as_payment(payment, self.expiry)
            return
        if self.start != 0:
            raise ValueError(f"start is for a continuous average; got {self.start:g} with fixings")
        settled = self.past.size > 0 and (strike is not None or expiry is not None)
        self.fixings = as_dates("fixings", fixings, allow_empty=settled)
        last = max(self.fixings, default=0.0)
        self.expiry = None if expiry is None else self._floating_expiry(expiry, last)
        self.payment = as_payment(payment, last if self.expiry is None else self.expiry)

    def _floating_expiry(self, expiry: float, last_fixing: float) -> float:
        end = as_date("expiry", expiry)
        if self.strike is not None:
            raise ValueError(
                f"expiry is for a floating strike or a continuous average; got {end:g} with a "
                "strike and fixings. To pay after the last fixing, give payment"
            )
        if end < last_fixing - 1e-6:
            raise ValueError(
                f"expiry must not be before the last fixing, {last_fixing:g}; got {end:g}"
            )
        return max(end, last_fixing)

    def _continuous_end(self, expiry: float | None) -> float:
        if expiry is None or self.weights is not None:
            raise ValueError(
                "fixings must be dates, or None with an expiry and no weights for a continuous "
                f"average; got None with expiry = {expiry}"
            )
        end = as_date("expiry", expiry)
        if not -float("inf") < self.start <= end:
            raise ValueError(f"start must not be after expiry, {end:g}; got {self.start:g}")
        if self.past.size != (self.start < 0):
            raise ValueError(
                "past must be the average so far if start is negative, and otherwise empty; got "
                f"{self.past.size} number(s) with start = {self.start:g}"
            )
        return end

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        if self.average == "geometric":
            yield Rule("past", self.past, self.past > 0, "> 0 in a geometric average")
        if self.weights is not None:
            self._check_weights()
            yield Rule("the sum of weights", self.weights.sum(), self.weights.sum() > 0, "> 0")

    def _check_weights(self) -> None:
        if self.weights is None or self.fixings is None:
            return
        if np.size(self.weights) != (count := np.size(self.past) + len(self.fixings)):
            raise ValueError(
                f"weights must have one entry for each of the {count} past and future "
                f"fixings; got {np.size(self.weights)}"
            )

    def _padded(self, padding: Padding) -> tuple[Product, Any]:
        if self.fixings is None or np.ndim(self.past) != 1:
            return self, None
        self._check_weights()
        (fixings, used), known = padding.dates(self.fixings), len(self.past)
        # There is room for every fixing in `past`, so that its size holds as they pass into it.
        room = padding.size(known + len(self.fixings)) if known or not padding.terms else 0
        longer = edited(self, fixings=fixings, past=in_front(1, self.past, room))
        if self.weights is None:
            return longer, np.append(in_front(0, np.ones(known), room), used)
        old, new = np.split(np.asarray(self.weights), [known])
        weights = np.append(in_front(0, old, room), in_front(0, new, len(used)))
        return edited(longer, weights=weights), None

    def schedule(self, model: Model) -> Schedule:
        geometric = self.average == "geometric"
        point = functools.partial(LogSpot if geometric else Spot, asset=self.asset)
        if self.expiry is None:
            return Schedule((point(self.fixings), None), self.payment)
        if self.fixings is not None:
            return Schedule((point(self.fixings), None, point(self.expiry)), self.payment)
        kind = LogAverage if geometric else Average
        mean = kind(self.expiry, max(self.start, 0), self.bridge, asset=self.asset)
        gone = self.start / (self.start - self.expiry) if self.start < 0 else 0.0
        return Schedule((point([self.expiry]), (mean, gone)), self.payment)

    def cashflows(self, observed: tuple[Any, ...], _used: Array | None = None) -> Array:
        (spots, continuous, *at_expiry), geometric = observed, self.average == "geometric"
        known = jnp.log(self.past) if geometric else self.past
        if continuous is not None:
            ahead, gone = continuous
            mean = gone * known.sum() + (1 - gone) * ahead
        elif (weights := _used if self.weights is None else self.weights) is None:
            mean = (known.sum() + spots.sum()) / (known.size + spots.size)
        else:
            old, new = weights[: known.size], weights[known.size :]
            mean = ((old * known).sum() + (new * spots).sum()) / weights.sum()
        level = jnp.exp if geometric else jnp.asarray
        if self.strike is None:
            return vanilla(self.kind, level(at_expiry[0] if at_expiry else spots[-1]), level(mean))
        return vanilla(self.kind, level(mean), self.strike)

    def _to_remember(self, model: Model, dates: np.ndarray) -> Any:
        """The spots, and how to put them in place of what is yet to be averaged."""
        geometric, last = self.average == "geometric", self.expiry or max(self.fixings or [0])
        spots = (LogSpot if geometric else Spot)(np.minimum(dates, last), asset=self.asset)
        if self.fixings is not None:
            return spots, reached(self.fixings, dates)
        start = max(self.start, 0)
        ends, kind = np.clip(dates, start, last), LogAverage if geometric else Average
        begun = np.minimum(dates, ends)
        so_far = kind(begun, np.minimum(begun, start), self.bridge, asset=self.asset)
        return spots, (so_far, (ends - start) / (last - start or 1))

    def _memory(self, observed: tuple[Any, ...], wanted: Any) -> Memory:
        """The mean, if the spot stays where it is."""
        (fixed, continuous, *_), (spots, known) = observed, wanted
        if continuous is not None:
            ahead = known[1] * known[0] + (1 - known[1]) * spots
        else:
            weights = jnp.ones(fixed.shape) if self.weights is None else self.weights
            weights = weights[len(weights) - len(fixed) :]
            total, share = (
                after_events(0, running_sum(x), known) for x in (weights * fixed, weights)
            )
            ahead = spots + (total - share * spots) / nonzero(weights.sum())
        return Memory((ahead if self.strike is not None else spots - ahead,))

    def _lognormal_price(self, **market: Any) -> Array | None:
        if self.average != "geometric" or not self.fixings or self.strike is None:
            return None
        names = "strike", "fixings", "kind", "past", "payment", "weights"
        return lognormal.geometric_asian(**market, **{name: getattr(self, name) for name in names})

    def _lookalike(self) -> Product:
        return dataclasses.replace(self, average="geometric") if self.fixings else self
