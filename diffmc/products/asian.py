"""Asian options on the mean ``A`` of the fixings.

A call pays ``(A − K)⁺``. With a floating strike it pays ``(S(T) − A)⁺``, where ``T`` is the last
fixing. A put pays the reverse.
"""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from diffmc.core.checked import Rule, number, static
from diffmc.core.doubts import warn
from diffmc.core.inputs import (
    Numbers,
    as_array,
    as_choice,
    as_date,
    as_dates,
    as_payment,
    as_static,
    check_type,
)
from diffmc.core.model import Model
from diffmc.core.observables import Average, LogAverage, LogSpot, Spot
from diffmc.core.product import Product, Schedule, schedule_field
from diffmc.products.payouts import CALL_OR_PUT, vanilla


class Asian(Product):
    """An option on the average of the spot.

    Args:
        strike: A number, or None for a floating strike.
        fixings: The dates still to come, where 0 is today's spot. None averages continuously.
        kind: ``"call"`` or ``"put"``.
        average: ``"arithmetic"`` or ``"geometric"``.
        past: The values of fixings that are already known. They count in the average.
        payment: When it pays; by default, at the last fixing.
        weights: One for each of ``past`` and then of ``fixings``. They are divided by their sum.
        expiry: Where a continuous average ends.
        start: Where it begins. If that was in the past it is negative, and ``past`` is the average
            so far.
        bridge: False takes a continuous average by the trapezoidal rule alone.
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

    continuous_derivatives = 0
    one_asset = True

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
    ) -> None:
        if isinstance(fixings, int) and fixings > 1:
            warn(f"fixings are dates, so {fixings} is one fixing in {fixings} years; pass a list")
        self.strike = None if strike is None else as_array("strike", strike)
        self.kind = as_choice("kind", kind, CALL_OR_PUT)
        self.average = as_choice("average", average, ("arithmetic", "geometric"))
        self.past = jnp.atleast_1d(as_array("past", past))
        self.weights = None if weights is None else as_array("weights", weights)
        self.start = float(as_static("start", start, [0]))
        check_type("bridge", bridge, bool, "True or False")
        self.bridge = bridge
        if fixings is None:
            self.fixings, self.expiry = None, self._continuous_end(expiry)
            self.payment = as_payment(payment, self.expiry)
            return
        if expiry is not None or self.start != 0:
            raise ValueError("expiry and start are for a continuous average; got fixings too")
        settled = self.past.size > 0 and strike is not None
        self.fixings, self.expiry = as_dates("fixings", fixings, allow_empty=settled), None
        self.payment = as_payment(payment, max(self.fixings, default=0.0))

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
            count = self.past.size + len(self.fixings or ())
            if self.weights.size != count:
                raise ValueError(
                    f"weights must have one entry for each of the {count} past and future "
                    f"fixings; got {self.weights.size}"
                )
            yield Rule("the sum of weights", self.weights.sum(), self.weights.sum() > 0, "> 0")

    def schedule(self, model: Model) -> Schedule:
        geometric = self.average == "geometric"
        point = LogSpot if geometric else Spot
        if self.expiry is None:
            return Schedule((point(self.fixings), None), self.payment)
        mean = (LogAverage if geometric else Average)(self.expiry, max(self.start, 0), self.bridge)
        gone = self.start / (self.start - self.expiry) if self.start < 0 else 0.0
        return Schedule((point([self.expiry]), (mean, gone)), self.payment)

    def cashflows(self, observed: tuple[Array, Any]) -> Array:
        (spots, continuous), geometric = observed, self.average == "geometric"
        known = jnp.log(self.past) if geometric else self.past
        if continuous is not None:
            ahead, gone = continuous
            mean = gone * known.sum() + (1 - gone) * ahead
        elif self.weights is None:
            mean = (known.sum() + spots.sum()) / (known.size + spots.size)
        else:
            mean = (self.weights * jnp.concatenate([known, spots])).sum() / self.weights.sum()
        level = jnp.exp if geometric else jnp.asarray
        if self.strike is None:
            return vanilla(self.kind, level(spots[-1]), level(mean))
        return vanilla(self.kind, level(mean), self.strike)
