"""What ``calibrate`` returns."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from diffmc.calibration.objective import Objective
from diffmc.calibration.residuals import Evaluation
from diffmc.calibration.solvers import FLAT, Bounds
from diffmc.core.model import Model
from diffmc.core.tables import as_frame, format_table, format_with_error


class Local(NamedTuple):
    """The least-squares problem near a fit, in the unknowns that are not held by a bound.

    Attributes:
        inverse: From residuals to the change in the unknowns that would explain them.
        unseen: For each unknown, the share of it that lies in directions which no residual sees.
    """

    moving: np.ndarray
    inverse: np.ndarray
    unseen: np.ndarray

    @staticmethod
    def at(x: np.ndarray, sizes: np.ndarray, found: Evaluation, bounds: Bounds) -> "Local":
        slope, near = found.jacobian.T @ found.residuals, 1e-3 * sizes
        moving = ~(((x - bounds[0] < near) & (slope > 0)) | ((bounds[1] - x < near) & (slope < 0)))
        scale = sizes * moving
        left, values, right = np.linalg.svd(found.jacobian * scale, full_matrices=False)
        seen = values > FLAT * values.max()
        inverse = scale[:, None] * (right[seen].T / values[seen]) @ left[:, seen].T
        return Local(moving, inverse, moving * (1 - (right[seen] ** 2).sum(0)))


@dataclasses.dataclass(frozen=True)
class Calibration:
    """A fitted model, and how far it can be trusted.

    Attributes:
        model: The fitted model.
        params: The fitted parameters, if a function made the model; otherwise the model again.
        labels, values, stderr: Each fitted number's name and value, and the standard error that
            sampling gives it. The quotes' own noise is not counted.
        fitted: The model's quotes, in the market's convention, on paths that the fit did not use.
        residuals: ``fitted`` less the market's quotes.
        residual_stderr: Their standard errors.
        status: ``"converged"``, ``"max_iterations"``, ``"stalled"`` or ``"interrupted"``.
        iterations: How many points were tried.
        unidentified: The labels of the numbers that the quotes do not pin down.
        at_bounds: The labels of those that a bound holds.
        warnings: The doubts, in words.
    """

    model: Model
    params: Any
    labels: tuple[str, ...]
    values: np.ndarray
    stderr: np.ndarray
    fitted: np.ndarray
    residuals: np.ndarray
    residual_stderr: np.ndarray
    status: str
    iterations: int
    unidentified: tuple[str, ...]
    at_bounds: tuple[str, ...]
    warnings: tuple[str, ...]
    _objective: Objective
    _bounds: Bounds

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def rmse(self) -> float:
        """The root mean square of the residuals, without the weights."""
        return float(np.sqrt(np.mean(self.residuals**2)))

    def to_frame(self) -> Any:
        """A pandas frame of each fitted number's ``value`` and ``stderr``."""
        return as_frame([self.labels], self.values, self.stderr)

    def __repr__(self) -> str:
        rows = [
            [label + " (at a bound)" * (label in self.at_bounds), *format_with_error(*figures)]
            for label, *figures in zip(self.labels, self.values, self.stderr, strict=True)
        ]
        worst = int(abs(self.residuals).argmax())
        summary = (
            f"{self.status} after {self.iterations} iterations; root-mean-square residual "
            f"{self.rmse:.3g}, and the largest {self.residuals[worst]:.3g} in row {worst}"
        )
        table = format_table(["", "value", "stderr"], rows)
        return "\n".join([table, summary, *(f"warning: {text}" for text in self.warnings)])
