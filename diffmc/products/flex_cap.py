"""Flex caps: of a strip of caplets, only the first ``rights`` that end in the money are paid."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.arrays import after_events, prepend, running_sum
from diffmc.core.breaks import indicator, with_derivatives
from diffmc.core.checked import PLAUSIBLE_RATE, Rule, number
from diffmc.core.dates import schedule_field
from diffmc.core.grid import reached
from diffmc.core.inputs import Numbers, as_array, as_date
from diffmc.core.model import Model
from diffmc.core.observables import Forward
from diffmc.core.padding import if_used
from diffmc.core.product import Memory, Product, Schedule
from diffmc.products.caps import check_fixing_range, strip_edges
from diffmc.products.payouts import vanilla
from diffmc.products.periods import Roll


class FlexCap(Product):
    """The first ``rights`` paying caplets of those that fix from ``first`` to ``last``."""

    strike: Array = number(plausible=PLAUSIBLE_RATE)
    first: float = schedule_field()
    last: float = schedule_field()
    rights: Array = number(at_least=1)

    _dates = ("first", "last")
    continuous_derivatives = -1
    _is_a_strip = True

    def __init__(self, strike: Numbers, first: float, last: float, rights: Numbers) -> None:
        self.strike = as_array("strike", strike)
        self.first, self.last = as_date("first", first), as_date("last", last)
        check_fixing_range(self.first, self.last)
        self.rights = as_array("rights", rights)

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield Rule("rights", self.rights, self.rights % 1 == 0, "a whole number")

    def schedule(self, model: Model) -> Schedule:
        roll = Roll("the period", None)
        edges = strip_edges(model, "FlexCap", roll, first=self.first, last=self.last)
        starts, tenor = edges[:-1], model.tenor
        if tenor is not None:
            return Schedule((Forward(starts), tenor.accruals[tenor.index(starts)]), edges[1:])
        accruals = np.full(len(starts), model._floating_period)
        return Schedule((Forward(starts), accruals), starts + accruals)

    def cashflows(self, observed: tuple[Array, Array], _used: Array | None = None) -> Array:
        rates, accruals = observed
        rates = if_used(_used, rates, self.strike - 1)  # so far out of the money as to use no right
        paying, rights = indicator(rates - self.strike), jnp.round(self.rights)
        allowed = np.arange(len(rates)) < rights

        def fix(used: Array, pays: Array) -> tuple[Array, Array]:
            return used + pays * (prepend(0, used[:-1]) - used), (used * allowed).sum()

        # The count as a one-hot vector is linear in each indicator, so derivatives see its jumps.
        left = lax.scan(fix, jnp.zeros(len(rates)).at[0].set(1), paying)[1]
        # The value comes from a plain count, and only the derivatives from that vector.
        used = prepend(0, running_sum((rates[:-1] > self.strike).astype(float)))
        left = with_derivatives((used < rights).astype(float), left)
        return left * accruals * vanilla("call", rates, self.strike)

    def _to_remember(self, model: Model, dates: np.ndarray) -> np.ndarray:
        return reached(self.schedule(model).observe[0].date, dates)

    def _memory(self, observed: tuple[Array, Array], wanted: Array) -> Memory:
        paying = indicator(observed[0] - self.strike)
        used = jnp.minimum(after_events(0, running_sum(paying), wanted), self.rights)
        return Memory(trailing=(used,))

    def surrogate(self) -> Product:
        return LikelyCaplets(self)


class LikelyCaplets(Product):
    """The ordinary cap on the caplets that a flex cap is likely to pay, judged from today's curve.

    This is the rule of Glasserman, Heidelberger and Shahabuddin (1999), for ``J`` rights over
    caplets 1 to ``N``. If the first is in the money, take 1 to ``J + 1``. If none is, take
    ``N − J`` to ``N``. Otherwise, with ``L`` the nearest to the money, take ``L − 1`` to
    ``L + J + 1``.
    """

    terms: FlexCap

    continuous_derivatives = 0

    def schedule(self, model: Model) -> Schedule:
        (fixings, accruals), payments = self.terms.schedule(model)
        return Schedule((fixings, accruals, Forward(0.0, fixings.start)), payments)

    def cashflows(self, observed: tuple[Array, Array, Array]) -> Array:
        (rates, accruals, today), strike, rights = observed, self.terms.strike, self.terms.rights
        count, nearest = len(rates), abs(today - strike).argmin() + 1
        cases = [today[0] > strike, (today <= strike).all()]
        first = jnp.select(cases, [1, count - rights], nearest - 1)
        last = jnp.select(cases, [rights + 1, count], nearest + rights + 1)
        caplet = np.arange(1, count + 1)
        chosen = (caplet >= first) & (caplet <= last)
        return jnp.where(chosen, accruals * vanilla("call", rates, strike), 0)
