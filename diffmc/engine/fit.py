"""Fitting samplers and control coefficients, each on draws of its own."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from diffmc.core.arrays import with_paths
from diffmc.core.checked import enforce_rules
from diffmc.core.doubts import warn
from diffmc.core.functions import UserFunction
from diffmc.core.inputs import check_type, concrete
from diffmc.core.model import Model
from diffmc.core.product import Product
from diffmc.engine.compiled import compiled, constant
from diffmc.engine.controls import Controlled, regression
from diffmc.engine.integrand import Discounted, Function, as_integrand
from diffmc.engine.jobs import value_sample
from diffmc.engine.kernel import Estimator, Integrand
from diffmc.engine.pathwise import Linearised, adjoint
from diffmc.engine.policies import with_policies
from diffmc.engine.run import Run, parallel
from diffmc.sampling.composed import FittedSampler
from diffmc.sampling.plain import Plain
from diffmc.sampling.problem import Problem, Recipe
from diffmc.sampling.random import Key, Stream, as_key, stream_key
from diffmc.sampling.sampler import Sampler
from diffmc.sampling.sobol import Sobol

_CONTROL_PILOT = 8192
_DEFAULT_SAMPLER = Sobol()


def as_sampler(sampler: Any, default: Sampler | None = _DEFAULT_SAMPLER) -> Sampler | Recipe:
    sampler = default if sampler is None else sampler
    check_type("sampler", sampler, (Sampler, Recipe), "a sampler, such as Sobol() or Auto()")
    return sampler


def _problem(integrand: Integrand, outputs: slice = slice(None), greeks: bool = False) -> Problem:
    kernel, base = integrand._kernel(), integrand._root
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

    def stand_in(surrogate: Any) -> Problem:
        if isinstance(surrogate, UserFunction):
            return _problem(Function(surrogate.unwrap(), kernel.space.dim))
        if not isinstance(base, Discounted):
            if surrogate is not None:
                raise TypeError(
                    f"surrogate must be a function here; got {type(surrogate).__name__}"
                )
            return problem
        others = [x.surrogate() if isinstance(x, Product) else x for x in base.items]
        if surrogate is None and all(a is b for a, b in zip(others, base.items, strict=True)):
            return problem
        others = others if surrogate is None else [surrogate]
        smooth = _problem(base.of([*base.items, *others]), slice(len(base.items), None))
        if smooth.space.dim != kernel.space.dim:
            raise ValueError(
                f"surrogate must need no dates beyond the product's; with it the dimension is "
                f"{smooth.space.dim}, and without it {kernel.space.dim}"
            )
        return smooth

    def with_greeks() -> Problem:
        if not isinstance(base, Discounted):
            raise TypeError("greeks=True needs a model and a product; got a function")
        return _problem(integrand, greeks=True)

    contract = (base.model, base.product) if isinstance(base, Discounted) else None
    problem = Problem(kernel.space, chunk, jnp.all(kernel.certain), stand_in, with_greeks, contract)
    return problem


@compiled
def _fit(integrand: Integrand, recipe: Recipe, key: Key) -> Sampler:
    problem = _problem(integrand)
    if problem.space.dim == 0:
        return Plain()
    return lax.stop_gradient(recipe._fit(problem, stream_key(key, Stream.FIT.value)))


def fitted(sampler: Sampler | Recipe, integrand: Integrand, key: Key) -> Sampler:
    if isinstance(sampler, Sampler):
        return sampler
    return _fit(constant(with_policies(integrand, key)), constant(sampler), key)


@parallel
def _coefficients(integrand: Controlled, run: Run) -> Array:
    kernel = integrand._kernel()
    means = run.tally(kernel, value_sample(kernel), keep=True)["value"].replicates
    return regression(lax.stop_gradient(means), len(integrand.controls))


def with_coefficients(integrand: Controlled, sampler: Sampler, key: Key) -> Controlled:
    """The regression is on replicates' means, because those are what the error comes from."""
    fixed = constant(integrand)
    run = Run(fixed, stream_key(key, Stream.CONTROLS.value), _CONTROL_PILOT, constant(sampler))
    return Controlled(integrand.base, integrand.controls, _coefficients(fixed, run))


def problem_of(model: Any, product: Any, max_step: float | None, scheme: str | None) -> Integrand:
    """A model and a product, or a function and its dimension."""
    if callable(model) and not isinstance(model, Model | type):
        return as_integrand(model, product)
    return Discounted.given(model, product, max_step, scheme)


def fit(
    sampler: Sampler | Recipe,
    model: Any,
    product: Any,
    *,
    key: Any,
    max_step: float | None = None,
    scheme: str | None = None,
) -> Sampler:
    """The sampler tuned to a problem, to inspect, to reuse, or to start another fit from.

    ``price`` fits an unfitted sampler itself, to the same result given the same key. A sampler with
    nothing to fit comes back as it is. For ``expectation``, pass the function and its dimension in
    place of the model and the product.
    """
    sampler, integrand = as_sampler(sampler, None), problem_of(model, product, max_step, scheme)
    enforce_rules(integrand, advise=False)
    result = fitted(sampler, integrand, as_key(key))
    if result is not sampler and isinstance(result, FittedSampler) and concrete(result.flags):
        for message in result.warnings:
            warn(message)
    return result
