"""Fitting the local vols between two expiries to the later one's quotes.

The logarithm of the vol is linear between knots in log-moneyness, and flat beyond them. The loss
adds up the misses of the mids, in half-spreads, and penalties on that logarithm's bends and on its
distance from the implied vol. Far wings would take any vol, so it is also capped, softly. Each term
grows only in proportion once it is large, so that a bad quote cannot drag the others out of their
spreads.
"""

import functools
from typing import NamedTuple

import numpy as np

from diffmc.market.pde import Mesh, Period, steps_between

KNOTS = 24
_BEND, _SLOPE, _LEVEL = 0.3, 0.2, 0.05  # the penalties' weights
_WALL, _HIGHEST = 20.0, 5.0  # the weight against vols beyond so many times the largest implied one
_LARGE = 2.0  # a residual beyond which the loss is nearly linear
_LOG_VOLS = np.log(1e-4), np.log(50.0)  # only a wild trial step meets these
_DIFFERENCE = 1e-4


class Smile(NamedTuple):
    """One expiry's quotes, with values as in ``black``. ``slack`` is half of a spread."""

    time: float
    k: np.ndarray
    value: np.ndarray
    slack: np.ndarray
    vol: np.ndarray

    @property
    def deviation(self) -> float:
        return float(np.interp(0, self.k, self.vol) * np.sqrt(self.time))

    def knots(self) -> np.ndarray:
        """Partly where the quotes are, and partly spread out around the forward."""
        places = np.arcsinh(self.k / self.deviation)
        low, high = min(places[0], -0.5) - 0.3, max(places[-1], 0.5) + 0.3
        points = np.r_[low, places, high]
        shares = (np.linspace(0, 1, len(points)) + (points - low) / (high - low)) / 2
        return self.deviation * np.sinh(np.interp(np.linspace(0, 1, KNOTS), shares, points))


def hats(mesh: Mesh, knots: np.ndarray) -> np.ndarray:
    """From values at the knots to those on the mesh."""
    place = np.interp(np.log(mesh.inner), knots, np.arange(len(knots)))
    return np.maximum(1 - abs(place[:, None] - np.arange(len(knots))), 0)


class Slice:
    """The least-squares problem of one smile, given the time values at ``start``."""

    def __init__(
        self, mesh: Mesh, start: float, values: np.ndarray, smile: Smile, smoothing: float
    ) -> None:
        self.mesh, self.start, self.values, self.smile = mesh, start, values, smile
        self.knots, self.steps = smile.knots(), steps_between(start, smile.time)
        self.hats, (self.matrix, self.offset) = hats(mesh, self.knots), mesh.reader(smile.k)
        gaps = np.diff(np.arcsinh(self.knots / smile.deviation))
        slopes = np.diff(np.eye(KNOTS), axis=0) / gaps[:, None]
        bends = np.diff(slopes, axis=0) / np.sqrt((gaps[:-1] + gaps[1:]) / 2)[:, None]
        slopes *= np.sqrt(gaps)[:, None]
        self.penalty = smoothing * np.vstack(
            [_BEND * bends, _SLOPE * slopes, _LEVEL * np.eye(KNOTS)]
        )
        self.usual = np.full(KNOTS, np.log(smile.deviation / np.sqrt(smile.time)))
        self.highest = np.log(_HIGHEST * smile.vol.max())
        self.weights = smile.value / smile.slack  # the misses are taken in logarithms

    def marched(self, logs: np.ndarray, steps: int | None = None) -> tuple[Period, np.ndarray]:
        on_mesh = self.hats @ np.clip(logs, *_LOG_VOLS)
        period = Period(self.mesh, on_mesh, self.smile.time - self.start, steps or self.steps)
        return period, period.march(self.values)

    def _residuals(self, logs: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With each quote's derivative in its fitted value."""
        fitted = self.matrix @ last + self.offset
        misses = self.weights * np.log(fitted / self.smile.value)
        penalties = self.penalty @ (logs - self.usual), _WALL * np.maximum(logs - self.highest, 0)
        return np.concatenate([misses, *penalties]), self.weights / fitted

    def _penalty_slopes(self, logs: np.ndarray) -> np.ndarray:
        return np.vstack([self.penalty, _WALL * np.diag(logs > self.highest)])

    def _descended(self, logs: np.ndarray, steps: int, large: float, gain: float) -> np.ndarray:
        """Until a step gains less than that share of the loss."""
        from scipy.optimize import least_squares  # slow to import

        @functools.lru_cache(maxsize=1)
        def marched(logs: bytes) -> tuple[Period, np.ndarray]:
            return self.marched(np.frombuffer(logs), steps)

        def residuals(logs: np.ndarray) -> np.ndarray:
            return self._residuals(logs, marched(logs.tobytes())[1][-1])[0]

        def jacobian(logs: np.ndarray) -> np.ndarray:
            period, values = marched(logs.tobytes())
            slopes = self.matrix @ period.push(values, self.hats)
            slopes *= self._residuals(logs, values[-1])[1][:, None]
            return np.vstack([slopes, self._penalty_slopes(logs)])

        settings = {"loss": "soft_l1", "f_scale": large, "ftol": gain, "max_nfev": 200}
        return least_squares(residuals, logs, jacobian, **settings).x

    def solved(self) -> np.ndarray:
        """The log vols at the knots.

        Most of the way is gone on long steps. From far off a loss that is nearly linear descends
        slowly, so it starts as a square.
        """
        logs, few = np.log(np.interp(self.knots, self.smile.k, self.smile.vol)), self.steps // 8
        logs = self._descended(logs, few, 50 * _LARGE, 1e-2)
        logs = self._descended(logs, few, _LARGE, 1e-3)
        return np.clip(self._descended(logs, self.steps, _LARGE, 1e-7), *_LOG_VOLS)

    def _gradient(self, logs: np.ndarray) -> np.ndarray:
        """The loss's: in the log vols, the starting values and the quotes' values, end to end."""
        (period, marched), count = self.marched(logs), len(self.weights)
        residuals, slopes = self._residuals(logs, marched[-1])
        pulls = residuals / np.sqrt(1 + (residuals / _LARGE) ** 2)
        in_vols, in_start = period.pull(
            marched, (self.matrix.T @ (pulls[:count] * slopes))[:, None]
        )
        in_logs = self.hats.T @ in_vols[:, 0] + self._penalty_slopes(logs).T @ pulls[count:]
        in_quotes = pulls[:count] * (residuals[:count] - self.weights) / self.smile.value
        return np.concatenate([in_logs, in_start[:, 0], in_quotes])

    def pull(
        self, logs: np.ndarray, in_logs: np.ndarray, in_end: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Derivatives in the starting values and in the quotes' values, as if it were refitted.

        The given ones, in the fitted log vols and in the last values, have a column for each
        price. The loss's gradient stays zero, so this is the implicit function theorem.
        """
        period, marched = self.marched(logs)
        in_vols, in_start = period.pull(marched, in_end)
        moves = _DIFFERENCE * np.eye(KNOTS)
        second = np.transpose([self._gradient(logs + x) - self._gradient(logs - x) for x in moves])
        through = second[KNOTS:] @ np.linalg.solve(second[:KNOTS], in_logs + self.hats.T @ in_vols)
        return in_start - through[: len(in_start)], -through[len(in_start) :]
