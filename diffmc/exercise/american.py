"""American options: a Bermudan on close dates, with a correction for the time between them.

Exercise that can come only every ``Δt`` overshoots the boundary. With Chernoff's (1965) moments of
that overshoot, the loss is to first order a quarter of what the next step's wait would cost. So a
path that exercises on date ``i`` is paid, in today's money,

    h_i + (h_i − h_{i+1}) / 4.

A digital is exercised the moment that it is in the money, which needs no dates.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.bridges import Bridges
from diffmc.core.checked import static, subtree
from diffmc.core.doubts import Doubt, flag
from diffmc.core.inputs import as_count, check_type
from diffmc.core.limits import check_table
from diffmc.core.model import Model, check_one_asset
from diffmc.core.modules import made
from diffmc.core.observables import Deflator, Survival
from diffmc.core.padding import Padding
from diffmc.core.product import Memory, Prepared, Product, Schedule
from diffmc.exercise.bermudan import Bermudan
from diffmc.exercise.fit import fitted_policy
from diffmc.exercise.right import Holder, as_pilot, check_unchanged, first_of
from diffmc.exercise.stopping import Policy
from diffmc.products.basket import Basket, Rainbow
from diffmc.products.digital import Digital
from diffmc.products.european import European

_CROWDING = 1.5  # dates crowd towards today, where a boundary near the spot matters most
_JUST_BEFORE = 2e-6  # of the time to an ex-date, which float32 can still tell apart


class American(Holder):
    """The right to exercise at any time up to expiry, and just before a dividend.

    Args:
        product: A ``European``, ``Digital``, ``Basket`` or ``Rainbow``.
        steps: Between its exercise dates. A correction removes their bias to first order.
        pilot: How many paths the policy is fitted on. They are held in memory at once.
    """

    product: European | Digital | Basket | Rainbow = subtree()
    steps: int = static()
    pilot: int = static()
    policy: Policy | tuple[()] | None = subtree()

    def __init__(
        self,
        product: European | Digital | Basket | Rainbow,
        *,
        steps: int = 100,
        pilot: int = 2**16,
    ) -> None:
        kinds = European, Digital, Basket, Rainbow
        check_type("product", product, kinds, "a European, Digital, Basket or Rainbow")
        if isinstance(product, Digital):
            check_unchanged(product)
        self.product, self.steps = product, as_count("steps", steps, 2, 10_000)
        self.pilot, self.policy = as_pilot(pilot), None

    def _runs_as(self, model: Model) -> "_Frequent | _Touch":
        option = self.product
        if option.one_asset:
            check_one_asset(model, f"American on a {type(option).__name__}")
        if isinstance(option, Digital):
            return made(_Touch, option=option)
        drops = np.array([t for t in model._drop_dates if t <= option.expiry + 1e-12])
        before = drops * (1 - _JUST_BEFORE)
        even = option.expiry * np.linspace(0, 1, self.steps + 1) ** _CROWDING
        # A date that is the same as another is never taken, and keeps their count the same.
        dates = np.sort(np.r_[even, before, np.minimum(drops, option.expiry)])
        check_table((len(dates), "exercise dates"), (len(drops), "dividends"))
        near = abs(dates[:, None] - drops) <= 2 * _JUST_BEFORE * drops
        shares = ((dates > 0) & (dates < dates[-1]) & ~near.any(1)) / 4
        terms = {"basis": None, "pilot": self.pilot, "policy": self.policy, "notice": 0.0}
        return made(_Frequent, product=option, dates=tuple(dates.tolist()), shares=shares, **terms)

    def _prepared(self, model: Model) -> tuple[Product, Schedule]:
        own = self._runs_as(model)
        return own, own.schedule(model)

    def _needs_fit(self, model: Model) -> bool:
        return not isinstance(self.product, Digital)

    def _fitted_policy(self, contract: Any, key: Any) -> Policy | tuple[()]:
        own = self._runs_as(contract.model)
        return () if isinstance(own, _Touch) else fitted_policy(contract, key, len(own.dates))

    def _doubts(self, model: Model) -> Array | int:
        if isinstance(self.product, Digital):
            return flag(Doubt.POOR_EXERCISE, _gains_by_waiting(self.product, model))
        return self.policy.doubts if isinstance(self.policy, Policy) else 0

    def _to_remember(self, model: Model, dates: np.ndarray) -> Any:
        return self._runs_as(model)._to_remember(model, dates)


class _Frequent(Bermudan):
    shares: Any = None

    @property
    def _corrections(self) -> Array:
        return self.shares

    def _padded(self, padding: Padding) -> tuple[Product, Any]:
        return self, None

    def schedule(self, model: Model) -> Schedule:
        """With deflators, so that the whole correction is paid on the date of exercise."""
        (seen, _, *rest), dates = super().schedule(model)
        return Schedule((seen, Deflator(dates), *rest), dates)

    def cashflows(self, observed: Any, _used: None = None) -> Array:  # type: ignore[override]
        amounts, chosen = self._decisions(observed)
        deflators = observed[1]
        later = jnp.roll(amounts * deflators, -1) / deflators
        return first_of(chosen) * (amounts + self.shares * (amounts - later))


class _Touch(Prepared):
    option: Digital

    continuous_derivatives = -1

    @property
    def _side(self) -> str:
        return "up" if self.option.kind == "call" else "down"

    @property
    def _levels(self) -> tuple[Array, ...]:
        return (self.option.strike,)

    def schedule(self, model: Model) -> Schedule:
        return Schedule(Survival(self.option.expiry, asset=self.option.asset), self.option.expiry)

    def cashflows(self, observed: Bridges) -> Array:
        paid = observed.touch if self.option.pays == "cash" else observed._spot_at_touch
        return paid(self.option.strike, self._side)

    def _to_remember(self, model: Model, dates: np.ndarray) -> np.ndarray:
        return dates

    def _memory(self, observed: Bridges, wanted: Array) -> Memory:
        waiting = observed._survival_by(wanted, self.option.strike, self._side)
        return Memory(switch=waiting, standing=waiting)


def _gains_by_waiting(option: Digital, model: Model) -> Any:
    """Whether it is in the money today, and a negative rate or yield would reward its holder."""
    spots, carry = model._spot_today, model._carry(np.linspace(0, option.expiry, 9))
    if spots is None or carry is None:
        return False
    asset, (growth, _, interest) = option.asset or 0, carry
    earned = growth.reshape(9, -1)[:, asset] * (option.pays == "asset") - interest
    inside = (jnp.ravel(spots)[asset] > option.strike) == (option.kind == "call")
    return inside & (earned.max() > 1e-3)
