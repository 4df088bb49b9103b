"""The user's own payoff: a function of the spots on some dates, paid on the last."""

from collections.abc import Callable, Iterator
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array

from diffmc.core.checked import Rule, static, tree_rules
from diffmc.core.dates import schedule_field
from diffmc.core.functions import Call, Setting, UserFunction
from diffmc.core.inputs import Numbers, as_count, as_dates, as_tree
from diffmc.core.labels import Axis, Labelled, Labels, assets_of, axes_of
from diffmc.core.laws import Law
from diffmc.core.model import Model, shapes_of
from diffmc.core.observables import Conditional, Spot
from diffmc.core.product import Product, Schedule


class Payoff(Product, Labelled):
    """Pays ``fn(spots)`` at the last of ``dates``.

    Args:
        fn: A JAX function of one path's spots, shaped ``(dates,)`` or ``(dates, assets)``, that
            returns one number. Write its jumps with ``indicator`` and its kinks with ``positive``.
        params: Any pytree of numbers, which makes the call ``fn(spots, params)``. They are
            contract terms: new values compile nothing, and ``greeks(..., terms=True)`` has them.
        splits: How many draws of the last move each path averages over. That tames a jump at the
            last date, most of all on the levels of ``mlmc``.
    """

    fn: UserFunction
    params: Any
    dates: tuple[float, ...] = schedule_field()
    splits: int = static()

    _dates = ("dates",)

    def __init__(
        self,
        fn: Callable[..., Any],
        dates: Numbers,
        *,
        params: Any = None,
        splits: int = 1,
        _labels: Labels | None = None,  # by which `dataclasses.replace` keeps them
    ) -> None:
        self.fn = UserFunction("fn", fn)
        self.dates = as_dates("dates", dates)
        self.params = as_tree("params", params)
        given = jax.tree.leaves(params)
        axes = (Axis.of("params", x, place) for x in given for place in range(len(axes_of(x))))
        self._labels = tuple(axis.labels for axis in axes if axis.is_labelled) or _labels
        self.splits = as_count("splits", splits, 1, 1024)

    def rules(self) -> Iterator[Rule]:
        return tree_rules("params", self.params)

    def _calls(self, setting: Setting) -> dict[str, Call]:
        if setting.model is None:
            raise TypeError("a Payoff needs a model; with expectation, use a function of normals")
        spots = shapes_of(Spot(self.dates), setting.model)
        return {"fn": Call("Payoff's fn", self._arguments(spots))}

    def _arguments(self, spots: Any) -> tuple[Any, ...]:
        return (spots,) if self.params is None else (spots, self.params)

    def schedule(self, model: Model) -> Schedule:
        # `fn` sees the model's order, and what it does with its parameters is not known.
        assets = assets_of("the model's assets", model)
        for labels in self._labels or ():
            axis = Axis("params", cast(Labels, labels))
            if axis.permutes(assets) and axis.order_for(assets):
                raise axis.refusal(assets, "their orders differ, so reindex params first")
        before, last = (0.0, *self.dates)[-2:]
        law = Conditional(last, before, need="wanted") if self.splits > 1 else None
        return Schedule((Spot(self.dates), law), last)

    def cashflows(self, observed: tuple[Array, Law | None]) -> Array:
        spots, law = observed
        if law is None:
            return self._amount(spots)
        finals = law.splits(self.splits)
        return jax.vmap(lambda final: self._amount(spots.at[-1].set(final)))(finals).mean()

    def _amount(self, observed: Array) -> Array:
        amount = self.fn.real_result("Payoff's fn", *self._arguments(observed))
        if amount.size != 1:
            raise ValueError(
                f"Payoff's fn must return one number for a path; got shape {amount.shape} from "
                f"spots of shape {observed.shape}"
            )
        return jnp.reshape(amount, ())
