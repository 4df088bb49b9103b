"""First derivatives of a price, each with its standard error."""

from typing import Any

import equinox as eqx
import jax
from jax import Array
from jax.flatten_util import ravel_pytree

from diffmc.core.doubts import Doubt
from diffmc.core.inputs import as_choice, check_type
from diffmc.core.model import Model
from diffmc.engine.book import Priceable
from diffmc.engine.integrand import Discounted, Kernel
from diffmc.engine.run import Run, announce, parallel
from diffmc.risk.pathwise import Linearised, adjoint, forward
from diffmc.risk.result import Greeks, Sensitivities
from diffmc.sampling.sampler import Sampler

_METHODS = {"adjoint": adjoint, "forward": forward}


@parallel
def _greeks(integrand: Discounted, run: Run, *, method: str, terms: bool) -> Any:
    def chosen(integrand: Discounted) -> tuple[Any, ...]:
        return (integrand.model, integrand.product) if terms else (integrand.model,)

    parameters, unravel = ravel_pytree(chosen(integrand))

    def build(parameters: Array) -> Kernel:
        return eqx.tree_at(chosen, integrand, unravel(parameters))._kernel()

    problem = Linearised.of(build, parameters, terms)
    kernel = problem.kernel
    tallies = run.tally(kernel, _METHODS[method](problem), extra=kernel.outputs * len(parameters))
    price = run.price(kernel, tallies)
    unpaid = price.flags.reshape(-1, 1) & Doubt.NOTHING_PAID.value
    flat = run.estimate(kernel, tallies["risk"], unpaid)
    flat = jax.tree.map(lambda x: x.reshape(*kernel.shape, len(parameters)), flat)
    value, stderr = map(jax.vmap(unravel) if kernel.shape else unravel, (flat.value, flat.stderr))
    in_terms = Sensitivities(value[1], stderr[1]) if terms else None
    result = Greeks(price, value[0], stderr[0], in_terms, flat)
    return result, result._summary()


def greeks(
    model: Model,
    product: Priceable,
    *,
    key: Any,
    method: str = "adjoint",
    terms: bool = False,
    paths: int | None = None,
    sampler: Sampler | None = None,
    max_step: float | None = None,
    scheme: str | None = None,
    chunk_size: int | None = None,
) -> Greeks:
    """The price and its derivative in every number of the model, with standard errors.

    Args:
        method: ``"adjoint"`` costs one pass for each product in a list, and ``"forward"`` one for
            each parameter. They agree to rounding.
        terms: Also differentiate in the product's numbers, such as strikes and weights.

    The other arguments are those of ``price``.
    """
    integrand = Discounted(model, product, max_step, scheme)
    check_type("terms", terms, bool, "True or False")
    method = as_choice("method", method, tuple(_METHODS))
    run = Run(integrand, key, paths, sampler, chunk_size)
    result, summary = _greeks(integrand, run, method=method, terms=terms)
    announce(integrand, result.price, summary)
    return result
