"""A rule for the integral along one direction of the normals, cut in two at a break.

Each side's nodes are evenly spaced in probability, and are shifted by the path's own place on the
line. So the rule is unbiased wherever it is cut. If the cut is at the payoff's kink or jump, the
sum is smooth in the other coordinates and in the parameters.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from diffmc.core.arrays import matmul
from diffmc.core.special import normal_below, quantile
from diffmc.sampling.proposals import ShiftScale
from diffmc.sampling.rotations import Columns

Positions = Float[Array, "*nodes paths"]
REACH = 6.0  # the furthest position of a cut

# For each node: its side, where 1 is the one that the sampler leans to; how many nodes that side
# has; and how many of those are nearer the cut. The other side seldom pays.
_SIDES, _COUNTS, _NEARER = np.array([[1.0, 3, 0], [1, 3, 1], [1, 3, 2], [-1, 1, 0]]).T[..., None]


class Line(NamedTuple):
    """Along the unit ``axis``, a sampler draws from ``N(centre, scale²)``, whatever the rest is.

    A position on the line is in deviations of that normal. ``centre`` is not negative.
    """

    axis: Float[Array, " dim"]
    centre: Array
    scale: Array

    @staticmethod
    def of(proposal: ShiftScale) -> "Line":
        axis, centre = proposal.axis, matmul(proposal.axis, proposal.shift)
        return Line(jnp.where(centre < 0, -axis, axis), abs(centre), proposal.scale)

    def position(self, z: Columns) -> Positions:
        return (matmul(self.axis, z) - self.centre) / self.scale

    def moved(self, z: Columns, by: Positions) -> Columns:
        return z + self.axis[:, None] * (self.scale * by)

    def _log_weight(self, x: Positions) -> Positions:
        return (x * x - (self.centre + self.scale * x) ** 2) / 2

    def rule(self, own: Positions, cut: Positions) -> tuple[Positions, Positions]:
        """The nodes, and their weights over that which the sampler gives the path's ``own``."""
        share, rest = normal_below(-_SIDES * cut) / _COUNTS, normal_below(_SIDES * cut)
        before, beyond = _NEARER + normal_below(own), _COUNTS - 1 - _NEARER + normal_below(-own)
        nodes = _SIDES * quantile(rest + share * before, share * beyond)
        return nodes, share * jnp.exp(self._log_weight(nodes) - self._log_weight(own))
