"""Judging where a fit has ended: on fresh paths, for convergence, and for what it pins down."""

import jax.numpy as jnp
import numpy as np

from diffmc.calibration.objective import Evaluation, Objective
from diffmc.calibration.result import Calibration, Local
from diffmc.calibration.solvers import FLAT, Bounds, Progress
from diffmc.sampling.random import Stream, stream_key


def _status(progress: Progress, found: Evaluation, scales: np.ndarray, weights: np.ndarray) -> str:
    """It has converged if one more step would gain little beside the loss or the noise.

    The step is damped by the loss, which is about the least curvature that the residuals add.
    """
    loss = (found.residuals**2).sum()
    left, values, _ = np.linalg.svd(found.jacobian * scales, full_matrices=False)
    seen = values**2 / (values**2 + loss + (FLAT * values[0]) ** 2 + 1e-300)
    gain = (seen * (found.residuals @ left) ** 2).sum()
    noise = (weights[:, None] * found.noise**2).sum()
    rounding = (1e3 * float(jnp.finfo(float).eps) + 1e-5) ** 2 * (weights * found.values**2).sum()
    if progress.interrupted:
        return "interrupted"
    if gain <= (0.02 if noise else 0.005) * loss + 4 * noise + rounding:
        return "converged"
    return "max_iterations" if progress.exhausted else "stalled"


def judged(objective: Objective, progress: Progress, bounds: Bounds) -> Calibration:
    x, unknowns, weights = progress.best[1], objective.unknowns, np.asarray(objective.weights)
    found = fresh = objective.at(x)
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
        shown = ", ".join(unidentified[:8]) + f" and {len(unidentified) - 8} more" * (
            len(unidentified) > 8
        )
        doubts.append(
            f"the quotes do not identify {shown}: other values fit as well. Fix them, add quotes, "
            "or use regularise"
        )
    if len(dead := np.flatnonzero((weights > 0) & (found.values == 0) & (objective.quotes != 0))):
        doubts.append(
            f"the model gives nothing for {len(dead)} quote(s), the first in row {dead[0]}, so the "
            "fit could not use them; start nearer, or simulate more paths"
        )
    parameters = unknowns.parameters(jnp.asarray(x))
    return Calibration(
        model=unknowns.built(parameters),
        params=parameters,
        labels=unknowns.labels,
        values=x,
        stderr=stderr,
        fitted=fresh.values,
        residuals=fresh.values - np.asarray(objective.quotes),
        residual_stderr=np.linalg.norm(fresh.noise, axis=1),
        status=status,
        iterations=progress.iterations,
        unidentified=unidentified,
        at_bounds=tuple(names[~local.moving].tolist()),
        warnings=tuple(doubts),
        _objective=objective,
        _bounds=bounds,
    )
