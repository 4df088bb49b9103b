"""Fitting samplers and control coefficients, each on draws of its own."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.arrays import with_paths
from diffmc.core.checked import enforce_rules
from diffmc.core.doubts import warn
from diffmc.core.functions import UserFunction, traced
from diffmc.core.inputs import check_type, concrete
from diffmc.core.model import Model
from diffmc.core.modules import edited
from diffmc.core.product import Product
from diffmc.engine.breaks.line import AlongLine, has_one_break
from diffmc.engine.fit.controls import Controlled, regression
from diffmc.engine.fit.policies import with_policies
from diffmc.engine.kernel import Estimator, Integrand
from diffmc.engine.plan.contract import Discounted, Function, as_integrand
from diffmc.engine.plan.plan import plan
from diffmc.engine.plan.planned import Planned
from diffmc.engine.programs.compiled import compiled_for_chunks, constant
from diffmc.engine.programs.host import check_untraced
from diffmc.engine.run.jobs import value_sample
from diffmc.engine.run.pathwise import Linearised, adjoint
from diffmc.engine.run.run import Run, parallel
from diffmc.products.portfolio import Portfolio
from diffmc.sampling.composed import FittedSampler
from diffmc.sampling.plain import Plain
from diffmc.sampling.problem import Problem, Recipe
from diffmc.sampling.random import Key, Stream, as_key, stream_key
from diffmc.sampling.sampler import Sampler
from diffmc.sampling.separately import Separately
from diffmc.sampling.sobol import Sobol

_CONTROL_PILOT = 8192
_DEFAULT_SAMPLER = Sobol()


def as_sampler(sampler: Any, default: Sampler | None = _DEFAULT_SAMPLER) -> Sampler | Recipe:
    sampler = default if sampler is None else sampler
    if isinstance(sampler, Separately):
        raise TypeError("Separately is for price, greeks, hessian, theta, fit and compare")
    check_type("sampler", sampler, (Sampler, Recipe), "a sampler, such as Sobol() or Auto()")
    return sampler


def as_fittable(sampler: Any) -> Sampler | Recipe | Separately:
    return sampler if isinstance(sampler, Separately) else as_sampler(sampler, None)


def parts_of(whole: Integrand) -> tuple[list[Integrand], np.ndarray]:
    """A portfolio's products and their weights, for ``Separately``."""
    check_untraced("Separately", "; for derivatives use greeks")
    if not isinstance(whole, Discounted) or not isinstance(held := whole.whole, Portfolio):
        got = type(getattr(whole, "product", whole)).__name__.replace("tuple", "a list")
        raise TypeError(f"with Separately, product must be one Portfolio; got {got}")
    return [whole.of(product) for product in held.products], np.asarray(held.weights, float)


def _stand_in(integrand: Integrand, surrogate: Any) -> Integrand | None:
    """The contract with its items' surrogates after them, or with the one that is given."""
    base = integrand._root
    if isinstance(surrogate, UserFunction):
        return Function(surrogate, integrand._setting().dim())
    if not isinstance(base, Discounted):
        if surrogate is not None:
            raise TypeError(f"surrogate must be a function here; got {type(surrogate).__name__}")
        return None
    others = [x.surrogate() if isinstance(x, Product) else x for x in base.items]
    if surrogate is None and all(map(operator.is_, others, base.items)):
        return None
    return base.of([*base.items, *(others if surrogate is None else [surrogate])])


