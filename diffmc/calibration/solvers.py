"""Minimising the residuals within bounds, from the host.

The default is Levenberg-Marquardt in its trust-region form, with reflective bounds (Branch, Coleman
and Li, 1999), from SciPy. It needs no compilation of its own, which would cost more than a whole
fit by formula, and it steps back from a point where the model is invalid.
"""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.calibration.objective import Objective
from diffmc.calibration.residuals import Evaluation
from diffmc.engine.programs.compiled import compiled

Bounds = tuple[np.ndarray, np.ndarray]

FLAT = 1e-6  # a direction whose singular value is below this share of the largest is not seen
_PULL = 1e-4
_RESCALE = 30.0  # a change in an unknown's size that calls for new scales
_STEPS_OF_PATIENCE, _OPTAX_PATIENCE = 12, 50


class Point(NamedTuple):
    loss: float
    x: np.ndarray
    found: Evaluation | None


class Progress:
    """The best point so far, which survives an interrupt."""

    def __init__(self, x: np.ndarray, bar: Any) -> None:
        self.iterations, self.exhausted, self.interrupted, self._bar = 0, False, False, bar
        self.unexplored = False  # whether the iterations ran out in a flat valley
        self.restart(x)

    def restart(self, x: np.ndarray) -> None:
        self.best = Point(np.inf, x, None)
        self._losses: list[float] = []

    def is_crawling(self, steps: int, share: float) -> bool:
        """Whether so many steps together have gained less than that share of the loss."""
        losses = self._losses
        return len(losses) > steps and losses[-1] > (1 - share) * losses[-1 - steps]

    def record(self, x: np.ndarray, loss: float, found: Evaluation | None = None) -> None:
        if loss < self.best.loss:
            self.best = Point(loss, np.array(x), found)
        self._losses.append(self.best.loss)
        self._bar.set_postfix_str(f"sum of squares {self.best.loss:.4g}", refresh=False)
        self.count()

    def count(self) -> None:
        self.iterations += 1
        self._bar.update()

    def evaluated(self, objective: Objective) -> tuple[np.ndarray, Evaluation]:
        """The best point, and the residuals there."""
        found = self.best.found or objective.at(self.best.x)
        self.best = self.best._replace(found=found)
        return self.best.x, found


def loss_of(found: Evaluation) -> float:
    return float(found.residuals @ found.residuals)


def noise_loss(found: Evaluation, weights: np.ndarray) -> float:
    """As much as sampling noise may account for: that of misses of two standard errors."""
    return 4 * (weights[:, None] * found.noise**2).sum()


def negligible_loss(found: Evaluation, weights: np.ndarray) -> float:
    """As much as sampling noise and rounding may account for."""
    rounding = (1e3 * float(jnp.finfo(float).eps) + 1e-5) ** 2 * (weights * found.values**2).sum()
    return noise_loss(found, weights) + rounding


def is_blind(jacobian: np.ndarray) -> bool:
    """Whether some direction changes no residual."""
    values = np.linalg.svd(jacobian, compute_uv=False)
    return len(values) < jacobian.shape[1] or values[-1] < FLAT * values[0]


def levenberg_marquardt(
    objective: Objective, first: Evaluation, bounds: Bounds, max_iterations: int, progress: Progress
) -> None:
    """Descend from the best point, where ``first`` was found.

    A descent takes its scales and its pull from its start. Where those no longer suit, as after
    a start in a corner where some unknown had no effect, another descent follows.
    """
    while True:
        start, before = progress.best.x, loss_of(first)
        _descend(objective, first, bounds, max_iterations - progress.iterations, progress)
        x, found = progress.evaluated(objective)
        old, new = objective.unknowns.sizes(start), objective.unknowns.sizes(x)
        freed = is_blind(first.jacobian * old) and not is_blind(found.jacobian * new)
        rescaled = abs(np.log(new / old)).max() > np.log(_RESCALE)
        progress.exhausted = progress.iterations >= max_iterations
        if progress.exhausted or not (freed or rescaled) or not loss_of(found) < 0.99 * before:
            return
        first = found
        progress.restart(x)


