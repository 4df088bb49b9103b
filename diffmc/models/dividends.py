"""Discrete dividends: on each ex-date the spot drops to ``S (1 − proportional) − cash``."""

from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.arrays import prepend, take_rows
from diffmc.core.checked import Checked, Rule, number, static
from diffmc.core.grid import TimeGrid
from diffmc.core.inputs import Numbers, as_array, as_dates, check_type

_WORTHLESS = 1e-12  # the share of its value that a spot keeps after a dividend that it cannot pay


class Dividends(Checked):
    """Dividends on the ex-dates ``times``. A spot that is seen on such a date has already dropped.

    ``cash`` and ``proportional`` are each one number, one for each date, or for several assets a
    matrix with a row for each date. The asset's vol applies to its whole price, dividends included.
    """

    times: tuple[float, ...] = static()
    cash: Array = number(ranks=(0, 1, 2), at_least=0)
    proportional: Array = number(ranks=(0, 1, 2), at_least=0)

    def __init__(self, times: Numbers, cash: Numbers = 0.0, proportional: Numbers = 0.0) -> None:
        self.times = as_dates("times", times)
        if self.times[0] < 1e-9:
            raise ValueError("times must be after today, whose dividend is out of the spot; got 0")
        self.cash = as_array("cash", cash)
        self.proportional = as_array("proportional", proportional)

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        for name, shape in [("cash", self.cash.shape), ("proportional", self.proportional.shape)]:
            if shape[:1] not in ((), (len(self.times),)):
                raise ValueError(
                    f"{name} must be one number or have a row for each of the {len(self.times)} "
                    f"times; got shape {shape}"
                )
        yield Rule("proportional", self.proportional, self.proportional < 1, "< 1", high=1)

    def _on(self, grid: TimeGrid, assets: tuple[int, ...]) -> "Payouts | None":
        """Those that fall within the grid, which must hold their dates."""
        count = int(np.searchsorted(self.times, grid.times[-1] + 1e-9))

        def table(name: str, x: Array) -> Array:
            if x.shape[1:] not in ((), assets):
                raise ValueError(
                    f"{name} must have a column for each asset; got shape {x.shape} for a spot of "
                    f"shape {assets}"
                )
            x = x.reshape(x.shape + (1,) * (1 + len(assets) - x.ndim))
            return jnp.broadcast_to(x, (len(self.times), *assets))[:count]

        cash, proportional = table("cash", self.cash), table("proportional", self.proportional)
        ends = tuple(grid.index(self.times[:count]).tolist())
        return Payouts(cash, proportional, ends) if count else None


class Payouts(eqx.Module):
    """Dividends at the ends of some steps."""

    cash: Array
    proportional: Array
    ends: tuple[int, ...] = eqx.field(static=True)

    @property
    def steps(self) -> np.ndarray:
        return np.array(self.ends) - 1

    def drops(self, log_spots: Array) -> Array:
        """After each step, the logarithm of the spot over what it would be without dividends."""

        def pay(kept: Array, dividend: tuple[Array, ...]) -> tuple[Array, Array]:
            undiminished, cash, proportional = dividend
            return (jnp.maximum(kept * (1 - proportional) - cash / undiminished, _WORTHLESS),) * 2

        spots = jnp.exp(take_rows(log_spots, self.steps))
        kept = lax.scan(pay, jnp.ones_like(spots[0]), (spots, self.cash, self.proportional))[1]
        paid = np.searchsorted(self.steps, np.arange(len(log_spots)), side="right")
        return take_rows(prepend(0, jnp.log(kept)), paid)


def as_dividends(dividends: Dividends | None) -> Dividends | None:
    check_type("discrete_dividends", dividends, (Dividends, type(None)), "a Dividends")
    return dividends
