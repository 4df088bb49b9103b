"""The user's own payoff: a function of the spots on some dates, paid on the last."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from diffmc.core.checked import Bounds, Rule
from diffmc.core.functions import UserFunction
from diffmc.core.inputs import Numbers, as_dates, as_tree
from diffmc.core.model import Model
from diffmc.core.observables import Spot
from diffmc.core.product import Product, Schedule, schedule_field


class Payoff(Product):
    """Pays ``fn(spots)`` at the last of ``dates``.

    ``fn`` is a JAX function of one path's spots, shaped ``(dates,)``, and returns one number.
    If ``params`` is given, as any pytree of numbers, the call is ``fn(spots, params)``. They are
    contract terms: new values compile nothing, and ``greeks(..., terms=True)`` reaches them.
    """

    fn: UserFunction
    params: Any
    dates: tuple[float, ...] = schedule_field()

    def __init__(self, fn: Callable[..., Any], dates: Numbers, *, params: Any = None) -> None:
        self.fn = UserFunction("fn", fn)
        self.dates = as_dates("dates", dates)
        self.params = as_tree("params", params)

    def rules(self) -> Iterator[Rule]:
        for path, value in jax.tree.leaves_with_path(self.params):
            name = "params" + jax.tree_util.keystr(path)
            yield from Bounds(ranks=(value.ndim,)).rules(name, value)

    def schedule(self, model: Model) -> Schedule:
        return Schedule(Spot(self.dates), self.dates[-1])

    def cashflows(self, observed: Array) -> Array:
        arguments = (observed,) if self.params is None else (observed, self.params)
        amount = self.fn.real_result("Payoff's fn", *arguments)
        if amount.size != 1:
            raise ValueError(
                f"Payoff's fn must return one number for a path; got shape {amount.shape} from "
                f"spots of shape {observed.shape}"
            )
        return jnp.reshape(amount, ())
