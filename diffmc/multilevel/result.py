"""What a multilevel run shows, level by level and in all."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.estimate import Estimate, is_printable
from diffmc.core.inputs import hosted
from diffmc.core.tables import format_table
from diffmc.multilevel.samples import Samples
from diffmc.risk.result import Greeks

VARIANCE_SHARE = 0.75  # of the squared tolerance; the rest is the bias's
_LEAST_BETA = 0.4  # sound couplings reach 1/2, as Euler's scheme does on a digital
BROKEN = 5 / 3  # five standard errors in the telescoping check


def decay(values: np.ndarray, refinement: int, usable: np.ndarray | bool = True) -> np.ndarray:
    """The power of the step that ``|values|`` follow, from level 1 on; NaN with too few levels."""
    size = abs(values[1:])
    used = (size > 0) & np.isfinite(size) & np.broadcast_to(usable, values.shape)[1:]
    level = np.arange(len(size)).reshape(-1, *[1] * (size.ndim - 1))
    with np.errstate(all="ignore"):
        centred = np.where(used, level - (level * used).sum(0) / used.sum(0), 0)
        slope = (centred * np.log(np.where(used, size, 1))).sum(0) / (centred**2).sum(0)
    return -slope / np.log(refinement)


class Levels(eqx.Module):
    """The price's statistics, with a first axis over the levels. ``Y`` is fine less coarse.

    Attributes:
        steps: In a fine path. That is its cost, by Giles's measure.
        paths: How many ran.
        mean, stderr: Of ``Y``.
        variance, kurtosis: Of ``Y`` on one path. A high kurtosis makes the variance unsure.
        fine_mean, fine_variance: Of the payoff on the fine steps.
        consistency: The telescoping check. It is the gap between the coarse paths' mean and that of
            the level below, over three standard errors, so above 1 is suspect.
    """

    steps: np.ndarray
    paths: np.ndarray
    mean: np.ndarray
    stderr: np.ndarray
    variance: np.ndarray
    kurtosis: np.ndarray
    fine_mean: np.ndarray
    fine_variance: np.ndarray
    consistency: np.ndarray
    refinement: int = eqx.field(static=True)

    @staticmethod
    def _of(samples: Sequence[Samples], refinement: int) -> "Levels":
        mean, stderr = map(np.stack, zip(*(s.moments("value") for s in samples), strict=True))
        powers = [s.readings["powers"] for s in samples]
        (second, third, fourth, fine, square, coarse), errors = (
            np.moveaxis(np.stack(x), -1, 0).reshape(-1, *mean.shape)
            for x in ([p.mean for p in powers], [p.stderr for p in powers])
        )
        paths = np.array([s.paths for s in samples])
        variance, fine_variance = np.maximum(second - mean**2, 0), np.maximum(square - fine**2, 0)
        central = fourth - 4 * third * mean + 6 * second * mean**2 - 3 * mean**4
        # A fine level may have too few paths to show its own variance, so the one below lends it.
        lent = fine_variance[:-1] / paths[1:].reshape(-1, *[1] * (mean.ndim - 1))
        error = np.sqrt(np.maximum(errors[5, 1:] ** 2, lent) + errors[3, :-1] ** 2)
        gap = abs(coarse[1:] - fine[:-1]) / (3 * error + 1e-5 * abs(fine[:-1]) + 1e-300)
        varies = variance > 1e-12 * second
        return Levels(
            np.array([s.steps for s in samples]),
            paths,
            mean,
            stderr,
            variance,
            np.where(varies, central / np.where(varies, variance, 1) ** 2, 0),
            fine,
            fine_variance,
            np.concatenate([np.zeros_like(mean[:1]), gap]),
            refinement,
        )

    @property
    def alpha(self) -> np.ndarray:
        """The mean of ``Y`` falls as this power of the step, on the levels where it shows."""
        return decay(self.mean, self.refinement, abs(self.mean) > 2 * self.stderr)

    @property
    def beta(self) -> np.ndarray:
        """The variance of ``Y`` falls as this power of the step."""
        return decay(self.variance, self.refinement)

    def _is_flat(self, first: int) -> np.ndarray:
        """Where the variance does not fall from that level on, beyond its own noise."""
        variance, kurtosis = self.variance[first:].T, self.kurtosis[first:].T
        # A line through the logarithms, each weighted by how well its sample pins it down.
        weights = np.where(kurtosis > 0, 1 / (kurtosis / self.paths[first:] + 0.01), 0)
        x, y = np.log(self.steps[first:]), np.log(np.where(weights > 0, variance, 1))
        with np.errstate(all="ignore"):
            x = x - (weights * x).sum(-1, keepdims=True) / weights.sum(-1, keepdims=True)
            precision = (weights * x**2).sum(-1)
            return (-(weights * x * y).sum(-1) / precision + precision**-0.5 < _LEAST_BETA).T

    @property
    def _stalled(self) -> np.ndarray:
        """Sound couplings may be flat on their first levels too, but are cheap there."""
        payoff = self.fine_variance.max(0)
        cost = np.sqrt(self.variance.T * self.steps).sum(-1).T ** 2
        dear = cost > payoff * self.steps[-1]  # beside one level's
        return self._is_flat(1) & dear | self._is_flat(3) & (self.variance[-1] > 1e-4 * payoff)

    @property
    def gamma(self) -> np.ndarray:
        """A path's cost grows as this power of one over the step."""
        return -decay(self.steps.astype(float), self.refinement)

    @property
    def cost(self) -> int:
        """The fine steps of all the paths."""
        return int((self.steps * self.paths).sum())

    def __repr__(self) -> str:
        names = "mean", "variance", "kurtosis", "fine_mean", "fine_variance", "consistency"
        columns = [getattr(self, name).reshape(len(self.steps), -1)[:, 0] for name in names]
        rows = [
            [str(level), f"{steps:,}", f"{paths:,}", *(f"{x:.4g}" for x in figures)]
            for level, (steps, paths, *figures) in enumerate(
                zip(self.steps, self.paths, *columns, strict=True)
            )
        ]
        alpha, beta, gamma = (np.ravel(x)[0] for x in (self.alpha, self.beta, self.gamma))
        first = " (the first product)" * (self.mean.ndim > 1)
        rates = f"α = {alpha:.2f}, β = {beta:.2f}, γ = {gamma:.2f}{first}"
        return "\n".join([format_table(["level", "steps", "paths", *names], rows), rates])


