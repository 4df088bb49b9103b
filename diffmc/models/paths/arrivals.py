"""Where Poisson jumps fall inside a step, for a path that is watched all the time.

Given a step's count of jumps and their total, their times are uniform and their sizes normal. The
step is cut at each, and the pieces between are Brownian bridges. That is exact for up to ``CUTS``
jumps in a step. A step with more still has that many cuts. They share some of the extra jumps,
and the rest add to the bridges' variance, which is their limit as they grow many and small.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from diffmc.core.skew import Skew, on_bridge
from diffmc.core.special import fast_exp, fast_log, safe_sqrt, scaled_tail
from diffmc.models.paths.intervals import Steps

CUTS = 3
# As a share of the step. A bridge between two jumps that nearly coincide is almost a step function
# of its ends, and would give gamma an infinite variance.
_SHORTEST_BRIDGE = 0.004


def _uniform(normal: Array) -> Array:
    tail = scaled_tail(abs(normal)) * fast_exp(-normal * normal / 2)
    return jnp.maximum(jnp.where(normal < 0, tail, 1 - tail), 1e-30)


class Arrivals(NamedTuple):
    """The jumps in the log spot within each step.

    Attributes:
        mean, std: Of one jump.
        normals: For each cut: its time, its size, the diffusion up to it, and if extremes are
            drawn, that of the piece before it.
        finer: On a coarse path of ``mlmc``, the same jumps by the fine path's steps.
    """

    counts: Float[Array, "steps paths"]
    total: Float[Array, "steps paths"]
    mean: Array
    std: Array
    normals: Float[Array, "steps uses cuts paths"]
    finer: "Arrivals | None" = None

    @property
    def squares(self) -> Array:
        """The mean of the sum of the jumps' squares, given their total."""
        count = jnp.maximum(self.counts, 1)
        return self.total**2 / count + (count - 1) * self.std**2

    def cut(self, steps: Steps) -> Steps:
        """The pieces of steps whose ends lack these jumps. Those that are not used come first."""
        shown = jnp.minimum(self.counts, CUTS)
        # Jumps that are merged cross a barrier too seldom, and a diffusion too often. With this
        # power the two errors about cancel.
        diffused = self.counts * (1 - shown / jnp.maximum(self.counts, 1)) ** 4
        each = (self.counts - diffused) / jnp.maximum(shown, 1)

        # Each cut is drawn given those before it. The index counts the cuts that are still to come.
        zero = jnp.zeros_like(self.counts)
        left, noise, shift, count, rows = zero + 1, zero, zero, self.counts, []
        for remaining in range(CUTS, 0, -1):
            time, size, diffusion = (self.normals[:, use, -remaining] for use in range(3))
            used = shown >= remaining
            kept = jnp.where(used, fast_exp(fast_log(_uniform(time)) / remaining), 1)
            noise = kept * noise + safe_sqrt(left * kept * (1 - kept)) * diffusion
            share = jnp.where(used, each / jnp.maximum(count, 1), 0)
            shift += share * (self.total - shift)
            shift += safe_sqrt(share * (1 - share) * count) * self.std * size
            left, count = left * kept, count * (1 - share)
            rows.append((used, 1 - left, noise, shift))
        jumped, elapsed, noise, shift = (jnp.stack(x, 1) for x in zip(*rows, strict=True))

        rest = self.total - shift[:, -1]
        variance = steps.variance + diffused * (self.mean**2 + self.std**2)
        start, end, skew = steps.start[:, None], (steps.end + rest)[:, None], steps.skew
        if skew is not None:
            slope = skew.slope * steps.variance / jnp.where(variance > 0, variance, 1)
            skew = Skew((skew.centre + rest / 2)[:, None], slope[:, None])
        points = on_bridge(start, end, skew, elapsed, safe_sqrt(variance)[:, None] * noise)
        points = jnp.where(jumped, points, start)

        def joined(*parts: Array | float | None) -> Array:
            """A number, or one for each step, stands for one more piece."""
            known = [jnp.asarray(False if x is None else x) for x in parts]
            columns = (
                x if x.ndim == 3 else jnp.broadcast_to(x, zero.shape)[:, None] for x in known
            )
            return jnp.concatenate(list(columns), 1)

        def flat(x: Array) -> Array:
            paths = zero.shape[-1]
            return jnp.broadcast_to(x, (len(zero), CUTS + 1, paths)).reshape(-1, paths)

        shift, begun = joined(0.0, shift), joined(0.0, elapsed)
        lengths = jnp.maximum(joined(elapsed, 1.0) - begun, _SHORTEST_BRIDGE)
        interest = steps.interest[:-1, None] + begun * jnp.diff(steps.interest, axis=0)[:, None]
        return Steps(
            flat(joined(start[:, 0], points) + shift),
            flat(joined(points, end[:, 0]) + shift),
            flat(variance[:, None] * lengths),
            flat(joined(self.normals[:, -1], steps.normal)),
            flat(joined(jumped, steps.jumped)),
            jnp.concatenate([flat(interest), steps.interest[-1:] + zero[-1:]]),
            steps.stride * (CUTS + 1),
            None if skew is None else Skew(flat(skew.centre + shift), flat(skew.slope)),
            flat(joined(jumped, True)),
        )

    def cut_finely(self, own: Steps, fine: Steps) -> Steps:
        """A coarse path at the fine path's times, and cut at its jumps (Xia and Giles, 2012).

        A step with too many jumps is cut as on the level below, so that the two have one mean.
        """
        assert self.finer is not None
        stride, (count, paths) = fine.stride, self.counts.shape
        totals = self.finer.total.reshape(count, stride, paths)
        earlier = (jnp.cumsum(totals, 1) - totals).reshape(-1, paths)
        skew = fine.skew and fine.skew._replace(centre=fine.skew.centre + earlier)
        fine = fine._replace(start=fine.start + earlier, end=fine.end + earlier, skew=skew)
        fine, own = self.finer.cut(fine), self.cut(own)

        # The step's own pieces go last, after unused copies of the first.
        piece = np.arange(fine.stride) - (fine.stride - own.stride)
        rows = (np.arange(count)[:, None] * own.stride + np.maximum(piece, 0)).ravel()
        real = np.tile(piece >= 0, count)[:, None]
        crowded = jnp.repeat(self.counts > CUTS, fine.stride, 0)

        def chosen(coarse: Array, finer: Array) -> Array:
            spread = coarse[rows] & real if coarse.dtype == bool else coarse[rows]
            return jnp.concatenate(
                [jnp.where(crowded, spread, finer[: len(rows)]), finer[len(rows) :]]
            )

        arrays = (steps._replace(stride=None) for steps in (own, fine))  # type: ignore[arg-type]
        return jax.tree.map(chosen, *arrays)._replace(stride=fine.stride)