def _descend(
    objective: Objective, first: Evaluation, bounds: Bounds, max_iterations: int, progress: Progress
) -> None:
    from scipy.optimize import least_squares  # slow to import

    start, evaluate = progress.best.x, objective.evaluator()
    size, last = objective.unknowns.sizes(start), {start.tobytes(): first}
    # In directions that no residual sees, a faint pull keeps the unknowns from wandering.
    scaled = first.jacobian * size
    pull = _PULL * np.linalg.norm(scaled, 2) * np.eye(len(start) * is_blind(scaled), len(start))

    def at(u: np.ndarray) -> tuple[np.ndarray, Evaluation]:
        x = np.clip(start + size * u, *bounds)
        if x.tobytes() not in last:
            last.clear()
            last[x.tobytes()] = evaluate(x)
        return x, last[x.tobytes()]

    def residuals(u: np.ndarray) -> np.ndarray:
        x, found = at(u)
        values = np.append(found.residuals, pull @ u) * (
            1 if np.isfinite(found.jacobian).all() else np.nan
        )
        progress.record(x, float(values @ values), found)
        if progress.is_crawling(_STEPS_OF_PATIENCE, 1e-3):  # as it does where residuals stay large
            raise StopIteration
        return values

    # Sampling noise leaves nothing to gain from the last digits.
    close = max(1e-7 if objective.run is None else 1e-4, 10 * float(jnp.finfo(float).eps))
    with np.errstate(all="ignore"), contextlib.suppress(StopIteration):
        least_squares(
            residuals,
            np.zeros(len(start)),
            lambda u: np.r_[at(u)[1].jacobian * size, pull],
            [(end - start) / size for end in bounds],
            x_scale=1.0,
            ftol=close,
            xtol=close,
            gtol=None,
            max_nfev=max_iterations,
        )


def _bounded(u: Array, low: Any, high: Any, size: Any) -> Array:
    """From free numbers of order 1 to the unknowns."""
    has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
    low, high = jnp.where(has_low, low, 0), jnp.where(has_high, high, 0)
    one_sided = jnp.where(
        has_low, low + size * jax.nn.softplus(u), high - size * jax.nn.softplus(u)
    )
    both = low + (high - low) * jax.nn.sigmoid(u)
    return jnp.where(has_low & has_high, both, jnp.where(has_low | has_high, one_sided, size * u))


def _unbounded(x: np.ndarray, low: np.ndarray, high: np.ndarray, size: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        above, below = (np.maximum(gap / size, 1e-3) for gap in (x - low, high - x))
        gap = np.minimum(above, below)
        one_sided = np.where(np.isfinite(gap), gap + np.log(-np.expm1(-gap)), x / size)
        return np.where(np.isfinite(above + below), np.log(above / below), one_sided)


def by_optax(
    objective: Objective,
    optimiser: Any,
    scale: float,
    bounds: Bounds,
    max_iterations: int,
    progress: Progress,
) -> None:
    """The loss is divided by ``scale`` and the unknowns are of order 1, so usual rates suit."""
    import optax  # slow to import

    start, optimiser = progress.best.x, optax.with_extra_args_support(optimiser)
    frame = (*bounds, objective.unknowns.sizes(start))
    u = jnp.asarray(_unbounded(start, *frame), float)
    state, structure = jax.tree.flatten(optimiser.init(u))
    kinds = [jnp.asarray(x).dtype for x in state]

    @compiled
    def step(objective: Objective, u: Array, state: list[Array]) -> Any:
        def loss(u: Array) -> Array:
            return (objective.planned()(_bounded(u, *frame))[0] ** 2).sum() / scale

        value, grad = jax.value_and_grad(loss)(u)
        typed = jax.tree.unflatten(
            structure, [x.astype(kind) for x, kind in zip(state, kinds, strict=True)]
        )
        updates, typed = optimiser.update(grad, typed, u, value=value, grad=grad, value_fn=loss)
        return value, _bounded(u, *frame), optax.apply_updates(u, updates), jax.tree.leaves(typed)

    for _ in range(max_iterations):
        value, x, u, state = step(objective, u, state)
        progress.record(np.asarray(x, float), float(value) * scale)
        if not np.isfinite(value) or progress.is_crawling(_OPTAX_PATIENCE, 1e-4):
            return
    progress.exhausted = True
