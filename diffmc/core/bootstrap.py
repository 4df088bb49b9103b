"""Zero rates from other quotes, in any order. They are differentiable in the quotes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.arrays import broadcasting
from diffmc.core.inputs import Numbers, as_duration, as_static, concrete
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


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
@broadcasting
def _solve(
    par_rates: Array, maturities: tuple[float, ...], period: float, accumulated: Any
) -> Array:
    import optimistix  # slow to import

    times = np.array(maturities)
    # Coupons are counted back from maturity, so any short period comes first.
    ends = np.maximum(times[:, None] - period * np.arange(np.ceil(times[-1] / period) + 1), 0)

    def mismatch(zero_rates: Array, par_rates: Array) -> Array:
        discounts = jnp.exp(-accumulated(times, zero_rates, ends[:, :-1]))
        return (1 - discounts[:, 0]) / (-np.diff(ends) * discounts).sum(1) - par_rates

    close = 100 * float(jnp.finfo(par_rates.dtype).eps) / min(maturities[0], 1)
    solver: Any = optimistix.Newton(rtol=close, atol=close)
    found: Any = optimistix.root_find(
        mismatch, solver, par_rates, par_rates, max_steps=50, throw=False
    )
    return found.value * jnp.where(abs(mismatch(found.value, par_rates)) < 10 * close, 1, jnp.nan)


def zero_rates_from_swaps(
    maturities: Numbers,
    rates: Numbers,
    period: float,
    accumulated: Callable[[np.ndarray, Array, np.ndarray], Array],
) -> tuple[np.ndarray, Array]:
    """``accumulated(times, zero_rates, dates)`` is the curve's own interpolation."""
    quotes = Quotes(("maturities", "rates"), maturities, rates)
    period = as_duration("period", period)
    quotes.require_decimals("rates")
    quotes.rows.require(quotes.given_times > 0, lambda i: "maturities must be after today; got 0")
    times = quotes.times
    zero_rates = _solve(quotes.values, tuple(times.tolist()), period, accumulated)
    if (known := concrete(zero_rates)) is not None and not np.isfinite(known).all():
        rates = np.asarray(concrete(quotes.values))
        odd = times[abs(np.diff(rates, prepend=rates[0])).argmax()]
        raise ValueError(
            f"no positive discount factors give these rates; check those near {odd:g} years"
        )
    return times, zero_rates
