"""Prices and other expectations."""

from collections.abc import Callable
from typing import Any

from jax import Array

from diffmc.core.estimate import Estimate
from diffmc.core.model import Model
from diffmc.engine.estimate import Settings, estimates
from diffmc.engine.judge.announce import announced
from diffmc.engine.kernel import Integrand
from diffmc.engine.plan.book import Priceable
from diffmc.engine.plan.contract import Discounted, as_integrand
from diffmc.engine.run.grow import Goal
from diffmc.engine.run.jobs import Job
from diffmc.sampling.problem import Recipe
from diffmc.sampling.sampler import Sampler
from diffmc.sampling.separately import Separately

_MEAN = Job()


def _mean(integrand: Integrand, settings: Settings) -> Estimate:
    estimate = estimates(_MEAN, integrand, settings)["value"]
    return announced(integrand, estimate)


def price(
    model: Model,
    product: Priceable,
    *,
    key: Any,
    paths: int | None = None,
    sampler: Sampler | Recipe | Separately | None = None,
    max_step: float | None = None,
    scheme: str | None = None,
    controls: Any = None,
    tol: float | None = None,
    rtol: float | None = None,
    max_paths: int | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
    chunk_size: int | None = None,
) -> Estimate:
    """The product's value today, with its standard error.

    With ``paths`` it is a pure function: ``jit``, ``vmap``, ``grad``, ``jacfwd`` and ``hessian``
    all apply to it. Called directly, it compiles once for each kind and size of problem.

    Args:
        model: The model.
        product: A product, or a list of them, which gives a vector. Its items share paths, unless
            they are many and have dates of their own; each is then priced as if alone.
        key: An int or a JAX key. The same key gives the same paths.
        paths: At least this many run; 65,536 by default.
        sampler: How the normals are drawn; ``Sobol()`` by default. One that needs a fit is fitted
            first, on draws of its own.
        max_step: The longest time step, in years. Each model documents its default.
        scheme: One of the model's ``schemes``; by default the first.
        controls: One or more control variates: ``Underlying()``, ``Twin()``, a ``Control``, or a
            product with a closed form.
        tol: In place of ``paths``, run until the standard error is at most this.
        rtol: The same, as a fraction of the value. Given both, meeting either is enough.
        max_paths: With a tolerance, the budget in paths; 2^28 by default. If it ends first, or you
            interrupt, the estimate so far comes back with a warning.
        max_seconds: With a tolerance, the budget in time.
        progress: Whether to show a progress bar. By default, on long runs that someone is watching.
        chunk_size: How many paths a device holds at once. It affects speed and memory, and the
            result only by rounding.
    """
    goal = Goal.of(paths, tol, rtol, max_paths, max_seconds, progress)
    settings = Settings(key, paths, sampler, controls, chunk_size, goal)
    return _mean(Discounted.given(model, product, max_step, scheme), settings)


def expectation(
    f: Callable[[Array], Any],
    dim: int,
    *,
    key: Any,
    paths: int | None = None,
    sampler: Sampler | Recipe | None = None,
    controls: Any = None,
    tol: float | None = None,
    rtol: float | None = None,
    max_paths: int | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
    chunk_size: int | None = None,
) -> Estimate:
    """``E[f(Z)]`` for ``dim`` independent standard normals.

    ``f`` is a JAX function from shape ``(dim,)`` to a number or an array. The keywords are those
    of ``price``.
    """
    goal = Goal.of(paths, tol, rtol, max_paths, max_seconds, progress)
    return _mean(as_integrand(f, dim), Settings(key, paths, sampler, controls, chunk_size, goal))
