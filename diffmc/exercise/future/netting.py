"""A netting set's exposure on some dates, after any collateral.

With ``V`` its value, and a threshold ``H`` that binds both sides, the exposure on a date is

    U = V(t) − C(t − margin period),    C = (V − H)⁺ − (−V − H)⁺.

``V`` is exact for swaps where the model allows, and otherwise comes from a regression. That decides
only on which side of 0 and of ``H`` a path is. The path is then paid its realised cash flows, so
the regression's error is of second order. Collateral that was called a margin period earlier has no
such stand-in, and then ``U`` is the regression's own.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.breaks import positive
from diffmc.core.checked import Rule, static, subtree
from diffmc.core.doubts import Doubt
from diffmc.core.inputs import Numbers, as_array, as_dates, as_duration, check_type, hosted
from diffmc.core.model import Model
from diffmc.core.modules import made
from diffmc.core.product import Exercised, Prepared, Product, Schedule
from diffmc.engine.plan.contract import Discounted
from diffmc.engine.plan.planned import Planned
from diffmc.engine.programs.compiled import compiled
from diffmc.exercise.future import swaps
from diffmc.exercise.future.holdings import Holdings, Seen, inner_policies, with_inner
from diffmc.exercise.future.valuation import Valuation, fit_valuation
from diffmc.exercise.pilot import Observer, on_sobol_paths
from diffmc.exercise.right import Holder, as_pilot
from diffmc.products.portfolio import Portfolio, holding_weights, holdings
from diffmc.sampling.random import Key
from diffmc.sampling.sampler import Sampler


class Exposed(Holder):
    """What ``CVA`` and ``exposure`` are given."""

    dates: eqx.AbstractVar[tuple[float, ...]]
    threshold: eqx.AbstractVar[Array | None]
    margin_period: eqx.AbstractVar[float]
    pilot: eqx.AbstractVar[int]

    def _valued(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The dates on which values are needed. With a margin period, where its two ends fall."""
        dates = np.array(self.dates)
        if not self.margin_period:
            return dates, None
        both = np.stack([dates, np.maximum(dates - self.margin_period, 0)])
        order = np.argsort(both, axis=None, kind="stable")
        return both.ravel()[order], np.argsort(order).reshape(2, -1).astype(np.uint32)

    def _netted(self, model: Model, weights: Any) -> tuple["Netting", Schedule]:
        """With a weight for each date's positive exposure, or with none for its profile."""
        (dates, ends), sizes = self._valued(), hosted(holding_weights(self.product))
        products = with_inner(self.product, None if self.policy is None else self.policy.inner)
        known = np.array([swaps.is_known(model, one, dates) for one in products])
        own, rest = ([products[i] for i in np.flatnonzero(x)] for x in (known, ~known))
        exact = swaps.future_values(model, own, sizes[known], dates)  # type: ignore[arg-type]
        held, seen, payments = None, None, np.zeros(0)
        if rest:
            held, seen, payments = Holdings.of(model, rest, sizes[~known], dates)
        terms = {"threshold": self.threshold, "pilot": self.pilot, "policy": self.policy}
        netting = made(Netting, holdings=held, weights=weights, **terms)
        return netting, Schedule(Observed(exact, seen, ends), np.r_[dates, payments])

    def _needs_fit(self, model: Model) -> bool:
        dates = self._valued()[0]
        return not all(swaps.is_known(model, one, dates) for one in holdings(self.product))

    def _fitted_policy(self, contract: Discounted, key: Key) -> Valuation:
        begun = Valuation(inner_policies(contract, self.product, key))
        if not self._needs_fit(contract.model):
            return begun
        return on_sobol_paths(_valuation, contract.of(self._with_policy(begun)), key)

    @property
    def _risk_doubts(self) -> int:
        regressed = self.policy is not None and bool(self.policy.surfaces)
        return Doubt.FIXED_REGRESSION.value if regressed and self.margin_period else 0


