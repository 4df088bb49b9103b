"""Objects that are stored by the arguments that made them, since their layout is private.

These functions follow that layout as it changes. The names that they read and take never change.
"""

import inspect
from typing import Any

import numpy as np

from diffmc.calibration.objective import Objective
from diffmc.calibration.result import Calibration
from diffmc.calibration.unknowns import Unknowns
from diffmc.core.checked import Checked
from diffmc.core.curve import Curve
from diffmc.core.dated import Dated, unwrapped
from diffmc.engine.plan.contract import Discounted
from diffmc.engine.run.run import Run
from diffmc.models.surfaces import ImpliedSurface
from diffmc.sampling.ghs import GHS
from diffmc.sampling.lsis import LSIS
from diffmc.storage.kind import Unknown, Values

FINDINGS = (
    "model params labels values stderr fitted residuals residual_stderr status iterations "
    "unidentified at_bounds warnings"
)


def _recipe_values(recipe: GHS | LSIS) -> Values:
    (knots, basis), (stratify, strata) = recipe._knots.arguments(recipe._span), recipe._stratify
    values = {"knots": knots, "basis": basis, "stratify": stratify, "strata": strata}
    return values | {"start": recipe.start}


def ghs_values(recipe: GHS) -> Values:
    return _recipe_values(recipe) | {"surrogate": recipe.surrogate, "tries": recipe.tries}


def lsis_values(recipe: LSIS) -> Values:
    return _recipe_values(recipe) | {
        "family": recipe.family if recipe._density is None else recipe._density,
        "pilot": recipe.pilot,
        "components": max(recipe.components, 2),  # only a mixture heeds it
        "objective": recipe.objective,
        "search": recipe.search,
    }


def surface(expiries: Any, strikes: Any, vols: Any) -> ImpliedSurface:
    """A surface lists an expiry and a strike for each quote, even if its vols are a matrix."""
    if np.ndim(vols) == 2:
        expiries, strikes = expiries[:: vols.shape[1]], strikes[: vols.shape[1]]
    return ImpliedSurface(expiries, strikes, vols)


def integrand_values(contract: Discounted) -> Values:
    product = contract.items if isinstance(contract.product, tuple) else contract.items[0]
    steps = {"max_step": contract.stepping.max_step, "scheme": contract.stepping.scheme}
    return {"model": contract.model, "product": product} | steps


def _paths(run: Run) -> int:
    """A count that gives the run's layout. Its own total may be rounded up to another layout."""
    layout = run.layout
    fewest = layout.paths - layout.size + 1
    return layout.paths if run.sampler.layout(layout.paths) == layout else fewest


def calibration_values(fit: Calibration) -> Values:
    objective, run = fit._objective, fit._objective.run
    unknowns, contract = objective.unknowns, integrand_values(objective.contract)
    return {
        # A function that makes the model is given here, so that `save` refuses it by name.
        "start": unknowns.tree if unknowns.build is None else unknowns.build,
        "products": contract["product"],
        "prices": objective.quotes,
        "weights": objective.weights,
        "quoted_as": objective.convention,
        "bounds": fit._bounds,
        "penalty": objective.penalty,
        "max_step": contract["max_step"],
        "scheme": contract["scheme"],
        "key": run and run.key,
        "paths": run and _paths(run),
        "sampler": run and run.sampler,
        **{name: getattr(fit, name) for name in FINDINGS.split()},
    }


def calibration(**given: Any) -> Calibration:
    """From the problem as ``calibrate`` solved it, and what it found.

    The ``products`` are those that it priced, so a quoted vol's is out of the money. ``bounds`` is
    the low and the high ends of the numbers in ``labels``, and ``penalty`` their weights and their
    centres. The ``sampler`` is fitted, and is None for a formula.
    """
    start, sampler = given["start"], given["sampler"]
    contract = Discounted.given(start, given["products"], given["max_step"], given["scheme"])
    objective = Objective(
        Unknowns.of(start, None, given["labels"]),
        contract,
        None if sampler is None else Run(contract, given["key"], given["paths"], sampler),
        given["prices"],
        given["weights"],
        given["penalty"],
        given["quoted_as"],
    )
    found = {name: given[name] for name in FINDINGS.split()}
    return Calibration(**found, _objective=objective, _bounds=given["bounds"])


def _makers() -> dict[str, Any]:
    from diffmc.storage.kinds import KINDS  # which imports this module

    curves = Curve.from_zero_rates, Curve.from_discounts, Curve.from_swaps
    classes = {name: kind.cls for name, kind in KINDS.items() if issubclass(kind.cls, Checked)}
    return classes | {make.__qualname__: make for make in curves}


def dated_values(waiting: Dated) -> Values:
    """A class that has no name here is left for ``save`` to refuse."""
    make = next((name for name, x in _makers().items() if x is waiting._make), waiting._make)
    return {"make": make, "arguments": waiting._arguments, "dates": waiting._dates}


def dated(make: str, arguments: Values, dates: tuple[str, ...]) -> Dated:
    if (maker := _makers().get(make)) is None:
        raise Unknown(f"a {make!r} with calendar dates")
    if extra := arguments.keys() - inspect.signature(unwrapped(maker)).parameters.keys():
        raise Unknown(f"a {make!r} with the argument {min(extra)!r}")
    return Dated(maker, arguments, dates)
