"""Curves of continuously compounded zero rates."""

from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.checked import PLAUSIBLE_RATE, Checked, Rule, checked_array, number
from diffmc.core.inputs import Numbers, as_array, as_dates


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
    knots = np.asarray(rate.times)
    integrals = rate.rates * knots
    if knots[0] > 0:
        knots, integrals = np.append(0.0, knots), jnp.append(0.0, integrals)
    return jnp.interp(times, jnp.asarray(knots), integrals, right="extrapolate")