def exposure_terms(
    product: Any, dates: Numbers, threshold: Numbers | None, margin_period: float, pilot: int
) -> tuple[Product | Portfolio, tuple[float, ...], Array | None, float, int]:
    """Checked."""
    advice = "a product, or a Portfolio for a netting set"
    check_type("product", product, (Product, Portfolio), advice)
    if any(isinstance(one, Exposed) for one in holdings(product)):
        raise TypeError(f"product must be {advice}; got a CVA")
    period = as_duration("margin_period", margin_period, allow_zero=True)
    if period and threshold is None:
        raise ValueError(
            f"margin_period needs a threshold, such as 0 for full collateral; got {period:g} alone"
        )
    level = None if threshold is None else as_array("threshold", threshold)
    return product, as_dates("dates", dates), level, period, as_pilot(pilot)


class Observed(NamedTuple):
    """The exact values, the other holdings, and the places of the margin periods' two ends."""

    exact: list[Any]
    seen: Seen | None
    ends: Any


class Netting(Prepared, Exercised):
    """Its payments are on the dates of its values, and then the holdings'."""

    holdings: Holdings | None = subtree()
    weights: Any = subtree()
    threshold: Array | None = subtree()
    pilot: int = static()
    policy: Any = subtree()

    _holds_stacks = True

    @property
    def continuous_derivatives(self) -> int | None:  # type: ignore[override]
        return 0 if self.holdings is None else self.holdings.smoothness

    @property
    def _discontinuous(self) -> bool:
        return self.holdings is not None

    @property
    def _has_light_tails(self) -> bool:
        return self.holdings is None

    def rules(self) -> Iterator[Rule]:
        if self.holdings is not None:
            yield from self.holdings.rules()
        for name, x in ("weights", self.weights), ("threshold", self.threshold):
            if x is not None:
                yield Rule(name, x, x >= 0, "≥ 0")

    def _fitted_policy(self, contract: Any, key: Any) -> Any:
        raise NotImplementedError

    def exposure(self, observed: Observed) -> tuple[Array, Array, Array, list[Array]]:
        """``U``; the regression's part of it; 1 where cash flows stand in for that; and those."""
        regressed, amounts = jnp.zeros(()), []
        if self.holdings is not None and observed.seen is not None:
            if self.policy is None:
                raise ValueError("this CVA needs its regressions, which price and greeks fit")
            amounts = self.holdings.amounts(observed.seen)
            regressed = self.policy(self.holdings.blocks(observed.seen, amounts))
        value = regressed + sum(observed.exact)
        if self.threshold is None:
            return value, regressed, jnp.ones(value.shape), amounts
        called = positive(value - self.threshold) - positive(-value - self.threshold)
        if (ends := observed.ends) is None:
            return value - called, regressed, 1.0 * (abs(value) < self.threshold), amounts
        return value[ends[0]] - called[ends[1]], jnp.zeros(()), jnp.zeros(ends.shape[1]), amounts

    def sides(self, observed: Observed, signs: tuple[int, ...]) -> tuple[list[Any], list[Array]]:
        """For each sign: what is paid on the dates, and where the later cash flows are paid too."""
        value, regressed, replaced, amounts = self.exposure(observed)
        counts = [replaced * (sign * value > 0) for sign in signs]
        pairs = zip(signs, counts, strict=True)
        return [(sign * positive(sign * value) - x * regressed, x) for sign, x in pairs], amounts

    def cashflows(self, observed: Observed) -> Array:
        ((now, counts),), amounts = self.sides(observed, (1,))
        now, counts = self.weights * now, self.weights * counts
        if (ends := observed.ends) is not None:
            now, counts = jnp.zeros(ends.size).at[ends[0]].set(now), jnp.zeros(ends.size)
        if self.holdings is None or observed.seen is None:
            return now
        return jnp.append(now, self.holdings.weighted(observed.seen, amounts, counts))


@compiled
def _valuation(given: Discounted | Planned, sampler: Sampler, key: Key) -> Valuation:
    observer = Observer.of(given._planned())
    found = fit_valuation(observer, sampler, key, observer.product.policy, lambda x: x.seen)
    return lax.stop_gradient(found.valuation)
