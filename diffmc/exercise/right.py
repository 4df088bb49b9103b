"""What all rights to exercise share, and how one that holds other products is priced."""

import abc
import functools
import operator
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.arrays import prepend, running_product
from diffmc.core.fields import redeclares
from diffmc.core.functions import UserFunction
from diffmc.core.inputs import Numbers, as_count, as_duration
from diffmc.core.model import Model
from diffmc.core.product import Exercised, Product, Schedule
from diffmc.exercise.carry import Carry
from diffmc.exercise.regressions import default_basis
from diffmc.exercise.stopping import BinnedGain, Choice, Rule, exercises
from diffmc.products.portfolio import Portfolio, holdings


class Holder(Exercised):
    """It holds a ``product``, and a program runs what ``_prepared`` makes of the two."""

    product: eqx.AbstractVar[Product | Portfolio]

    def __check_init__(self) -> None:
        if not self._runs_as_written:
            check_unchanged(self)

    @property
    def _runs_as_written(self) -> bool:
        return False

    @property
    def _discontinuous(self) -> bool:
        return True

    @property
    def _contents(self) -> tuple[Product, ...]:
        return tuple(part for one in holdings(self.product) for part in one._contents)

    # Exercise is a jump in a path's payoff, but not in its mean: at the boundary both choices are
    # worth the same. So first derivatives may hold the choices fixed.
    @property
    def continuous_derivatives(self) -> int | None:  # type: ignore[override]
        return smoothness(self._contents)

    def _doubts(self, model: Model) -> Array | int:
        held = (one._doubts(model) for one in holdings(self.product))
        return functools.reduce(operator.or_, held, self._policy_doubts)

    @property
    def _policy_doubts(self) -> Array | int:
        return 0 if self.policy is None else self.policy.doubts

    def schedule(self, model: Model) -> Schedule:
        prepared, schedule = self._prepared(model)
        return Schedule({"product": prepared, "observed": schedule.observe}, schedule.payments)

    def cashflows(self, observed: Any) -> Array:
        return observed["product"].cashflows(observed["observed"])


def check_unchanged(product: Product) -> None:
    """Refuses a subclass whose own code would be passed by."""
    for name in "schedule", "cashflows":
        if redeclares(type(product), name):
            raise TypeError(
                f"{type(product).__name__} has a {name} of its own, which cannot be used here; "
                "write the product as an extend.Product"
            )


def smoothness(products: tuple[Product, ...]) -> int | None:
    """The ``continuous_derivatives`` of a choice among their cash flows."""
    each = [product.continuous_derivatives for product in products]
    return None if None in each else min([0, *each])  # type: ignore[type-var]


class Right(Exercised):
    """A choice on each of some dates, which can be taken once. Its first payments are on those."""

    basis: eqx.AbstractVar[UserFunction | None]
    pilot: eqx.AbstractVar[int]

    # Whether exercise never costs anything, so that it is sure to be taken on the last date.
    _is_free: ClassVar[bool] = True

    @abc.abstractmethod
    def _choice(self, observed: Any, carry: Carry | None) -> Choice:
        """On one date and one path."""

    @abc.abstractmethod
    def _leading(self, seen: Any, observed: Any) -> Array:
        """The state's first entry, if ``seen`` were in place of ``observed[0]``."""

    @abc.abstractmethod
    def _outcomes(self, observed: Any, deflators: Array) -> tuple[Array, Array]:
        """On one path's dates: what exercise brings in today's money, and if it is chosen."""

    @property
    def _is_all_the_value(self) -> bool:
        return True

    @property
    def _corrections(self) -> Array | None:
        """For each date, the share of the gain from not waiting a step that a payoff gets."""
        return None

    def _terms(self, standardised: Array) -> Array:
        if self.basis is None:
            return default_basis(standardised)
        return jnp.ravel(self.basis.real_result("basis", standardised))

    def _fitted(self) -> Any:
        if self.policy is None:
            raise ValueError("this product needs a policy; pass what fit_exercise returns")
        return lax.stop_gradient(self.policy)

    def _chosen(self, rules: Rule, choice: Callable[[Any], Choice], rows: Any) -> Array:
        """Whether each date's rule would exercise, given the ``choice`` of that date's row."""
        # Date by date, a rule's numbers are the same for all paths, which vectorises well.
        return lax.map(
            lambda date: exercises(date[0], self._terms, choice(date[1])),
            (rules, lax.stop_gradient(rows)),
        )


def check_states(rules: Rule, given: tuple[int, ...]) -> None:
    if (fitted := shape_of(rules)) != given:
        raise ValueError(
            f"the policy was fitted to states of shape {fitted}, and this model gives {given}; "
            "fit it again"
        )


def shape_of(rules: Rule) -> tuple[int, ...]:
    return rules.shape if isinstance(rules, BinnedGain) else rules.centre.shape


def first_of(chosen: Array) -> Array:
    """1 on the first date that is chosen, and 0 on the others."""
    return prepend(1, running_product(1 - chosen[:-1])) * chosen


def as_pilot(pilot: int) -> int:
    return as_count("pilot", pilot, 64, 2**24)


def as_notice(notice: Numbers, dates: tuple[float, ...]) -> float:
    years = as_duration("notice", notice, allow_zero=True)
    if dates[0] < years - 1e-9:
        raise ValueError(
            f"dates must leave time for a notice of {years:g}; got {dates[0]:g}. Leave out those "
            "whose notice has passed"
        )
    return years


def decision_dates(dates: tuple[float, ...], notice: float) -> np.ndarray:
    return np.maximum(np.subtract(dates, notice), 0)
