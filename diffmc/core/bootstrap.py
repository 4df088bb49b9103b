"""Zero rates from other quotes, in any order. They are differentiable in the quotes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.arrays import broadcasting
from diffmc.core.inputs import Numbers, as_duration, as_static, concrete
from diffmc.core.limits import check_table
from diffmc.core.nodes import at_nodes
from diffmc.core.rows import Rows

_LARGEST_RATE = 1.0


class Quotes:
    """A column of times and one of values, sorted by time. A quote for today is dropped."""

    def __init__(self, names: tuple[str, str], times: Numbers, values: Numbers) -> None:
        Rows(times, values).column(names[0], times)
        (values,) = at_nodes(names[0], times, **{names[1]: values})
        self.rows = rows = Rows(values, times)
        self.given_times = dates = as_static(names[0], times, [1])
        self.given = rows.column(names[1], values, len(dates), names[0])
        rows.require(dates >= 0, lambda i: f"{names[0]} must be ≥ 0; got {dates[i]:g}")
        order = np.argsort(dates, kind="stable")
        repeated = np.zeros(len(dates), bool)
        repeated[order[1:]] = np.diff(dates[order]) < 1e-9
        rows.require(~repeated, lambda i: f"{names[0]} holds {dates[i]:g} more than once")
        order = order[dates[order] > 0]
        if not len(order):
            raise ValueError(f"{names[0]} must reach beyond today; got only 0")
        self.times, self.values = dates[order], self.given[order]

    def require_decimals(self, name: str) -> None:
        self.rows.require(
            abs(self.given) < _LARGEST_RATE,
            lambda i: f"{name} are decimals, so 2% is 0.02; got {self.given[i]:g}",
        )


def zero_rates_from_discounts(times: Numbers, discounts: Numbers) -> tuple[np.ndarray, Array]:
    quotes = Quotes(("times", "discounts"), times, discounts)
    given, today = quotes.given, quotes.given_times == 0
    quotes.rows.require(
        (given > 0) & (given < 5) & (~today | (abs(given - 1) < 1e-6)),
        lambda i: f"discounts must be positive, near 1, and exactly 1 today; got {given[i]:g}",
    )
    return quotes.times, -jnp.log(quotes.values) / quotes.times


class Swaps(NamedTuple):
    """Each has a row of periods on each leg, in years. Spare periods have no length.

    A floating period pays the growth of the curve from its start to its end.
    """

    fixed_payments: np.ndarray
    accruals: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    floating_payments: np.ndarray


# A curve's interpolation: from its times, its zero rates and some dates to the interest by then.
Accumulated = Callable[[Any, Array, Any], Array]


@functools.partial(jax.jit, static_argnums=0)
@broadcasting
def _solve(
    accumulated: Accumulated, times: Array, par_rates: Array, swaps: Swaps, discount: Any
) -> Array:
    import optimistix  # slow to import

    def mismatch(zero_rates: Array, given: Any) -> Array:
        own = times, zero_rates
        pillars, rates = given[1] or own
        fixed, floating = (
            jnp.exp(-accumulated(pillars, rates, x))
            for x in (swaps.fixed_payments, swaps.floating_payments)
        )
        interest = jnp.expm1(accumulated(*own, swaps.ends) - accumulated(*own, swaps.starts))
        return (interest * floating).sum(1) / (swaps.accruals * fixed).sum(1) - given[0]

    close = 100 * float(jnp.finfo(par_rates.dtype).eps)
    solver: Any = optimistix.Newton(rtol=close, atol=close)
    given = par_rates, discount
    found: Any = optimistix.root_find(mismatch, solver, par_rates, given, max_steps=30, throw=False)
    solved = abs(mismatch(found.value, given)) < 10 * close / jnp.minimum(times[0], 1)
    return found.value * jnp.where(solved, 1, jnp.nan)


def zero_rates_at_par(
    quotes: Quotes, swaps: Swaps, accumulated: Accumulated, discount: Any = None
) -> Array:
    """At the quotes' times. ``discount`` is the times and zero rates of a curve to discount on."""
    quotes.require_decimals("rates")
    zero_rates = _solve(accumulated, quotes.times, quotes.values, swaps, discount)
    if (known := concrete(zero_rates)) is not None and not np.isfinite(known).all():
        rates = np.asarray(concrete(quotes.values))
        odd = quotes.times[abs(np.diff(rates, prepend=rates[0])).argmax()]
        raise ValueError(
            f"no positive discount factors give these rates; check those near {odd:g} years"
        )
    return zero_rates


def zero_rates_from_swaps(
    maturities: Numbers, rates: Numbers, period: float, accumulated: Accumulated
) -> tuple[np.ndarray, Array]:
    quotes = Quotes(("maturities", "rates"), maturities, rates)
    period = as_duration("period", period)
    quotes.rows.require(quotes.given_times > 0, lambda i: "maturities must be after today; got 0")
    end = quotes.times[:, None]
    check_table((len(end), "maturities"), (float(end.max()) / period, f"periods of {period:g}"))
    # Coupons are counted back from maturity, so any short period comes first.
    dates = np.maximum(end - period * np.arange(np.ceil(end.max() / period) + 1), 0)
    swaps = Swaps(dates[:, :-1], -np.diff(dates), 0 * end, end, end)
    return quotes.times, zero_rates_at_par(quotes, swaps, accumulated)
