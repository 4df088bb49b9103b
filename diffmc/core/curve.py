"""Term structures of continuously compounded zero rates, and of vols."""

from collections.abc import Iterator, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

import diffmc.core.bootstrap as bootstrap
from diffmc.core.arrays import matmul
from diffmc.core.checked import PLAUSIBLE_RATE, PLAUSIBLE_VOL, Checked, Rule, checked_array, number
from diffmc.core.inputs import Numbers, as_array, as_dates
from diffmc.core.special import safe_sqrt


class Curve(Checked):
    """Zero ``rates`` at ``times``, with a constant forward rate between neighbouring times.

    The first rate holds from today to its time, and the last forward rate continues beyond the
    last time. Greeks come back for each rate.
    """

    times: tuple[float, ...] = eqx.field(static=True)
    rates: Array = number(ranks=(1,), plausible=PLAUSIBLE_RATE)

    def __init__(self, times: Numbers, rates: Numbers) -> None:
        self.times = as_dates("times", times)
        self.rates = jnp.atleast_1d(as_array("rates", rates))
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
    def from_zero_rates(times: Numbers, rates: Numbers) -> "Curve":
        """From columns in any order. A rate for today is dropped, since it has no effect."""
        quotes = bootstrap.Quotes(("times", "rates"), times, rates)
        quotes.require_decimals("rates")
        return Curve(quotes.times, quotes.values)

    @staticmethod
    def from_discounts(times: Numbers, discounts: Numbers) -> "Curve":
        return Curve(*bootstrap.zero_rates_from_discounts(times, discounts))

    @staticmethod
    def from_swaps(maturities: Numbers, rates: Numbers, *, period: float = 1.0) -> "Curve":
        """The one curve on which swaps that start today are at par.

        Their fixed legs pay every ``period`` years, counted back from maturity.
        """
        return Curve(*bootstrap.zero_rates_from_swaps(maturities, rates, period, _interpolated))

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
    return _interpolated(np.asarray(rate.times), rate.rates, times)


def _interpolated(knots: np.ndarray, rates: Array, times: Numbers) -> Array:
    integrals = rates * knots
    if knots[0] > 0:
        knots, integrals = np.append(0.0, knots), jnp.append(0.0, integrals)
    return jnp.interp(
        jnp.asarray(times), jnp.asarray(knots), integrals, left="extrapolate", right="extrapolate"
    )


class VolCurve(Checked):
    """Black-Scholes implied ``vols`` to ``times``, with a constant forward vol in between.

    For several assets ``vols`` may have a column for each. The last forward vol continues beyond
    the last time. Greeks come back for each vol.
    """

    times: tuple[float, ...] = eqx.field(static=True)
    vols: Array = number(ranks=(1, 2), at_least=0, plausible=PLAUSIBLE_VOL)

    def __init__(self, times: Numbers, vols: Numbers) -> None:
        self.times = as_dates("times", times)
        self.vols = jnp.atleast_1d(as_array("vols", vols))
        if self.times[0] == 0:
            raise ValueError("times must be after today; got 0")

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        if len(self.vols) != len(self.times):
            raise ValueError(
                f"vols must have a row for each of the {len(self.times)} times; "
                f"got shape {self.vols.shape}"
            )
        total = (self.vols.T**2 * np.asarray(self.times)).T
        yield from calendar_rule("vols", self.vols, total, self.times)


def calendar_rule(name: str, vols: Array, total: Array, times: Sequence[float]) -> Iterator[Rule]:
    """Total variance must not fall from one expiry to the next."""
    earlier = total[np.maximum(np.arange(len(times)) - 1, 0)]
    holds = total >= earlier * (1 - 16 * np.finfo(vols.dtype).eps)
    where = ""
    if isinstance(holds, np.ndarray) and not holds.all():
        row = np.argwhere(~holds)[0, 0]
        where = f", as it does between {times[row - 1]:g} and {times[row]:g} years"
    yield Rule(name, vols, holds, f"free of calendar arbitrage: vol² × time must not fall{where}")


def knots_of(term: "Array | Curve | VolCurve") -> tuple[float, ...]:
    """The times at which a rate or a vol changes."""
    return term.times[:-1] if isinstance(term, Curve | VolCurve) else ()


def step_vols(vol: "Array | VolCurve", times: np.ndarray, assets: int | None = None) -> Array:
    """The root-mean-square vol between neighbouring times, with a last axis over any assets."""
    shape = (len(times) - 1,) if assets is None else (len(times) - 1, assets)
    if not isinstance(vol, VolCurve):
        return jnp.broadcast_to(vol, shape)
    knots = np.append(0.0, vol.times)
    total = vol.vols.reshape(len(vol.times), -1) ** 2 * jnp.asarray(knots[1:, None])
    forward = jnp.diff(total, axis=0, prepend=0) / jnp.asarray(np.diff(knots)[:, None])
    edges = np.r_[-np.inf, knots[1:-1], np.inf]
    overlap = np.diff(np.clip(times[:, None], edges[:-1], edges[1:]), axis=0)
    vols = safe_sqrt(matmul(jnp.asarray(overlap / np.diff(times)[:, None]), forward))
    return vols[:, 0] if assets is None else jnp.broadcast_to(vols, shape)
