"""A book under a model, once its dates have been worked out."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.arrays import with_paths
from diffmc.core.checked import broken_rules
from diffmc.core.dates import with_node_times
from diffmc.core.doubts import Doubt, flag
from diffmc.core.functions import holds_users_code
from diffmc.core.grid import PaddedGrid
from diffmc.core.methods import is_users
from diffmc.core.model import Model
from diffmc.core.observables import Interval, JointSurvival, Maximum, Minimum, Observable, Survival
from diffmc.core.product import Exercised
from diffmc.core.stepping import Stepping
from diffmc.engine.kernel import AS_WRITTEN, Estimator, Integrand, Kernel, far_pilot, fixed_pilot
from diffmc.engine.plan.book import Book, Terms, requests_of
from diffmc.engine.plan.discrete import check_coefficients, discretise, simulation_kernel
from diffmc.engine.plan.stack import Calendar, Piloted, Stack

_EXTREMES = (Survival, Minimum, Maximum)


def _joins_extremes(stack: Stack) -> bool:
    """Whether a product may combine extremes, which are not drawn jointly. A user's may."""
    joined = _EXTREMES if is_users(stack.terms) else JointSurvival
    return any(isinstance(request, joined) for request in stack.calendar.requests)


class Planned(Integrand):
    """The cash flows of a book of products in today's money, in the form that a program takes.

    Attributes:
        model, product: The parameters. With a ``grid`` they hold no dates.
        grid: The fields of a ``PaddedGrid``; None if the model is to choose its steps as it is
            traced, from dates that are constants.
        nodes: With a ``grid``, the times of the model's curves and dividends.
    """

    model: Model
    product: Terms
    book: Book
    stepping: Stepping = eqx.field(static=True)
    grid: dict[str, Any] | None = None
    nodes: dict[str, Any] | None = None

    def _planned(self) -> "Planned":
        return self

    def stepped(self, **changes: Any) -> "Planned":
        return dataclasses.replace(self, stepping=self.stepping._replace(**changes))

    @property
    def dated_model(self) -> Model:
        return self.model if self.nodes is None else with_node_times(self.model, self.nodes)

    @property
    def alone(self) -> tuple[Any, Calendar]:
        """Of a book of one product."""
        return jax.tree.map(lambda x: x[0], (self.product.stacks[0], self.book.calendars[0]))

    def _discontinuous(self) -> bool | None:
        each = [calendar.discontinuous for calendar in self.book.calendars]
        return True if any(each) else None if None in each else False

    def observing(self, requests: Sequence[Observable], stepping: Stepping) -> Kernel:
        """A kernel that has yet to be given something to pay."""
        model, grid = self.dated_model, None
        flags = broken_rules(model)  # first, in case an edit has left an unusable shape
        if self.grid is not None:
            elapsed = stepping.ageing * self.grid["first_date"] if stepping.ageing else 0.0
            grid = PaddedGrid(**self.grid, elapsed=elapsed)._cut(stepping.parts)
        return simulation_kernel(discretise(model, requests, stepping, grid), flags, stepping)

    def _kernel(self, estimator: Estimator = AS_WRITTEN) -> Kernel:
        model, book, weights = self.dated_model, self.book, self.product.weights
        stacks = book.stacks(self.product, model, estimator)
        requests = requests_of([stack.calendar for stack in stacks])
        stepping = self.stepping._replace(
            ageing=estimator.ageing,
            derivatives="score" if estimator.scores else "mean" if estimator.order else "path",
        )
        if estimator.chained:
            check_coefficients(model, requests, stepping)
        kernel = self.observing(requests, stepping)
        coefficients = kernel.inputs[0]

        pilots = [Piloted()] * len(stacks)
        if any(stack.needs_pilot for stack in stacks):
            z = (far_pilot if estimator.far else fixed_pilot)(kernel.space.dim)
            seen = iter(kernel.observe(lax.stop_gradient(with_paths(coefficients)), z))
            pilots = [stack.piloted(seen, z.shape[-1]) for stack in stacks]

        def pay(inputs: Any, observations: Sequence[Any], paths: int) -> Array:
            (terms, pilots), remaining = inputs, iter(observations)
            parts = zip(stacks, terms.stacks, pilots, strict=True)
            rows = [stack.values(t, p, remaining, paths) for stack, t, p in parts]
            return book.totals(jnp.concatenate(rows), terms.weights)

        def arguments(inputs: Any, observations: Sequence[Any], paths: int) -> Any:
            parts, remaining = zip(stacks, inputs[0].stacks, strict=True), iter(observations)
            return [stack.arguments(terms, remaining, paths) for stack, terms in parts]

        flags = kernel.flags | jnp.bitwise_or.reduce(jnp.stack([s.broken_rules() for s in stacks]))
        if weights is not None:
            flags |= flag(Doubt.INVALID_INPUT, ~jnp.isfinite(weights).all())
        spot = model._spot_today if estimator.bumped else None
        sides = [] if spot is None else [side for stack in stacks for side in stack.sides(spot)]
        linear = not holds_users_code(self.product)  # built-in payoffs grow no faster than a spot
        smooth = model._is_smooth and not holds_users_code(model)
        exercised = any(isinstance(stack.terms, Exercised) for stack in stacks)
        profile = stacks[0].terms._is_a_profile
        horizon = kernel.space._horizon
        defaults = stepping.max_step is None and not model._is_exact(requests, stepping)
        facts = dataclasses.replace(
            kernel.facts,
            inexact=defaults or any(map(_joins_extremes, stacks)),
            log_variance=lax.stop_gradient(model._log_variance(horizon)) if linear else np.inf,
            light=smooth and all(stack.terms._has_light_tails for stack in stacks),
            sides=jnp.concatenate(sides) if sides else False,
        )
        return kernel._replace(
            facts=facts,
            shape=stacks[0].calendar.payments.date.shape[1:] if profile else book.shape,
            inputs=(coefficients, (self.product, pilots)),
            pay=pay,
            arguments=arguments if smooth and not exercised else None,
            state=kernel.state + sum(r.date.size for r in requests if isinstance(r, Interval)),
            certain=kernel.certain | (book.certain > 0),
            flags=flags | book.doubts(),
        )
