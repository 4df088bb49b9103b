"""Double-barrier options. A barrier is hit when the spot is watched, and is at or beyond it.

A knock-out pays its option at expiry if neither was hit, and a knock-in if either was.

Watched continuously, a path pays its expectation given its steps. Watched on dates, it gets its
derivatives from one-step survival, as a ``Barrier`` does.
"""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from diffmc.analytic.corridor import as_payout
from diffmc.core.arrays import after_events, running_product
from diffmc.core.breaks import indicator
from diffmc.core.bridges import Bridges
from diffmc.core.checked import Rule, number, static
from diffmc.core.dates import schedule_field
from diffmc.core.inputs import Numbers, as_array, as_choice, as_date, as_monitoring
from diffmc.core.laws import Law, coordinate
from diffmc.core.model import Model
from diffmc.core.observables import Survival
from diffmc.core.padding import if_used
from diffmc.core.product import Memory, Schedule
from diffmc.core.special import quantile
from diffmc.products.payouts import CALL_OR_PUT, mean_payout, payout
from diffmc.products.watched import Watching, check_start, knock_memory, surviving_path


def _inside(x: Array, lower: Array, upper: Array) -> Array:
    return indicator(x - lower) * indicator(upper - x)


class DoubleBarrier(Watching):
    """An option that either of two barriers cancels or brings to life.

    Args:
        strike: A number, or None to pay the cash or the asset wherever the spot ends. With
            ``pays="cash"`` that is the double no-touch, or the double one-touch paid at expiry.
        knock: ``"out"`` or ``"in"``.
        monitoring: The dates on which the barriers are watched, or None for all the time. Today
            and expiry count only if they are among the dates.
        pays: ``"vanilla"``, or a digital payout in ``"cash"`` or the ``"asset"``.
        start: For ``as_of``, the date from which it is watched continuously.
        asset: Which one it is on, under a model of several.
    """

    strike: Array | None = number()
    expiry: float = schedule_field()
    lower: Array = number(above=0)
    upper: Array = number(above=0)
    knock: str = static()
    kind: str = static()
    monitoring: tuple[float, ...] | None = schedule_field()
    pays: str = static()
    _watches_expiry: bool = static()

    continuous_derivatives = -1

    def __init__(
        self,
        strike: Numbers | None,
        expiry: float,
        lower: Numbers,
        upper: Numbers,
        knock: str = "out",
        kind: str = "call",
        monitoring: Numbers | None = None,
        *,
        pays: str = "vanilla",
        start: float = 0.0,
        asset: int | None = None,
    ) -> None:
        check_start(start)
        self.asset = asset
        self.strike = None if strike is None else as_array("strike", strike)
        self.expiry = as_date("expiry", expiry)
        self.lower = as_array("lower", lower)
        self.upper = as_array("upper", upper)
        self.knock = as_choice("knock", knock, ("out", "in"))
        self.kind = as_choice("kind", kind, CALL_OR_PUT)
        self.monitoring = as_monitoring(monitoring, self.expiry)
        self._watches_expiry = self.monitoring is not None and self.monitoring[-1] == self.expiry
        self.pays = as_payout(pays, strike)

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield Rule("upper", self.upper, self.upper > self.lower, "above lower")

    @property
    def _discontinuous(self) -> bool:
        return self.monitoring is not None or (self.pays != "vanilla" and self.strike is not None)

    @property
    def _levels(self) -> tuple[Array, ...]:
        return self.lower, self.upper

    def schedule(self, model: Model) -> Schedule:
        if self.monitoring is None:
            bridges = Survival(self.expiry, asset=self.asset)
            return Schedule((bridges, self._spot(self.expiry), None), self.expiry)
        return Schedule(self._on_dates(self.expiry, self._watches_expiry), self.expiry)

    def cashflows(
        self, observed: tuple[Bridges | Array, Array, Law | None], _used: Array | None = None
    ) -> Array:
        watched, final, moves = observed
        if self.strike is None:
            option = final if self.pays == "asset" else jnp.ones_like(final)
        else:
            option = payout(self.pays, self.kind, final, self.strike)
        if isinstance(watched, Bridges):
            return self._amount(watched.survival_between(self.lower, self.upper) * option, option)
        inside = _inside(watched, self.lower, self.upper)
        sampled = self._amount(running_product(if_used(_used, inside))[-1] * option, option)
        if moves is None or moves.origin is None:
            return sampled
        return moves._estimate(sampled, self._by_survival(moves, _used))

    def _memory(self, observed: tuple[Any, ...], wanted: Array) -> Memory:
        if isinstance(watched := observed[0], Bridges):
            chances = watched._chances_between(self.lower, self.upper)
            return knock_memory(self.knock, watched._by(wanted, *chances))
        inside = _inside(watched, self.lower, self.upper)
        return knock_memory(self.knock, after_events(1, running_product(inside), wanted))

    def _amount(self, surviving: Array, option: Array) -> Array:
        """From the option with the barriers, and without."""
        return surviving if self.knock == "out" else option - surviving

    def _mean_payout(self, law: Law, between: bool = False) -> Array:
        """Over all final spots, or over those between the barriers."""
        # With no strike, it pays as a digital call struck at zero would.
        kind, strike = ("call", 0 * self.lower) if self.strike is None else (self.kind, self.strike)
        if not between:
            return mean_payout(self.pays, kind, law, strike)
        near = jnp.clip(strike, self.lower, self.upper)
        far = self.upper if kind == "call" else self.lower
        whole, beyond = (mean_payout(self.pays, kind, law, strike, x) for x in (near, far))
        return whole - beyond

    def _by_survival(self, moves: Law, used: Array | None) -> Array:
        lower, upper = (coordinate(level, moves.log) for level in (self.lower, self.upper))

        def survive(mean: Array, deviation: Array, normal: Array) -> tuple[Array, Array]:
            random = deviation > 0
            low, high = ((x - mean) / jnp.where(random, deviation, 1) for x in (lower, upper))
            chance = jnp.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))
            safe = quantile(ndtr(low) + chance * ndtr(normal), ndtr(-high) + chance * ndtr(-normal))
            return mean + deviation * safe, jnp.where(random, chance, _inside(mean, lower, upper))

        chances, law, last = surviving_path(moves, survive, used)
        reached = jnp.append(1, running_product(chances))[-1]
        surviving = reached * self._mean_payout(law, self._watches_expiry)
        return self._amount(surviving, self._mean_payout(last))
