"""Making a model discrete, and a kernel of the result."""

import math
from collections.abc import Sequence
from typing import Any, cast

import jax.numpy as jnp
from jax import Array

from diffmc.core.arrays import with_paths
from diffmc.core.checked import broken_rules
from diffmc.core.doubts import EXPLANATIONS, Doubt, flag
from diffmc.core.grid import TimeGrid
from diffmc.core.inputs import as_choice, as_duration, check_type
from diffmc.core.jaxprs import reads_first
from diffmc.core.limits import MAX_DIM
from diffmc.core.methods import note
from diffmc.core.model import Model, Normals, Plannable, Simulation
from diffmc.core.modules import edited
from diffmc.core.observables import LogSpot, Observable, Spot, asset_of
from diffmc.core.stepping import Stepping
from diffmc.engine.kernel import Facts, Kernel
from diffmc.sampling.sampler import Space


class ReadsOwnFields(TypeError):
    """A user's model takes a parameter from elsewhere than its coefficients."""


def as_stepping(model: Model, max_step: float | None, scheme: str | None) -> Stepping:
    check_type("model", model, Model, "a model, such as BlackScholes")
    name = f"{type(model).__name__}'s scheme"
    return Stepping(
        model.schemes[0] if scheme is None else as_choice(name, scheme, model.schemes),
        None if max_step is None else as_duration("max_step", max_step),
    )


def _discretised(model: Model, requests: Sequence[Observable], stepping: Stepping) -> Simulation:
    """A user's model need not know of ``asset``: it shows all its spots, and one is picked."""
    picked = [asset_of(request) for request in requests]
    if isinstance(model, Plannable) or all(asset is None for asset in picked):
        return model.discretise(requests, stepping)
    for request, asset in zip(requests, picked, strict=True):
        if asset is not None and model.assets and not isinstance(request, Spot | LogSpot):
            raise TypeError(
                f"{type(model).__name__} cannot show {request._description} for asset = {asset}"
            )
    whole = [r if asset_of(r) is None else edited(r, asset=None) for r in requests]
    simulation = model.discretise(whole, stepping)
    if model.assets is None:
        return simulation

    def run(coefficients: Any, z: Normals) -> Sequence[Any]:
        shown = zip(simulation.run(coefficients, z), picked, strict=True)
        return [x if asset is None else x[..., asset, :] for x, asset in shown]

    return simulation._replace(run=run, interpolated=None)


def _simulated(model: Model, requests: Sequence[Observable], stepping: Stepping) -> Any:
    """All that the engine learns of a model."""
    simulation = _discretised(model, requests, stepping)
    z = jnp.zeros((simulation.grid.steps, simulation.factors, 2))
    paths = list(simulation.run(with_paths(simulation.coefficients), z))
    facts = [x for x in simulation._replace(grid=simulation.grid.clock) if not callable(x)]  # type: ignore[arg-type]
    return paths, facts, broken_rules(model)


def discretise(
    model: Model, requests: Sequence[Observable], stepping: Stepping, grid: TimeGrid | None = None
) -> Simulation:
    """On the grid of a plan, if there is one."""
    name = type(model).__name__
    if grid is None:
        simulation = _discretised(model, requests, stepping)
        note(_simulated, model, requests, stepping)
    else:
        simulation = cast(Plannable, model)._simulation(requests, stepping, grid)
    if stepping.stride > 1:
        simulation = _on_finer_normals(simulation, stepping.stride)
    steps, factors = simulation.grid.steps, simulation.factors
    if steps * factors > MAX_DIM:
        raise ValueError(
            f"{steps:,} steps of {factors:,} factors need {steps * factors:,} normals a path; "
            f"the limit is {MAX_DIM:,}"
        )
    if stepping.derivatives == "score" and simulation.density is False:
        raise ValueError(f"{name} with {stepping.scheme!r}: {EXPLANATIONS[Doubt.NO_DENSITY]}")
    if stepping.ageing and not simulation.aged:
        raise TypeError(f"theta needs a model that heeds Stepping.ageing; {name} does not")
    return simulation


def check_coefficients(model: Model, requests: Sequence[Observable], stepping: Stepping) -> None:
    """Greeks move the coefficients alone, and would miss a parameter that comes another way."""
    if not model._reads_dates:
        return

    def run(model: Model, coefficients: Any, z: Array) -> Any:
        return _discretised(model, requests, stepping).run(coefficients, z)

    own = _discretised(model, requests, stepping)
    z = jnp.zeros((own.grid.steps, own.factors, 2))
    if reads_first(run, model, with_paths(own.coefficients), z):
        raise ReadsOwnFields(
            f"for Greeks, {type(model).__name__}'s run must take every parameter from its "
            "coefficients; it reads one from self or from discretise's variables"
        )


def observing_kernel(model: Model, requests: Sequence[Observable], stepping: Stepping) -> Kernel:
    return simulation_kernel(discretise(model, requests, stepping), broken_rules(model), stepping)


def _on_finer_normals(coarse: Simulation, stride: int) -> Simulation:
    """The same steps, each driven by the sum of ``stride`` Brownian increments."""

    def run(coefficients: Any, z: Normals) -> Sequence[Any]:
        fine = z.reshape(coarse.grid.steps, stride, *z.shape[1:])
        own = sum((fine[:, i] for i in range(1, stride)), fine[:, 0]) / math.sqrt(stride)
        if coarse.interpolated is None:
            return coarse.run(coefficients, own)
        return coarse.interpolated(coefficients, own, fine)

    return coarse._replace(grid=coarse.grid._cut(stride), run=run)


def simulation_kernel(simulation: Simulation, flags: Array, stepping: Stepping) -> Kernel:
    """It observes, and has yet to be given something to pay. ``flags`` are the model's."""
    space = Space(simulation.grid.times[1:], simulation.factors)

    def observe(coefficients: Any, z: Array) -> Any:
        steps = z.reshape(len(space.times), space.factors, z.shape[-1])
        return list(simulation.run(coefficients, steps))

    if stepping.derivatives == "score":
        flags |= flag(Doubt.NO_DENSITY, ~jnp.asarray(simulation.density) & (space.dim > 0))
    return Kernel(
        space,
        (),
        (simulation.coefficients, None),
        observe,
        lambda terms, observed, paths: jnp.zeros((1, paths)),
        simulation.state,
        certain=~jnp.asarray(simulation.random) | (space.dim == 0),
        flags=flags,
        facts=Facts(
            flag(Doubt.ON_A_BOUND, simulation.on_a_bound)
            | flag(Doubt.UNSTABLE, simulation.unstable),
            jnp.asarray(simulation.rough),
            jnp.asarray(simulation.wide_bumps),
            elapsed=simulation.grid.elapsed,
            commutative=simulation.commutative,
        ),
    )
