"""Minimising the residuals within bounds, from the host.

The default is Levenberg-Marquardt in its trust-region form, with reflective bounds (Branch, Coleman
and Li, 1999), from SciPy. It needs no compilation of its own, which would cost more than a whole
fit by formula, and it steps back from a point where the model is invalid.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.calibration.objective import Evaluation, Objective
from diffmc.engine.compiled import compiled

Bounds = tuple[np.ndarray, np.ndarray]

_PATIENCE = 50  # steps without progress, after which an optax optimiser is stopped


class Progress:
    """The best point so far, which survives an interrupt."""

    def __init__(self, x: np.ndarray, bar: Any) -> None:
        self.best: tuple[float, np.ndarray] = np.inf, x
        self.steps, self.exhausted, self.interrupted, self._bar = 0, False, False, bar

    def record(self, x: np.ndarray, loss: float) -> None:
        self.steps += 1
        if loss < self.best[0]:
            self.best = loss, np.array(x)
        self._bar.set_postfix_str(f"sum of squares {self.best[0]:.4g}", refresh=False)
        self._bar.update()


def levenberg_marquardt(
    objective: Objective, first: Evaluation, bounds: Bounds, max_steps: int, progress: Progress
) -> None:
    from scipy.optimize import least_squares  # slow to import

    start = progress.best[1]
    last: list[Any] = [start, first]

    def at(x: np.ndarray) -> Evaluation:
        if not np.array_equal(x, last[0]):
            last[:] = x.copy(), objective.at(x)
        return last[1]

    def residuals(x: np.ndarray) -> np.ndarray:
        found = at(x)
        values = found.residuals * (1 if np.isfinite(found.jacobian).all() else np.nan)
        progress.record(x, float(values @ values))
        return values

    # Sampling noise leaves nothing to gain from the last digits.
    close = max(1e-9 if objective.run is None else 1e-4, 10 * float(jnp.finfo(float).eps))
    found = least_squares(
        residuals,
        start,
        lambda x: at(x).jacobian,
        bounds,
        x_scale=sizes(start),
        ftol=close,
        xtol=close / 10,
        gtol=None,
        max_nfev=max_steps,
    )
    progress.exhausted = found.status == 0


def sizes(x: np.ndarray) -> np.ndarray:
    """What counts as a large change in each unknown."""
    return np.maximum(abs(x), 0.1 * min(abs(x).max() or 1, 1))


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
    max_steps: int,
    progress: Progress,
) -> None:
    """The loss is divided by ``scale`` and the unknowns are of order 1, so usual rates suit."""
    import optax  # slow to import

    start, optimiser = progress.best[1], optax.with_extra_args_support(optimiser)
    frame = (*bounds, sizes(start))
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

    marks = []
    for _ in range(max_steps):
        value, x, u, state = step(objective, u, state)
        progress.record(np.asarray(x, float), float(value) * scale)
        marks.append(progress.best[0])
        if not np.isfinite(value) or (
            len(marks) > _PATIENCE and marks[-1] > (1 - 1e-4) * marks[-_PATIENCE]
        ):
            return
    progress.exhausted = True
