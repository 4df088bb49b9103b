"""Term structures of continuously compounded zero rates, and of vols."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import diffmc.core.bootstrap as bootstrap
from diffmc.core.arrays import count_below, matmul, nonzero, numpy_for
from diffmc.core.checked import PLAUSIBLE_RATE, PLAUSIBLE_VOL, Rule, checked_array, number
from diffmc.core.dated import takes_days
from diffmc.core.dates import Nodes
from diffmc.core.inputs import Numbers, as_array, as_dates, as_vector
from diffmc.core.labels import Axis, Labelled, Labels, assets_of
from diffmc.core.nodes import at_nodes
from diffmc.core.piecewise import Piecewise
from diffmc.core.special import safe_sqrt


class Curve(Nodes):
    """Zero ``rates`` at ``times``, with a constant forward rate between neighbouring times.

    The first rate holds from today to its time, and the last forward rate continues beyond the
    last time. Greeks come back for each rate.
    """

    times: tuple[float, ...] = eqx.field(static=True)
    rates: Array = number(ranks=(1,), plausible=PLAUSIBLE_RATE)

    _dates = ("times",)

    def __init__(self, times: Numbers, rates: Numbers) -> None:
        self.times = as_dates("times", times)
        (rates,) = at_nodes("times", times, rates=rates)
        self.rates = as_vector("rates", rates)
        if self.times[-1] == 0:
            raise ValueError("times must reach beyond today; got only 0")

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        if self.rates.shape != (len(self.times),):
            raise ValueError(
                f"rates must have one entry for each of the {len(self.times)} times; "
                f"got shape {self.rates.shape}"
            )

    @staticmethod
    @takes_days("times")
    def from_zero_rates(times: Numbers, rates: Numbers) -> "Curve":
        """From columns in any order. A rate for today is dropped, since it has no effect."""
        quotes = bootstrap.Quotes(("times", "rates"), times, rates)
        quotes.require_decimals("rates")
        return Curve(quotes.times, quotes.values)

    @staticmethod
    @takes_days("times")
    def from_discounts(times: Numbers, discounts: Numbers) -> "Curve":
        return Curve(*bootstrap.zero_rates_from_discounts(times, discounts))

    @staticmethod
    @takes_days("maturities")
    def from_swaps(maturities: Numbers, rates: Numbers, *, period: float = 1.0) -> "Curve":
        """The one curve on which swaps that start today are at par.

        Their fixed legs pay every ``period`` years, counted back from maturity.
        """
        return Curve(*bootstrap.zero_rates_from_swaps(maturities, rates, period, interpolated))

    def forwards(self, times: Numbers) -> Array:
        """The simple rates between neighbouring ``times``, as ``LiborMarketModel`` takes them."""
        times = np.asarray(as_dates("times", times))
        return jnp.expm1(jnp.diff(accumulated(self, times))) / np.diff(times)

    def discount(self, times: Numbers) -> Array:
        """The discount factors at ``times``."""
        return jnp.exp(-accumulated(self, checked_array("times", times, at_least=0)))


def as_rate(name: str, value: "Numbers | Curve") -> "Array | Curve":
    return value if isinstance(value, Curve) else as_array(name, value)


def accumulated(rate: "Array | Curve", times: Numbers) -> Array:
    """The integral of the short rate from today to each time."""
    times = jnp.asarray(times, dtype=float)
    if not isinstance(rate, Curve):
        return rate * times
    return interpolated(numpy_for(rate.times).asarray(rate.times), rate.rates, times)


def accumulated_on_host(rate: "Array | Curve", times: np.ndarray) -> np.ndarray:
    """As ``accumulated``, but with nothing to compile for each number of times."""
    if not isinstance(rate, Curve):
        return float(rate) * times
    knots, first = np.unique(np.append(0, rate.times), return_index=True)
    totals = knots * np.append(0, rate.rates)[first]
    last = (totals[-1] - totals[-2]) / (knots[-1] - knots[-2])
    return np.interp(times, knots, totals) + last * np.maximum(times - knots[-1], 0)


@jax.jit
def interpolated(knots: Array, rates: Array, times: Array) -> Array:
    edges = jnp.append(0.0, knots)
    integrals = jnp.append(0.0, rates * edges[1:])
    # A first knot may be today, and then closes no period.
    period = jnp.maximum(count_below(edges[1:-1], times, or_equal=True), edges[1] == 0)
    (start, end), (low, high) = ((x[period], x[period + 1]) for x in (edges, integrals))
    return low + (times - start) / (end - start) * (high - low)


class VolCurve(Nodes, Labelled):
    """Black-Scholes implied ``vols`` to ``times``, with a constant forward vol in between.

    For several assets ``vols`` may have a column for each. The last forward vol continues beyond
    the last time. Greeks come back for each vol.
    """

    times: tuple[float, ...] = eqx.field(static=True)
    vols: Array = number(ranks=(1, 2), at_least=0, plausible=PLAUSIBLE_VOL)

    _dates = ("times",)

    def __init__(self, times: Numbers, vols: Numbers, *, _labels: Labels | None = None) -> None:
        self.times = as_dates("times", times)
        (vols,) = at_nodes("times", times, vols=vols)
        self._labels = Axis.of("vols", vols, 1).remembered or _labels
        self.vols = as_vector("vols", vols)
        if self.times[0] == 0:
            raise ValueError("times must be after today; got 0")

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        if len(self.vols) != len(self.times):
            raise ValueError(
                f"vols must have a row for each of the {len(self.times)} times; "
                f"got shape {self.vols.shape}"
            )
        total = (self.vols.T**2 * numpy_for(self.times).asarray(self.times)).T
        yield from calendar_rule("vols", self.vols, total, self.times)

    def _following(self, assets: Axis) -> "VolCurve":
        order = assets_of("the columns of vol", self).order_for(assets)
        if order is None:
            return self
        return VolCurve(self.times, self.vols[:, np.array(order)], _labels=assets.labels)


def calendar_rule(name: str, vols: Array, total: Array, times: Any) -> Iterator[Rule]:
    """Total variance must not fall from one expiry to the next."""
    earlier = total[np.maximum(np.arange(len(times)) - 1, 0)]
    holds = total >= earlier * (1 - 16 * np.finfo(vols.dtype).eps)
    where = ""
    if isinstance(holds, np.ndarray) and not holds.all():
        row = np.argwhere(~holds)[0, 0]
        where = f", as it does between {times[row - 1]:g} and {times[row]:g} years"
    yield Rule(name, vols, holds, f"free of calendar arbitrage: vol² × time must not fall{where}")


def knots_of(term: Any) -> tuple[float, ...]:
    """The times at which a rate, a vol or another parameter changes."""
    if isinstance(term, Piecewise):
        return term._knots
    return term.times[:-1] if isinstance(term, Curve | VolCurve) else ()


def step_vols(vol: "Array | VolCurve", times: Any, assets: int | None = None) -> Array:
    """The root-mean-square vol between neighbouring times, with a last axis over any assets."""
    shape = (len(times) - 1,) if assets is None else (len(times) - 1, assets)
    if not isinstance(vol, VolCurve):
        return jnp.broadcast_to(vol, shape)
    xp = numpy_for(times, vol.times)
    knots = xp.append(0.0, xp.asarray(vol.times))
    total = vol.vols.reshape(len(vol.times), -1) ** 2 * jnp.asarray(knots[1:, None])
    forward = jnp.diff(total, axis=0, prepend=0) / jnp.asarray(xp.diff(knots)[:, None])
    edges = xp.concatenate([np.array([-np.inf]), knots[1:-1], np.array([np.inf])])
    overlap = xp.diff(xp.clip(times[:, None], edges[None, :-1], edges[None, 1:]), axis=0)
    vols = safe_sqrt(matmul(jnp.asarray(overlap / nonzero(xp.diff(times))[:, None]), forward))
    return vols[:, 0] if assets is None else jnp.broadcast_to(vols, shape)
