"""Leaving the flat valleys in which a descent stops.

Where some unknown has next to no effect, as the jumps' size has when they are rare, the slope says
nothing about what lies further on. So the unknowns that span the flat directions are moved by large
factors, and the descent starts again from the points that promise a better fit.
"""

from collections.abc import Iterator

import numpy as np

from diffmc.calibration.objective import Objective
from diffmc.calibration.residuals import Evaluation
from diffmc.calibration.result import Local
from diffmc.calibration.solvers import (
    FLAT,
    Bounds,
    Progress,
    levenberg_marquardt,
    loss_of,
    negligible_loss,
)

_SLIGHT = 0.01  # a direction is flat if a large move along it shifts the residuals by this share
_BETTER = 0.9  # the share of the loss that a new fit must get below
_FACTORS = np.array([4, 1 / 4, 16, 1 / 16, -4, 64, 1 / 256, -16])
_MIXED_PROBES, _DESCENTS = 8, 3


def _directions(found: Evaluation, scales: np.ndarray) -> tuple[np.ndarray, ...]:
    """The singular directions, whether each is flat, and the loss that each could remove."""
    left, values, right = np.linalg.svd(found.jacobian * scales, full_matrices=False)
    flat = values <= max(_SLIGHT * np.sqrt(loss_of(found)), FLAT * values[0])
    return right, flat, (found.residuals @ left) ** 2 * (values > 0)


def _loose(x: np.ndarray, sizes: np.ndarray, found: Evaluation, bounds: Bounds) -> np.ndarray:
    """The unknowns that lie along a valley, and with them those that a bound holds."""
    moving = Local.at(x, sizes, found, bounds).moving
    right, flat, _ = _directions(found, sizes)
    loose = (right[~flat] ** 2).sum(0) < 0.99
    if moving.any():
        # At a minimum no direction can remove much of the loss, however long the step.
        part = found._replace(jacobian=found.jacobian[:, moving])
        right, _, gains = _directions(part, sizes[moving])
        loose[moving] |= (right[gains > (1 - _BETTER) * loss_of(found)] ** 2).sum(0) > 0.01
    return loose | (~moving & loose.any())


def _probes(
    x: np.ndarray, sizes: np.ndarray, loose: np.ndarray, bounds: Bounds
) -> Iterator[np.ndarray]:
    """Points with the loose unknowns all scaled alike, and then each by a factor of its own."""
    (low, high), random = bounds, np.random.default_rng(0)
    mixed = random.choice(_FACTORS, (_MIXED_PROBES * (loose.sum() > 1), len(x)))
    for factor in [*_FACTORS, *mixed]:
        moved = factor * np.copysign(sizes, x)
        moved = np.where((low < moved) & (moved < high), moved, -moved)
        with np.errstate(invalid="ignore"):
            inside = low + (high - low) * random.uniform(0.1, 0.9, len(x))
        moved = np.where((low < moved) & (moved < high), moved, inside)
        yield np.where(loose & np.isfinite(moved), moved, x)


def _promise(found: Evaluation, sizes: np.ndarray) -> float:
    """The loss after a Gauss-Newton step in the directions that are not flat."""
    if not (np.isfinite(found.jacobian).all() and np.isfinite(loss_of(found))):
        return np.inf
    _, flat, gains = _directions(found, sizes)
    return loss_of(found) - gains[~flat].sum()


def _left_valley(
    objective: Objective, bounds: Bounds, max_iterations: int, progress: Progress
) -> bool:
    """Whether the best point lay in a valley, and a better one has taken its place."""
    (x, found), sizes = progress.evaluated(objective), objective.unknowns.sizes
    goal = _BETTER * loss_of(found) - negligible_loss(found, np.asarray(objective.weights))
    if not goal > 0 or not (loose := _loose(x, sizes(x), found, bounds)).any():
        return False
    kept, evaluate, starts = progress.best, objective.evaluator(), []
    for probe in _probes(x, sizes(x), loose, bounds):
        if progress.iterations >= max_iterations:
            progress.unexplored = True
            return False
        progress.count()
        there = evaluate(probe)
        if (promise := _promise(there, sizes(probe))) < goal:
            # A promise is the less sure, the further the residuals have to fall.
            starts.append((promise + _SLIGHT * loss_of(there), probe, there))
    for _, probe, there in sorted(starts, key=lambda start: start[0])[:_DESCENTS]:
        if progress.iterations >= max_iterations:
            break
        progress.restart(probe)
        try:
            levenberg_marquardt(objective, there, bounds, max_iterations, progress)
        finally:
            if not progress.best.loss < goal:
                progress.best = kept
        if progress.best is not kept:
            return True
    progress.unexplored = bool(starts) and progress.iterations >= max_iterations
    return False


def leave_valleys(
    objective: Objective, bounds: Bounds, max_iterations: int, progress: Progress
) -> None:
    """Replace the best point while it lies in a valley that leads to a much better one."""
    while _left_valley(objective, bounds, max_iterations, progress):
        pass