class Multilevel(Estimate):
    """An ``Estimate`` from several levels. Its ``interval`` is widened by the bias.

    Attributes:
        bias: The estimated size of what the finest level's steps still leave.
        tol: The root-mean-square error that was asked for.
        levels: The statistics of each level.
        greeks: The derivatives, if they were asked for.
        scheme, antithetic: How the levels were stepped and coupled.
    """

    bias: Array
    tol: np.ndarray
    levels: Levels
    greeks: Greeks | None
    scheme: str = eqx.field(static=True)
    antithetic: bool = eqx.field(static=True)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        low, high = super().interval(level)
        return low - hosted(self.bias), high + hosted(self.bias)

    @property
    def rmse(self) -> Array:
        """The estimated root-mean-square error, bias included."""
        return jnp.asarray((hosted(self.stderr) ** 2 + hosted(self.bias) ** 2) ** 0.5)

    @property
    def cost(self) -> int:
        return self.levels.cost

    @property
    def single_level_cost(self) -> float:
        """What plain sampling on the finest level would cost, for the same ``tol``."""
        variance = self.levels.fine_variance
        # The finest levels have few paths, so this is the last with a thousand, or the fullest.
        level = np.flatnonzero(self.levels.paths >= min(1000, self.levels.paths.max()))[-1]
        return float(variance[level].max() * self.levels.steps[-1] / (VARIANCE_SHARE * self.tol**2))

    def __repr__(self) -> str:
        if not is_printable(self):
            return eqx.tree_pformat(self)
        coupling = "antithetic " * self.antithetic + repr(self.scheme)
        bias = hosted(self.bias).max()
        how = f"{len(self.levels.steps)} levels of {coupling}; bias about {bias:.2g}"
        return "\n".join([super().__repr__(), how, repr(self.levels)])
