"""First derivatives of a price, each with its standard error."""

from typing import Any

from diffmc.core.inputs import as_choice, check_type
from diffmc.core.model import Model
from diffmc.engine.estimate import Settings, estimates
from diffmc.engine.judge.announce import announce, armed, has_doubts
from diffmc.engine.plan.book import Priceable
from diffmc.engine.plan.contract import Discounted
from diffmc.engine.run.grow import Goal
from diffmc.engine.run.jobs import Gradient, Job
from diffmc.engine.run.pathwise import differentiated
from diffmc.risk.bumps import Differences, as_steps
from diffmc.risk.fields import field_numbers
from diffmc.risk.result import Greeks
from diffmc.sampling.problem import Recipe
from diffmc.sampling.sampler import Sampler
from diffmc.sampling.separately import Separately

METHODS = ("adjoint", "forward", "likelihood_ratio", "bump")


def greeks(
    model: Model,
    product: Priceable,
    *,
    key: Any,
    method: str = "adjoint",
    terms: bool = False,
    bump: Any = None,
    central: bool = True,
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
) -> Greeks:
    """The price and its derivative in every number of the model, with standard errors.

    Args:
        method: ``"adjoint"`` costs one pass for each product in a list, and ``"forward"`` one for
            each parameter. They agree to rounding, so the adjoint goes forwards where that is less
            work. ``"likelihood_ratio"`` differentiates the paths' density in place of the payoff,
            and ``"bump"`` takes differences on the same normals.
        bump: The size of the bumps: one number, or a dict from field names to numbers. By default
            it suits the precision, and whether the payoff jumps.
        central: Whether to bump both ways. At a parameter's bound, bumps go inwards.
        terms: Also differentiate in the product's numbers, such as strikes and weights.
        tol: Holds for the price and for every derivative.
        rtol: For a derivative, it is relative to the largest in the same field.

    The other arguments are those of ``price``.
    """
    integrand = Discounted.given(model, product, max_step, scheme)
    check_type("terms", terms, bool, "True or False")
    check_type("central", central, bool, "True or False")
    subject = differentiated(integrand, terms)
    if as_choice("method", method, METHODS) == "bump":
        job: Job = Differences(as_steps(bump, subject), central, terms)
    elif bump is not None or not central:
        raise ValueError(f"bump and central are for method='bump'; got method = {method!r}")
    else:
        job = Gradient(method, terms)
    goal = Goal.of(paths, tol, rtol, max_paths, max_seconds, progress)
    settings = Settings(key, paths, sampler, controls, chunk_size, goal)
    found = estimates(job, integrand, settings, None if goal is None else field_numbers(subject))
    result = Greeks._shaped_like(subject, armed(found["value"]), armed(found["risk"]))
    if any(map(has_doubts, found.values())):
        announce(integrand, result._summary())
    return result
