"""Barrier options. The barrier is hit when the spot is watched, and is at or beyond it.

A knock-out pays its option at expiry if it was never hit, and otherwise the rebate at the hit. A
knock-in pays its option at expiry if it was hit, and otherwise the rebate at expiry.

Watched continuously, a path pays its expectation given its steps. Watched on dates, it gets its
derivatives from one-step survival (Glasserman and Staum, 2001) where the model allows: each move is
drawn on the safe side, and the path is weighted by the chance of that.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from diffmc.analytic.extremes import KNOCKS
from diffmc.core.arrays import after_events, running_product
from diffmc.core.breaks import indicator
from diffmc.core.checked import number, static
from diffmc.core.dates import schedule_field
from diffmc.core.inputs import Numbers, as_array, as_choice, as_date, as_monitoring, check_type
from diffmc.core.laws import Law, coordinate
from diffmc.core.model import Model
from diffmc.core.observables import Spot, Survival
from diffmc.core.padding import if_used
from diffmc.core.product import Memory, Route, Schedule
from diffmc.core.special import quantile
from diffmc.products.payouts import CALL_OR_PUT, mean_payout, payout
from diffmc.products.watched import Watching, check_start, knock_memory, surviving_path


class Barrier(Watching):
    """An option that a barrier cancels or brings to life.

    Args:
        knock: ``"down-and-out"``, ``"down-and-in"``, ``"up-and-out"`` or ``"up-and-in"``.
        monitoring: The dates on which the barrier is watched, or None for all the time. Today and
            expiry count only if they are among the dates.
        rebate: What is paid in place of the option.
        pays: ``"vanilla"``, or a digital payout in ``"cash"`` or the ``"asset"``.
        bridge: False watches a continuous barrier on the time steps alone, which is biased.
        start: For ``as_of``, the date from which it is watched continuously.
        asset: Which one it is on, under a model of several.
    """

    strike: Array = number()
    expiry: float = schedule_field()
    barrier: Array = number(above=0)
    knock: str = static()
    kind: str = static()
    monitoring: tuple[float, ...] | None = schedule_field()
    rebate: Array = number()
    pays: str = static()
    bridge: bool = schedule_field()
    _watches_expiry: bool = static()

    continuous_derivatives = -1

    def __init__(
        self,
        strike: Numbers,
        expiry: float,
        barrier: Numbers,
        knock: str,
        kind: str = "call",
        monitoring: Numbers | None = None,
        rebate: Numbers = 0.0,
        *,
        pays: str = "vanilla",
        bridge: bool = True,
        start: float = 0.0,
        asset: int | None = None,
    ) -> None:
        check_start(start)
        self.asset = asset
        self.strike = as_array("strike", strike)
        self.expiry = as_date("expiry", expiry)
        self.barrier = as_array("barrier", barrier)
        self.knock = as_choice("knock", knock, KNOCKS)
        self.kind = as_choice("kind", kind, CALL_OR_PUT)
        self.monitoring = as_monitoring(monitoring, self.expiry)
        self._watches_expiry = self.monitoring is not None and self.monitoring[-1] == self.expiry
        self.rebate = as_array("rebate", rebate)
        self.pays = as_choice("pays", pays, ("vanilla", "cash", "asset"))
        check_type("bridge", bridge, bool, "True or False")
        self.bridge = bridge

    @property
    def _discontinuous(self) -> bool:
        return self.monitoring is not None or not self.bridge or self.pays != "vanilla"

    @property
    def _levels(self) -> tuple[Array, ...]:
        return (self.barrier,)

    def _route(self, observe: Any) -> Route | None:
        if self.knock.endswith("out") or not isinstance(observe[0], Spot):
            return None
        paying = 1 if self.kind == "call" else -1
        return Route(self.barrier, observe[0].date, -self._safe_sign, self.strike, paying)

    @property
    def _side(self) -> str:
        return self.knock.partition("-")[0]

    @property
    def _safe_sign(self) -> int:
        return 1 if self._side == "down" else -1

    def schedule(self, model: Model) -> Schedule:
        if self.monitoring is None:
            watched = Survival(self.expiry, bridge=self.bridge, asset=self.asset)
            return Schedule((watched, self._spot(self.expiry), None), self.expiry)
        early = self.monitoring if self.knock.endswith("out") else ()
        return Schedule(self._on_dates(self.expiry, self._watches_expiry), (*early, self.expiry))

    def cashflows(
        self, observed: tuple[Any, Array, Law | None], _used: Array | None = None
    ) -> Array:
        watched, final, moves = observed
        option = payout(self.pays, self.kind, final, self.strike)
        if not isinstance(watched, Array):
            alive = watched.survival(self.barrier, self._side)
            if self.knock.endswith("in"):
                return (1 - alive) * option + alive * self.rebate
            return alive * option + watched.touch(self.barrier, self._side) * self.rebate
        alive = running_product(
            if_used(_used, indicator(self._safe_sign * (watched - self.barrier)))
        )
        sampled = self._amounts(alive, alive[-1] * option, option)
        if moves is None or moves.origin is None:
            return sampled
        return moves._estimate(sampled, self._by_survival(moves, _used))

    def _memory(self, observed: tuple[Any, ...], wanted: Array) -> Memory:
        watched = observed[0]
        if isinstance(watched, Array):
            safe = indicator(self._safe_sign * (watched - self.barrier))
            return knock_memory(self.knock, after_events(1, running_product(safe), wanted))
        # The rebate for a hit between dates is carried to expiry.
        safe = watched._survival_by(wanted, self.barrier, self._side)
        return Memory(switch=safe, standing=safe if self.knock.endswith("out") else None)

    def _amounts(self, alive: Array, surviving: Array, option: Array) -> Array:
        """From the chance of surviving each date, and the option with and without the barrier."""
        if self.knock.endswith("in"):
            return option - surviving + alive[-1] * self.rebate
        return jnp.append(-self.rebate * jnp.diff(alive, prepend=1), surviving)

    def _by_survival(self, moves: Law, used: Array | None) -> Array:
        sign, level = self._safe_sign, coordinate(self.barrier, moves.log)

        def survive(mean: Array, deviation: Array, normal: Array) -> tuple[Array, Array]:
            gap, random, normal = sign * (mean - level), deviation > 0, sign * normal
            reach = gap / jnp.where(random, deviation, 1)
            chance = ndtr(reach)
            safe = quantile(ndtr(-reach) + chance * ndtr(normal), chance * ndtr(-normal))
            return mean + sign * deviation * safe, jnp.where(random, chance, indicator(gap))

        chances, law, last = surviving_path(moves, survive, used)
        option = mean_payout(self.pays, self.kind, last, self.strike)
        surviving = mean_payout(self.pays, self.kind, law, self.strike)
        reached = jnp.append(1, running_product(chances))[-1]
        if self._watches_expiry:
            paying = 1 if self.kind == "call" else -1
            further = paying * jnp.maximum(paying * self.strike, paying * self.barrier)
            beyond = mean_payout(self.pays, self.kind, law, self.strike, further)
            surviving = beyond if paying == sign else surviving - beyond
            chances = jnp.append(chances, law.beyond(self.barrier, sign)[0])
        return self._amounts(running_product(chances), reached * surviving, option)
