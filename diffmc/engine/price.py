"""Prices and other expectations."""

from collections.abc import Callable
from typing import Any

from jax import Array

from diffmc.core.estimate import Estimate
from diffmc.core.model import Model
from diffmc.engine.book import Priceable
from diffmc.engine.integrand import Discounted, Function, Integrand
from diffmc.engine.run import Run, announce, parallel, price_sample
from diffmc.sampling.sampler import Sampler


@parallel
def _mean(integrand: Integrand, run: Run) -> Estimate:
    kernel = integrand._kernel()
    return run.price(kernel, run.tally(kernel, price_sample(kernel)))


def _estimate(integrand: Integrand, run: Run) -> Estimate:
    estimate = _mean(integrand, run)
    announce(integrand, estimate)
    return estimate


def price(
    model: Model,
    product: Priceable,
    *,
    key: Any,
    paths: int | None = None,
    sampler: Sampler | None = None,
    max_step: float | None = None,
    scheme: str | None = None,
    chunk_size: int | None = None,
) -> Estimate:
    """The product's value today, with its standard error.

    A pure function: ``jit``, ``vmap``, ``grad``, ``jacfwd`` and ``hessian`` all apply to it.
    Called directly, it compiles once for each set of shapes, dates and keywords.

    Args:
        model: The model.
        product: A product, or a list of them, which share paths and give a vector.
        key: An int or a JAX key. The same key gives the same paths.
        paths: At least this many run; 65,536 by default.
        sampler: How the normals are drawn; ``Plain()`` by default.
        max_step: The longest time step, in years. Each model documents its default.
        scheme: One of the model's ``schemes``; by default the first.
        chunk_size: How many paths a device holds at once. It affects speed and memory, and the
            result only by rounding.
    """
    integrand = Discounted(model, product, max_step, scheme)
    return _estimate(integrand, Run(integrand, key, paths, sampler, chunk_size))


def as_integrand(f: Callable[[Array], Any], dim: int) -> Integrand:
    if not isinstance(f, Integrand):
        return Function(f, dim)
    if dim != f.dim:
        raise ValueError(f"dim must be the integrand's own, {f.dim}; got {dim}")
    return f


def expectation(
    f: Callable[[Array], Any],
    dim: int,
    *,
    key: Any,
    paths: int | None = None,
    sampler: Sampler | None = None,
    chunk_size: int | None = None,
) -> Estimate:
    """``E[f(Z)]`` for ``dim`` independent standard normals.

    ``f`` is a JAX function from shape ``(dim,)`` to a number or an array. The keywords are those
    of ``price``.
    """
    integrand = as_integrand(f, dim)
    return _estimate(integrand, Run(integrand, key, paths, sampler, chunk_size))