def _problem(
    integrand: Integrand,
    stand_in: Integrand | None = None,
    outputs: slice = slice(None),
    greeks: bool = False,
    order: int = 0,
) -> Problem:
    kernel, base = integrand._kernel(Estimator(order)), integrand._root
    if isinstance(integrand, Controlled):  # the controls may add dates, but are not fitted to
        outputs = slice(kernel.outputs - len(integrand.controls))

    risks: Any = adjoint(Linearised.of(integrand, False, Estimator(order=1))) if greeks else None

    def values(z: Array) -> Array:
        if not greeks:
            return kernel.values(with_paths(kernel.inputs), z)[outputs]
        sampled = risks(z)
        risk = sampled["risk"][outputs].reshape(-1, z.shape[-1])
        return jnp.concatenate([sampled["value"][outputs], risk])

    def chunk(z: Array) -> Array:
        # A user's function may have closed over something that is being differentiated.
        closed, captured = jax.closure_convert(values, z)
        return closed(z, *lax.stop_gradient(captured))

    def surrogate() -> Problem:
        if stand_in is None:
            return problem
        own = 0 if isinstance(stand_in, Function) else len(range(kernel.outputs)[outputs])
        smooth = _problem(stand_in, outputs=slice(own, None))
        if smooth.space.dim != kernel.space.dim:
            raise ValueError(
                f"surrogate must need no dates beyond the product's; with it the dimension is "
                f"{smooth.space.dim}, and without it {kernel.space.dim}"
            )
        return smooth

    def with_greeks() -> Problem:
        if not isinstance(base, Discounted | Planned):
            raise TypeError("greeks=True needs a model and a product; got a function")
        return _problem(integrand, greeks=True)

    def contract() -> tuple[Any, Any, Any]:
        planned = base._planned() if isinstance(base, Discounted | Planned) else None
        if planned is None or planned.book.shape or planned.product.weights is not None:
            return None, None, None
        product, calendar = planned.alone
        return planned.dated_model, product, calendar.observe

    def along(proposal: Any, slopes: bool) -> Problem | None:
        if not has_one_break(integrand, kernel):
            return None
        order = slopes and integrand._discontinuous() is not False  # a kink's move adds no slope
        return _problem(AlongLine(integrand, proposal), greeks=greeks, order=int(order))

    certain = jnp.all(kernel.certain)
    problem = Problem(kernel.space, chunk, certain, surrogate, with_greeks, contract, along)
    return problem


@compiled_for_chunks
def _fit(integrand: Integrand, stand_in: Integrand | None, recipe: Recipe, key: Key) -> Sampler:
    problem = _problem(integrand, stand_in)
    if problem.space.dim == 0:
        return Plain()
    return lax.stop_gradient(recipe._fit(problem, stream_key(key, Stream.FIT.value)))


def fitted(sampler: Sampler | Recipe | Separately, integrand: Integrand, key: Key) -> Any:
    """A sampler, or for ``Separately`` one of those with a sampler for each part."""
    if isinstance(sampler, Sampler):
        return sampler
    if isinstance(sampler, Separately):
        parts = parts_of(with_policies(integrand, key))[0]
        pairs = zip(sampler._for_each(len(parts)), parts, strict=True)
        return Separately([fitted(own, part, key) for own, part in pairs])
    integrand = with_policies(integrand, key)._traced()._with_steps_for(sampler._dimension)
    recipe = traced(sampler, integrand._setting())
    stand_in = _stand_in(integrand, getattr(recipe, "surrogate", None))
    if hasattr(recipe, "surrogate"):  # its dates must not pick the program
        recipe = edited(recipe, surrogate=None)
    planned = [x and plan(x._traced(), recipe).integrand for x in (integrand, stand_in)]
    return sampler._with_own_functions(_fit(*constant((*planned, recipe)), key))


@parallel
def _coefficients(integrand: Controlled, run: Run) -> Array:
    kernel = integrand._kernel()
    means = run.tally(kernel, value_sample(kernel), keep=True)["value"].replicates
    return regression(lax.stop_gradient(means), len(integrand.controls))


def with_coefficients(integrand: Controlled, sampler: Sampler, key: Key) -> Controlled:
    """The regression is on replicates' means, because those are what the error comes from."""
    fixed, sampler = constant(integrand), traced(sampler, integrand._setting())
    run = Run(fixed, stream_key(key, Stream.CONTROLS.value), _CONTROL_PILOT, constant(sampler))
    return Controlled(integrand.base, integrand.controls, _coefficients(fixed, run))


def problem_of(model: Any, product: Any, max_step: float | None, scheme: str | None) -> Integrand:
    """A model and a product, or a function and its dimension."""
    if callable(model) and not isinstance(model, Model | type):
        return as_integrand(model, product)
    return Discounted.given(model, product, max_step, scheme)


def _is_fitted(node: Any) -> bool:
    return isinstance(node, FittedSampler)


def fit(
    sampler: Sampler | Recipe | Separately,
    model: Any,
    product: Any,
    *,
    key: Any,
    max_step: float | None = None,
    scheme: str | None = None,
) -> Any:
    """The sampler tuned to a problem, to inspect, to reuse, or to start another fit from.

    ``price`` fits an unfitted sampler itself, to the same result given the same key. A sampler with
    nothing to fit comes back as it is. For ``expectation``, pass the function and its dimension in
    place of the model and the product.
    """
    sampler, integrand = as_fittable(sampler), problem_of(model, product, max_step, scheme)
    enforce_rules(integrand, advise=False)
    result = fitted(sampler, integrand, as_key(key))
    for one in () if result is sampler else jax.tree.leaves(result, is_leaf=_is_fitted):
        for message in one.warnings if _is_fitted(one) and concrete(one.flags) else ():
            warn(message)
    return result
