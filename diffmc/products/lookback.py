"""Lookback options, on the spot's minimum ``m`` and maximum ``M``.

With a strike, a call pays ``(M − K)⁺`` and a put ``(K − m)⁺``. With a floating strike, a call pays
``(S(T) − m)⁺`` and a put ``(M − S(T))⁺``.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.arrays import after_events
from diffmc.core.breaks import least
from diffmc.core.checked import number, static
from diffmc.core.dates import schedule_field
from diffmc.core.grid import reached
from diffmc.core.inputs import Numbers, as_array, as_choice, as_date, as_monitoring, check_type
from diffmc.core.model import Model
from diffmc.core.modules import edited
from diffmc.core.observables import Maximum, Minimum, Observable
from diffmc.core.padding import Padding
from diffmc.core.product import Memory, Product, Schedule
from diffmc.products.payouts import CALL_OR_PUT
from diffmc.products.watched import Watching, check_start


class Lookback(Watching):
    """An option on the best level that the spot reaches.

    Args:
        strike: A number, or None for a floating strike.
        extreme: The minimum or maximum seen so far, whichever the payoff uses.
        monitoring: The dates on which the spot is watched, or None for all the time. Today and
            expiry count only if they are among the dates.
        bridge: False watches continuously on the time steps alone, which is biased.
        start: For ``as_of``, the date from which it is watched continuously.
        asset: Which one it is on, under a model of several.
    """

    strike: Array | None = number()
    expiry: float = schedule_field()
    kind: str = static()
    extreme: Array | None = number()
    monitoring: tuple[float, ...] | None = schedule_field()
    bridge: bool = schedule_field()

    continuous_derivatives = 0

    def __init__(
        self,
        strike: Numbers | None,
        expiry: float,
        kind: str = "call",
        extreme: Numbers | None = None,
        monitoring: Numbers | None = None,
        *,
        bridge: bool = True,
        start: float = 0.0,
        asset: int | None = None,
    ) -> None:
        check_start(start)
        self.asset = asset
        self.strike = None if strike is None else as_array("strike", strike)
        self.expiry = as_date("expiry", expiry)
        self.kind = as_choice("kind", kind, CALL_OR_PUT)
        self.extreme = None if extreme is None else as_array("extreme", extreme)
        self.monitoring = as_monitoring(monitoring, self.expiry)
        check_type("bridge", bridge, bool, "True or False")
        self.bridge = bridge

    @property
    def _levels(self) -> tuple[Array, ...]:
        return tuple(level for level in (self.strike, self.extreme) if level is not None)

    def _watched(self, monitoring: tuple[float, ...]) -> tuple[float, ...]:
        """With a floating strike, watching expiry too keeps the payoff from falling below zero."""
        return monitoring + (self.expiry,) * (self.strike is None and monitoring[-1] != self.expiry)

    def _padded(self, padding: Padding) -> tuple[Product, Any]:
        if self.monitoring is None:
            return self, None
        dates = self._watched(self.monitoring)
        size = padding.size(len(dates))  # the spare ones go last, since `least` needs a real first
        longer = edited(self, monitoring=dates + dates[-1:] * (size - len(dates)))
        return longer, np.arange(size) < len(dates)

    @property
    def _sign(self) -> int:
        """1 if it uses the minimum, and −1 for the maximum."""
        return 1 if (self.kind == "call") == (self.strike is None) else -1

    def schedule(self, model: Model) -> Schedule:
        watched: Observable
        if self.monitoring is None:
            watched = (Minimum if self._sign > 0 else Maximum)(
                self.expiry, bridge=self.bridge, asset=self.asset
            )
        else:
            watched = self._spot(self._watched(self.monitoring))
        return Schedule((watched, self._spot(self.expiry)), self.expiry)

    def cashflows(self, observed: tuple[Array, Array], _used: Array | None = None) -> Array:
        (watched, final), sign = observed, self._sign
        # The strike takes part in the minimum, so that an extreme equal to it makes one kink.
        seen = jnp.append(jnp.array(self._levels, float), watched)
        counts = None if _used is None else jnp.append(jnp.ones(len(self._levels)), _used) > 0
        return sign * (final if self.strike is None else self.strike) - least(sign * seen, counts)

    def _to_remember(self, model: Model, dates: np.ndarray) -> Any:
        if self.monitoring is not None:
            return self._spot(dates), reached(self._watched(self.monitoring), dates), None
        kind = Minimum if self._sign > 0 else Maximum
        return self._spot(dates), None, kind(dates, bridge=self.bridge, asset=self.asset)

    def _memory(self, observed: tuple[Array, Array], wanted: Any) -> Memory:
        (spots, counts, extremes), sign = wanted, self._sign
        if extremes is None:  # before the first date, the spot stands in
            lowest = after_events(0, lax.cummin(sign * observed[0]), counts)
            extremes = jnp.where(counts > 0, sign * lowest, spots)
        lowest = functools.reduce(jnp.minimum, [sign * x for x in (extremes, *self._levels)])
        if self.strike is None:
            return Memory((sign * spots - lowest,))
        return Memory((jnp.minimum(lowest, sign * spots),), (lowest,))
