"""Dupire's forward equation, ``∂C/∂t = ½ σ² x² ∂²C/∂x²``, for calls on a unit forward.

As in Andreasen and Huge (2011), each step is implicit. Whatever the vols, that keeps the prices
on the mesh convex in the strike and growing in time. Between the nodes they are the coefficients of
a cubic B-spline, which keeps both properties and has a continuous density.

The unknowns are time values, and every operation on them adds positive numbers. So they keep their
digits however far out of the money they are.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpttrf, dpttrs

FARTHEST = 15.0  # in log-moneyness; the mesh goes well beyond
_END, _SPACING = 25.0, 0.04
# Steps are about this share of the time so far. With the mesh, they leave an index's vols within
# 0.06 points of the continuous model's, which `LocalVol` simulates, out to 1.5 deviations.
_STEP, _LEAST_STEPS = 1 / 256, 16


class Mesh(NamedTuple):
    """``nodes`` are the strikes of the spline's coefficients, and the middle one is 1."""

    knots: np.ndarray
    nodes: np.ndarray

    @staticmethod
    def around(deviation: float) -> "Mesh":
        """It is finest within that of the forward, and thins out in proportion beyond."""
        half = math.ceil(np.arcsinh(_END / deviation) / _SPACING)
        knots = np.exp(deviation * np.sinh(_SPACING * np.arange(-half - 2, half + 3)))
        nodes = (knots[1:-3] + knots[2:-2] + knots[3:-1]) / 3
        return Mesh(knots / nodes[half], nodes / nodes[half])

    @property
    def inner(self) -> np.ndarray:
        return self.nodes[1:-1]

    def today(self) -> np.ndarray:
        """Next to nothing, in a convex shape, so that no later value underflows."""
        return 1e-200 * np.minimum(self.inner**2, 1 / self.inner)

    def reader(self, k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At these log strikes, values out of the money are ``matrix @ time values + offset``."""
        from scipy.interpolate import BSpline  # slow to import

        matrix = BSpline.design_matrix(np.exp(k), self.knots, 3)[:, 1:-1]
        puts, calls = (matrix @ np.maximum(sign * (self.inner - 1), 0) for sign in (1, -1))
        return matrix, np.where(k < 0, puts, calls)


def steps_between(start: float, end: float) -> int:
    return max(math.ceil((1 - start / end) / _STEP), _LEAST_STEPS)


class Period:
    """Equal steps under one local vol for each inner node. Its system is made symmetric."""

    def __init__(self, mesh: Mesh, log_vols: np.ndarray, length: float, steps: int) -> None:
        gaps = np.diff(mesh.nodes)
        variances = np.exp(2 * log_vols) * length / steps * mesh.inner**2
        self.mass, self.steps = ((gaps[:-1] + gaps[1:]) / variances)[:, None], steps
        self.factors = dpttrf(self.mass[:, 0] + 1 / gaps[:-1] + 1 / gaps[1:], -1 / gaps[1:-1])[:2]

    def _solved(self, columns: np.ndarray) -> np.ndarray:
        return dpttrs(*self.factors, columns)[0]

    def march(self, values: np.ndarray) -> np.ndarray:
        """The time values at the start, and after each step."""
        found = [values[:, None]]
        for _ in range(self.steps):
            known = self.mass * found[-1]
            known[len(known) // 2] += 1  # the payoff's kink
            found.append(self._solved(known))
        return np.array(found)[..., 0]

    def push(self, marched: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """The last values' derivative along each column of ``moves`` in the log vols."""
        moves = np.asfortranarray(moves)
        slopes = np.zeros_like(moves)
        for growth in np.diff(marched, axis=0):
            slopes = self._solved(self.mass * (slopes + 2 * growth[:, None] * moves))
        return slopes

    def pull(self, marched: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From columns of derivatives in the last values, those in the log vols and the first."""
        total = np.zeros_like(slopes)
        for growth in np.diff(marched, axis=0)[::-1]:
            slopes = self.mass * self._solved(slopes)
            total += 2 * growth[:, None] * slopes
        return total, slopes
