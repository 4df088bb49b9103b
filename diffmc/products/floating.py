"""What caps and swaps share: a floating rate for each period, of which the first may have begun.

With ``G`` what 1 grows to over a period of accrual ``h``, the rate is ``(G − 1) / h``. A term rate
fixes ``G`` at the period's start. A compounded one is ``G = exp ∫ r dt``, known only at its end.
"""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.checked import Rule
from diffmc.core.inputs import Numbers, as_array, check_type, concrete
from diffmc.core.model import Model
from diffmc.core.observables import Forward, Observable
from diffmc.core.product import Product
from diffmc.core.rate_observables import Compounded, Fixing
from diffmc.products.periods import Roll, as_period, as_today, unpaid


class Coupons(NamedTuple):
    """The floating periods that have yet to pay."""

    edges: np.ndarray
    accruals: np.ndarray


class Floating(Product):
    """A product on a floating leg. The first of its ``_dates`` is the leg's start."""

    float_period: eqx.AbstractVar[float | None]
    compounded: eqx.AbstractVar[bool]
    past: eqx.AbstractVar[Array | None]
    accrued: eqx.AbstractVar[Array | None]
    day_count: eqx.AbstractVar[Any]
    today: eqx.AbstractVar[str | None]

    _dates: ClassVar[tuple[str, ...]]

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        if self.accrued is not None:
            advice = "implausible. It is what 1 has grown to, such as 1.009"
            yield Rule("accrued", self.accrued, abs(self.accrued - 1) < 0.5, advice, advisory=True)

    @property
    def _start(self) -> float:
        return getattr(self, self._dates[0])

    @property
    def _roll(self) -> Roll:
        return Roll("float_period", self.float_period, self.today)

    @property
    def _floating_day_count(self) -> str | None:
        return self.day_count

    @property
    def _known(self) -> Array | None:
        """What the past has left of the running period."""
        return self.accrued if self.compounded else self.past

    @abc.abstractmethod
    def _edges(self, model: Model) -> np.ndarray:
        """Those of all its floating periods, paid or not."""

    def _coupons(self, model: Model) -> Coupons:
        edges = unpaid(every := self._edges(model))
        if len(edges) < 2:
            raise ValueError(
                f"this {type(self).__name__} is over: its last payment was at {every[-1]:g}"
            )
        if self.day_count is None and self._roll.under(model, self._start < 0).period is None:
            assert model.tenor is not None  # whose accruals have no rounding from differences
            return Coupons(edges, model.tenor.accruals[model.tenor.index(edges[:-1])])
        return Coupons(edges, self._roll.accruals(edges, self._floating_day_count))

    def _shown(self, model: Model, coupons: Coupons, rows: Any) -> tuple[Any, ...]:
        """For those periods: the rates, the accruals, and if one has begun, a mark on it."""
        starts, ends = coupons.edges[:-1].clip(0)[rows], coupons.edges[1:][rows]
        accruals, plain = coupons.accruals[rows], (self.float_period, self.day_count) == (None,) * 2
        rates: Observable
        if self.compounded:
            rates = Compounded(ends, starts, accruals)
        elif model.tenor is not None and plain:
            rates = Forward(starts)
        else:
            rates = Fixing(starts, ends, accruals)
        if self._known is None:
            return rates, accruals
        return rates, accruals, 1.0 * (np.asarray(rows) == 0) * (self._start <= 0)

    def _rates(self, observed: tuple[Array, ...]) -> tuple[Array, Array]:
        """With the accruals."""
        rates, accruals, *running = observed
        if not running:
            return rates, accruals
        known: Any = self._known
        whole = known * rates + (known - 1) / accruals if self.compounded else known
        return jnp.where(running[0] > 0, whole, rates), accruals


def floating_terms(
    name: str,
    start: float,
    float_period: float | None,
    compounded: bool,
    past: Numbers | None,
    accrued: Numbers | None,
    today: Any,
) -> tuple[float | None, bool, Array | None, Array | None, str | None]:
    """The last five, checked against one another and the start, which is the argument ``name``."""
    check_type("compounded", compounded, (bool, np.bool_), "True or False")
    fixed = None if past is None else as_array("past", past)
    grown = None if accrued is None else as_array("accrued", accrued)
    if compounded and fixed is not None:
        raise ValueError("past is a term rate's fixing; with compounded=True, give accrued")
    if start > 0 and fixed is not None:
        raise ValueError(f"past is for a period that has begun; got {name} = {start:g}")
    if (known := concrete(grown)) is not None and np.any(known != 1):
        if not compounded:
            raise ValueError("accrued needs compounded=True; for a term rate's fixing, give past")
        if start > 0:
            raise ValueError(
                f"accrued must be 1 until a period has begun; got {known} with {name} = {start:g}"
            )
    if start < 0 and (grown if compounded else fixed) is None:
        wanted = "accrued gives what 1 has grown to in" if compounded else "past gives the rate of"
        raise ValueError(
            f"{name} must be ≥ 0, unless {wanted} the period that is running; got {start:g}"
        )
    return as_period("float_period", float_period), bool(compounded), fixed, grown, as_today(today)
