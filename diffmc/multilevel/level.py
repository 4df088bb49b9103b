"""One level's integrand: the payoff on fine steps less that on coarse ones, on one Brownian path.

The antithetic coupling (Giles and Szpruch, 2014) averages the fine path with its twin, which takes
the increments within each coarse step in reverse. Their missing Lévy areas cancel.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.inputs import as_choice, as_count, check_type
from diffmc.core.model import Model
from diffmc.engine.fit.policies import with_policies
from diffmc.engine.kernel import AS_WRITTEN, Derived, Estimator, Integrand, Kernel
from diffmc.engine.plan.book import Priceable
from diffmc.engine.plan.contract import Discounted
from diffmc.engine.plan.plan import plan
from diffmc.engine.plan.planned import Planned
from diffmc.engine.programs.compiled import compiled
from diffmc.sampling.random import Key

_COARSEST_STEP = 1.0
_SHARED_STEPS = 16


class Level(Derived):
    """``base`` has the fine steps. A ``refinement`` of 1 marks level 0, with no coarse path."""

    base: Discounted | Planned
    refinement: int = eqx.field(static=True)
    antithetic: bool = eqx.field(static=True)

    def _kernel(self, estimator: Estimator = AS_WRITTEN) -> Kernel:
        estimator, stride = estimator._replace(condition="values"), self.refinement
        fine = self.base._kernel(estimator)
        if stride == 1:
            return fine._replace(extras=lambda terms, observed, y: _powers(y, y))
        parts = self.base.stepping.parts // stride
        coarse = self.base.stepped(parts=parts, stride=stride)._kernel(estimator)
        if (coarse.space.dim, coarse.space.factors) != (fine.space.dim, fine.space.factors):
            raise TypeError(
                f"mlmc needs a model that takes its steps from Stepping.grid; "
                f"{type(self.base.model).__name__}'s levels do not nest"
            )
        copies, factors = 1 + (self.antithetic and fine.space.dim > 0), fine.space.factors

        # The twins are further paths beside the fine ones, so that both are compiled as one.
        def for_twins(inputs: Any) -> Any:
            return jax.tree.map(lambda x: x if x.shape[-1] == 1 else jnp.tile(x, copies), inputs)

        def observe(coefficients: Any, z: Array) -> Any:
            both = z
            if copies > 1:
                twin = z.reshape(-1, stride, factors, z.shape[-1])[:, ::-1].reshape(z.shape)
                both = jnp.concatenate([z, twin], -1)
            own = fine.observe(for_twins(coefficients[0]), both)
            return own, coarse.observe(coefficients[1], z)

        def values(terms: Any, observed: Any, paths: int) -> tuple[list[Array], Array]:
            own = fine.pay(for_twins(terms[0]), observed[0], copies * paths)
            return jnp.split(own, copies, -1), coarse.pay(terms[1], observed[1], paths)

        def pay(terms: Any, observed: Any, paths: int) -> Array:
            own, below = values(terms, observed, paths)
            return sum(own) / copies - below

        def extras(terms: Any, observed: Any, y: Array) -> dict[str, Array]:
            own, below = values(terms, observed, y.shape[-1])
            return _powers(y, own[0], below)

        return fine._replace(
            inputs=((fine.inputs[0], coarse.inputs[0]), (fine.inputs[1], coarse.inputs[1])),
            observe=observe,
            pay=pay,
            state=(1 + copies) * fine.state,
            extras=extras,
        )


def _powers(y: Array, fine: Array, coarse: Array | None = None) -> dict[str, Array]:
    coarse = jnp.zeros_like(y) if coarse is None else coarse
    return {"powers": jnp.stack([y**2, y**3, y**4, fine, fine**2, coarse], 1)}


@compiled
def _facts(contract: Integrand) -> tuple[Array, Array]:
    """How many real steps it has, and whether its noise commutes."""
    kernel = contract._kernel()
    return jnp.sum(kernel.space.dt > 0), jnp.asarray(kernel.facts.commutative)


class Ladder(NamedTuple):
    """A problem on ever finer steps. ``base`` has those of level 0."""

    base: Discounted
    refinement: int
    antithetic: bool
    steps: int

    @staticmethod
    def of(
        model: Model,
        product: Priceable,
        scheme: str | None,
        refinement: int,
        max_step: float | None,
        antithetic: bool | None,
        key: Key,
    ) -> "Ladder":
        check_type("model", model, Model, "a model, such as BlackScholes")
        name, coupled = type(model).__name__, model.coupled_schemes or model.schemes
        if (
            scheme is not None
            and as_choice(f"{name}'s scheme", scheme, model.schemes) not in coupled
        ):
            raise ValueError(
                f"scheme must be one of {', '.join(map(repr, coupled))} for mlmc; got {scheme!r}, "
                "whose normals are not Brownian increments, so that its levels cannot be coupled"
            )
        if as_count("refinement", refinement, 2, 4) == 3:
            raise ValueError("refinement must be 2 or 4; got 3")
        check_type("antithetic", antithetic, (bool, type(None)), "True, False or None")
        longest = _COARSEST_STEP if max_step is None else max_step
        base = Discounted.given(model, product, longest, scheme or coupled[0])
        if base.policies:  # one for all levels, fitted on the model's usual steps
            base = dataclasses.replace(
                base, policies=with_policies(base.stepped(max_step=max_step), key).policies
            )
        steps, commutative = map(np.asarray, _facts(plan(base).integrand))
        if antithetic is None:
            antithetic = base.stepping.scheme == "milstein" and not commutative
        return Ladder(base, int(refinement), antithetic, int(steps))

    def level(self, number: int) -> Level:
        base = self.base.stepped(parts=self.refinement**number)
        return Level(base, self.refinement if number else 1, self.antithetic)

    def room(self, number: int) -> int:
        """The coarse steps that a level is padded to, so that it shares its program.

        The first few share one. Later levels pair off, if that no more than doubles their steps.
        """
        if not number:
            return 0
        last = number + number % 2 * (self.refinement == 2)
        return max(self.steps_on(last), _SHARED_STEPS) // self.refinement

    def steps_on(self, number: int) -> int:
        """The fine path's steps, which is a path's cost by Giles's measure."""
        return max(self.steps, 1) * self.refinement**number
