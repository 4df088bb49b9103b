"""Finding which of some uneven nodes a number lies between, in a hot loop."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.arrays import take_rows

_BUCKETS = 16  # for each node


class Cells(NamedTuple):
    """``n`` increasing nodes make ``n + 1`` cells. A program takes it as data.

    A table gives a first guess, and for any usual nodes one comparison settles it. Bisection alone
    would wait on a chain of gathers, which costs more than the rest of a time step.

    Attributes:
        edges: Where each cell starts. The first has no start, and takes the second's.
        ends: Where each ends, and then some infinities.
        guesses: The first cell in each bucket. They are even in ``d / (|d| + scale)``, for a
            distance ``d`` from the ``centre``.
        halvings: An entry for each that the fullest bucket needs.
    """

    edges: Any
    ends: Any
    guesses: Any
    centre: Any
    scale: Any
    halvings: Any

    @staticmethod
    def of(nodes: np.ndarray) -> "Cells":
        centre, half = np.median(nodes), _BUCKETS * len(nodes) // 2
        scale = np.median(abs(nodes - centre)) or np.float64(1)
        places = half * (1 + (nodes - centre) / (abs(nodes - centre) + scale))
        guesses = np.searchsorted(places, np.arange(2 * half + 1))
        halvings = int(np.diff(guesses).max()).bit_length()
        ends, edges = np.append(nodes, np.full(2**halvings, np.inf)), np.append(nodes[0], nodes)
        return Cells(edges, ends, guesses.astype(np.uint32), centre, scale, np.zeros(halvings))

    def holding(self, x: Array) -> tuple[Array, Array]:
        """The cell of each ``x``, and how far it is past that cell's edge."""
        edges, ends, guesses = map(jnp.asarray, self[:3])
        distance, half = lax.stop_gradient(x) - self.centre, len(guesses) // 2
        place = half * (1 + distance / (abs(distance) + self.scale))
        cell = take_rows(guesses, jnp.where(place > 0, place, 0).astype(np.int32)).astype(np.int32)
        for stride in (1 << i for i in reversed(range(len(self.halvings)))):
            cell = jnp.where(x >= take_rows(ends, cell + (stride - 1)), cell + stride, cell)
        return cell, x - take_rows(edges, cell)
