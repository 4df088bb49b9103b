"""Second derivatives of a price, by a forward pass over the adjoint for each direction.

With ``c(θ)`` a kernel's inputs and ``g`` a path's gradient in them, the entry for directions ``u``
and ``v`` is ``∂c/∂u · ∂g/∂v + ∂²c/∂u∂v · g``. Only ``g`` depends on the path.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.arrays import with_paths
from diffmc.core.checked import checked_array
from diffmc.core.doubts import Doubt, flag
from diffmc.core.estimate import Estimate, rearranged
from diffmc.core.functions import with_closures_hidden
from diffmc.core.inputs import Numbers, as_choice
from diffmc.core.labels import Axis, assets_of, wherever_labelled
from diffmc.core.model import Model
from diffmc.engine.estimate import Settings, estimates
from diffmc.engine.judge.announce import announced
from diffmc.engine.kernel import Integrand
from diffmc.engine.plan.book import Priceable
from diffmc.engine.plan.contract import Discounted
from diffmc.engine.run.grow import Goal
from diffmc.engine.run.jobs import Differentiating, Job, Measurement, value_sample
from diffmc.engine.run.pathwise import Parametrised, contracted, differentiated
from diffmc.engine.run.run import Run
from diffmc.risk.bumps import SecondDifferences, as_steps
from diffmc.risk.fields import chosen, parameter_labels
from diffmc.risk.greeks import METHODS
from diffmc.risk.refit import Refitted, moves_with_parameters
from diffmc.sampling.problem import Recipe
from diffmc.sampling.sampler import Sampler
from diffmc.sampling.separately import Separately

_MAX_ENTRIES = 2**16


class Curvature(Differentiating):
    along: Array | None
    places: tuple[int, ...] = eqx.field(static=True)

    derivative_order = 2

    def measurement(self, integrand: Integrand, run: Run) -> Measurement:
        inputs = Parametrised(integrand, self.terms, self.estimator(run))
        parameters = inputs.parameters
        kernel = inputs.kernel(inputs(parameters)[1])
        rows = jnp.eye(len(parameters))[np.array(self.places)]
        columns = rows if self.along is None else self.along[None] @ rows

        def slope(parameters: Array, u: Array) -> Any:
            return jax.jvp(lambda x: inputs(x)[0], (parameters,), (u,))[1]

        def bend(u: Array, v: Array) -> Any:
            return jax.jvp(lambda x: slope(x, u), (parameters,), (v,))[1]

        slopes = jax.vmap(functools.partial(slope, parameters))(rows)[0]
        moves = slopes
        if self.along is not None:
            moves = jax.tree.map(lambda x: jnp.tensordot(columns @ rows.T, x, 1), slopes)
        bends, known = jax.vmap(jax.vmap(bend, (0, None)), (None, 0))(rows, columns)
        plain, fixed = value_sample(kernel), with_paths(kernel.inputs[inputs.moving :])

        def sample(z: Array) -> dict[str, Array]:
            def entries(task: tuple[Array, Array]) -> Array:
                output, column = task
                move, bent = jax.tree.map(lambda x: x[column], (moves, bends))
                gradient = jax.grad(lambda x: kernel.values(x + fixed, z)[output].sum())
                copies = with_paths((kernel.inputs[: inputs.moving], move), z.shape[-1])
                first, second = jax.jvp(gradient, copies[:1], copies[1:])
                return contracted(slopes, second) + contracted(bent, first)

            tasks = np.divmod(np.arange(kernel.outputs * len(columns)), len(columns))
            found = lax.map(entries, tasks).reshape(kernel.outputs, -1, z.shape[-1])
            return plain(z) | {"risk": found}

        known = known.reshape(-1, kernel.outputs).T
        names = parameter_labels(with_closures_hidden(differentiated(integrand, self.terms)))
        rough = np.isin(names, differentiated(integrand, False)[0].rough_fields)
        pairs = jnp.outer(abs(columns) @ rough, rows @ rough).ravel() > 0
        flags = kernel.facts.risk_flags | flag(Doubt.UNSTABLE, kernel.facts.rough & pairs)
        return Measurement(kernel, sample, known.shape[1], known, flags)


def hessian(
    model: Model,
    product: Priceable,
    *,
    wrt: str | Sequence[str],
    key: Any,
    method: str = "adjoint",
    along: Numbers | None = None,
    bump: Any = None,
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
    """The matrix of second derivatives, with standard errors and ``labels``.

    Args:
        wrt: Fields, in the order wanted, such as ``["spot", "vol"]``. An array gives a row for each
            of its numbers. ``"forwards[3]"`` and ``"terms.strike"`` are fields too.
        method: As for ``greeks``; ``"forward"`` is the same as ``"adjoint"`` here.
        along: A vector over those numbers. The result is then the matrix times it, at the cost of
            one row, which suits a large model.
        rtol: Relative to the largest entry.

    The other arguments are those of ``greeks``. With early exercise, or a regression for a future
    value, it takes differences of adjoint Greeks, and fits again on either side.
    """
    integrand = Discounted.given(model, product, max_step, scheme)
    names = parameter_labels(differentiated(integrand, terms=True))
    places = chosen("wrt", wrt, names)
    labels = tuple(names[i] for i in places)
    terms = bool(places.max() >= len(parameter_labels((model,))))
    for lead in Axis("wrt", tuple(labels)), assets_of("the model's assets", model):
        along = wherever_labelled(lead, "along", along)
    direction = None if along is None else checked_array("along", along)
    if direction is not None and direction.shape != places.shape:
        raise ValueError(
            f"along must have an entry for each of the {len(places)} numbers in wrt; "
            f"got shape {direction.shape}"
        )
    axes = (labels,) * (2 if along is None else 1)
    if len(labels) ** len(axes) > _MAX_ENTRIES:
        raise ValueError(
            f"wrt must hold at most 256 numbers, unless along is given; got {len(labels)}"
        )
    # A policy is a rule on the state, so it stays the best one when only today's state moves.
    state = all(label.partition("[")[0] in ("spot", "forward", "x0") for label in labels)
    kept = state and method in ("bump", "likelihood_ratio")
    refits = moves_with_parameters(integrand) and not kept
    job: Job = Curvature(
        as_choice("method", method, METHODS), terms, direction, tuple(places.tolist())
    )
    if method == "bump":
        steps = as_steps(bump, differentiated(integrand, terms))
        job = SecondDifferences(steps, direction, tuple(places.tolist()), terms)
    elif bump is not None and not refits:
        raise ValueError(f"bump is for method='bump'; got method = {method!r}")
    goal = Goal.of(paths, tol, rtol, max_paths, max_seconds, progress)
    settings = Settings(key, paths, sampler, controls, chunk_size, goal)
    fields = np.zeros(len(labels) ** len(axes), int)
    if refits:
        steps = as_steps(bump, differentiated(integrand, terms))
        flat = Refitted(integrand, terms, places, direction).estimate(steps, settings, fields)
    else:
        flat = estimates(job, integrand, settings, fields)["risk"]
    shaped = rearranged(flat, lambda x: x.reshape(*x.shape[:-1], *map(len, axes)))
    return announced(integrand, dataclasses.replace(shaped, labels=axes))
