"""Minimising the residuals within bounds, from the host.

The default is Levenberg-Marquardt in its trust-region form, with reflective bounds (Branch, Coleman
and Li, 1999), from SciPy. It needs no compilation of its own, which would cost more than a whole
fit by formula, and it steps back from a point where the model is invalid.
"""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.calibration.objective import Evaluation, Objective
from diffmc.engine.compiled import compiled

Bounds = tuple[np.ndarray, np.ndarray]

FLAT = 1e-6  # a direction whose singular value is below this share of the largest is not seen
_PULL = 1e-4
_STEPS_OF_PATIENCE, _OPTAX_PATIENCE = 12, 50


class Progress:
    """The best point so far, which survives an interrupt."""

    def __init__(self, x: np.ndarray, bar: Any) -> None:
        self.best: tuple[float, np.ndarray] = np.inf, x
        self.iterations, self.exhausted, self.interrupted, self._bar = 0, False, False, bar
        self._losses: list[float] = []

    def is_crawling(self, steps: int, share: float) -> bool:
        """Whether so many steps together have gained less than that share of the loss."""
        return self.iterations > steps and self._losses[-1] > (1 - share) * self._losses[-1 - steps]

    def record(self, x: np.ndarray, loss: float) -> None:
        self.iterations += 1
        if loss < self.best[0]:
            self.best = loss, np.array(x)
        self._losses.append(self.best[0])
        self._bar.set_postfix_str(f"sum of squares {self.best[0]:.4g}", refresh=False)
        self._bar.update()


def levenberg_marquardt(
    objective: Objective, first: Evaluation, bounds: Bounds, max_iterations: int, progress: Progress
) -> None:
    from scipy.optimize import least_squares  # slow to import

    start, evaluate = progress.best[1], objective.evaluator()
    size, last = objective.unknowns.sizes(start), {start.tobytes(): first}
    # In directions that no residual sees, a faint pull keeps the unknowns from wandering.
    values = np.linalg.svd(first.jacobian * size, compute_uv=False)
    blind = len(values) < len(start) or values[-1] < FLAT * values[0]
    pull = _PULL * values[0] * np.eye(len(start) * blind, len(start))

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
        progress.record(x, float(values @ values))
        if progress.is_crawling(_STEPS_OF_PATIENCE, 1e-3):  # as it does where residuals stay large
            raise StopIteration
        return values

    # Sampling noise leaves nothing to gain from the last digits.
    close = max(1e-7 if objective.run is None else 1e-4, 10 * float(jnp.finfo(float).eps))
    with np.errstate(all="ignore"), contextlib.suppress(StopIteration):
        found = least_squares(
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
        progress.exhausted = found.status == 0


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

    start, optimiser = progress.best[1], optax.with_extra_args_support(optimiser)
    frame = (*bounds, objective.unknowns.sizes(start))
    u = jnp.asarray(_unbounded(start, *frame), float)
    state, structure = jax.tree.flatten(optimiser.init(u))
    kinds = [jnp.asarray(x).dtype for x in state]

    @compiled
    def step(objective: Objective, u: Array, state: list[Array]) -> Any:
        def loss(u: Array) -> Array:
            return (objective.residuals(_bounded(u, *frame))[0] ** 2).sum() / scale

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
