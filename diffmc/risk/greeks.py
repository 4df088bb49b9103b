"""First derivatives of a price, each with its standard error."""

from typing import Any

import jax
import numpy as np

from diffmc.core.inputs import as_choice, check_type
from diffmc.core.model import Model
from diffmc.engine.book import Priceable
from diffmc.engine.estimate import Settings, announce, estimates
from diffmc.engine.grow import Goal
from diffmc.engine.integrand import Discounted
from diffmc.engine.jobs import METHODS, Pathwise
from diffmc.engine.pathwise import differentiated
from diffmc.engine.smoothness import watched
from diffmc.risk.result import Greeks
from diffmc.sampling.problem import Recipe
from diffmc.sampling.sampler import Sampler


def greeks(
    model: Model,
    product: Priceable,
    *,
    key: Any,
    method: str = "adjoint",
    terms: bool = False,
    paths: int | None = None,
    sampler: Sampler | Recipe | None = None,
    max_step: float | None = None,
    scheme: str | None = None,
    controls: Any = None,
    tol: float | None = None,
    rtol: float | None = None,
    max_paths: int | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
    chunk_size: int | None = None,
) -> Greeks:
    """The price and its derivative in every number of the model, with standard errors.

    Args:
        method: ``"adjoint"`` costs one pass for each product in a list, and ``"forward"`` one for
            each parameter. They agree to rounding.
        terms: Also differentiate in the product's numbers, such as strikes and weights.
        tol: Holds for the price and for every derivative.
        rtol: For a derivative, it is relative to the largest in the same field.

    The other arguments are those of ``price``.
    """
    integrand = Discounted(model, product, max_step, scheme)
    check_type("terms", terms, bool, "True or False")
    job = Pathwise(as_choice("method", method, tuple(METHODS)), terms)
    goal = Goal.of(paths, tol, rtol, max_paths, max_seconds, progress)
    subject = differentiated(integrand, terms)
    sizes = [np.size(leaf) for leaf in jax.tree.leaves(subject)]
    fields = np.repeat(np.arange(len(sizes)), sizes)
    settings = Settings(key, paths, sampler, controls, chunk_size, goal)
    found = estimates(job, watched(integrand, taken=1), settings, fields)
    result = Greeks.shaped_like(subject, found["value"], found["risk"])
    announce(integrand, result._summary())
    return result
