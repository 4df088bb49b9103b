"""Judging where a fit has ended: on fresh paths, for convergence, and for what it pins down."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from diffmc.calibration.objective import Objective
from diffmc.calibration.residuals import Evaluation
from diffmc.calibration.result import Calibration, Local
from diffmc.calibration.solvers import FLAT, Bounds, Progress, loss_of, negligible_loss
from diffmc.core.doubts import Doubt
from diffmc.core.model import Model
from diffmc.engine.estimate import Settings, estimates
from diffmc.engine.run.jobs import Job
from diffmc.sampling.random import Stream, stream_key

_BIASES = Doubt.STEP_BIAS | Doubt.MISSED_MEAN | Doubt.POOR_EXERCISE | Doubt.EX_DIVIDEND


def _status(progress: Progress, found: Evaluation, scales: np.ndarray, weights: np.ndarray) -> str:
    """It has converged if one more step would gain little beside the loss or the noise.

    The step is damped by the loss, which is about the least curvature that the residuals add.
    """
    loss = loss_of(found)
    left, values, _ = np.linalg.svd(found.jacobian * scales, full_matrices=False)
    seen = values**2 / (values**2 + loss + (FLAT * values[0]) ** 2 + 1e-300)
    gain = (seen * (found.residuals @ left) ** 2).sum()
    if progress.interrupted:
        return "interrupted"
    if progress.unexplored:
        return "max_iterations"
    if gain <= (0.02 if found.noise.any() else 0.005) * loss + negligible_loss(found, weights):
        return "converged"
    return "max_iterations" if progress.exhausted else "stalled"


def _doubts_of_prices(objective: Objective, model: Model) -> list[str]:
    """A fit absorbs whatever biases its prices, so the residuals cannot show it."""
    contract, run = dataclasses.replace(objective.contract, model=model), objective.run
    chosen_steps = contract.stepping.max_step is not None or contract.stepping.scheme == "exact"
    if run is None or (chosen_steps and not contract.policies):
        return []
    settings = Settings(run.key, run.layout.paths, run.sampler, None, None, None)
    prices = estimates(Job(), contract, settings)["value"]
    flags = np.asarray(prices.flags) & _BIASES.value * (np.asarray(objective.weights) > 0)
    return [f"at the fit, {text}" for text in dataclasses.replace(prices, flags=flags).warnings]


def judged(objective: Objective, progress: Progress, bounds: Bounds) -> Calibration:
    unknowns, weights = objective.unknowns, np.asarray(objective.weights)
    quotes, (x, found) = np.asarray(objective.quotes), progress.evaluated(objective)
    fresh = found
    if objective.run is not None:
        fresh = objective.with_key(stream_key(objective.run.key, Stream.FRESH.value)).at(x)
    local, count = Local.at(x, unknowns.sizes(x), found, bounds), len(weights)
    stderr = np.linalg.norm(
        local.inverse[:, :count] @ (np.sqrt(weights)[:, None] * found.noise), axis=1
    )
    status = _status(progress, found, unknowns.sizes(x) * local.moving, weights)
    names = np.array(unknowns.labels)
    unidentified = tuple(names[(local.unseen > 1e-3) | (stderr > unknowns.sizes(x) / 2)].tolist())
    doubts = []
    if status != "converged":
        remedy = (
            "raise max_iterations"
            if status == "max_iterations"
            else "try another start or more paths"
        )
        doubts.append(
            f"the calibration did not converge ({status} after {progress.iterations} iterations); "
            f"{remedy}"
        )
    if unidentified:
        shown = ", ".join(unidentified[:8])
        if len(unidentified) > 8:
            shown += f" and {len(unidentified) - 8} more"
        doubts.append(
            f"the quotes do not identify {shown}: other values fit as well. Fix them, add quotes, "
            "or use regularise"
        )
    if len(dead := np.flatnonzero((weights > 0) & (found.values == 0) & (quotes != 0))):
        doubts.append(
            f"the model gives nothing for {len(dead)} quote(s), the first in row {dead[0]}, so the "
            "fit could not use them; start nearer, or simulate more paths"
        )
    parameters = unknowns.parameters(jnp.asarray(x))
    model = unknowns.built(parameters)
    if not progress.interrupted:
        doubts += _doubts_of_prices(objective, model)
    return Calibration(
        model=model,
        params=parameters,
        labels=unknowns.labels,
        values=x,
        stderr=stderr,
        fitted=fresh.values,
        residuals=fresh.values - quotes,
        residual_stderr=np.linalg.norm(fresh.noise, axis=1),
        status=status,
        iterations=progress.iterations,
        unidentified=unidentified,
        at_bounds=tuple(names[~local.moving].tolist()),
        warnings=tuple(doubts),
        _objective=objective,
        _bounds=bounds,
    )
