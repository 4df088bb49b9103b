"""Low-dimensional families of drifts (Glasserman, Heidelberger and Shahabuddin, 1999, III)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.arrays import matmul
from diffmc.core.inputs import as_choice, as_count
from diffmc.core.limits import MAX_FOR_A_PATH, MAX_STEPS
from diffmc.sampling.rotations import principal_increments
from diffmc.sampling.sampler import Space

KINDS = ("linear", "principal", "polynomial")


class Basis(NamedTuple):
    """Orthonormal columns ``M``; None stands for the identity.

    Because they are orthonormal, the paper's generalised eigenproblem ``MᵀHM v = λ MᵀM v`` is an
    ordinary one in these coordinates.
    """

    matrix: np.ndarray | None
    size: int

    def expand(self, y: Array) -> Array:
        """From coordinates on the first axis to normals."""
        return y if self.matrix is None else matmul(jnp.asarray(self.matrix), y)

    def reduce(self, z: Array) -> Array:
        return z if self.matrix is None else matmul(jnp.asarray(self.matrix.T), z)


class Knots(NamedTuple):
    """A ``number`` of functions of time for each factor; None for a free value at every step."""

    number: int | None
    kind: str = "linear"

    @staticmethod
    def of(knots: int | None, basis: str) -> "Knots":
        kind = as_choice("basis", basis, KINDS)
        if knots is None and kind != "linear":
            raise ValueError(f"basis={kind!r} needs knots, the number of functions; got None")
        return Knots(None if knots is None else as_count("knots", knots, 1, MAX_STEPS), kind)

    def basis(self, space: Space) -> Basis:
        steps = len(space.times)
        if self.number is None or self.number >= steps:
            return Basis(None, space.dim)
        if (most := MAX_FOR_A_PATH // (space.dim * space.factors)) < self.number:
            raise ValueError(
                f"knots must be at most {most:,} in dimension {space.dim:,}; got {self.number:,}"
            )
        if self.kind == "principal":
            functions = principal_increments(space)[:, : self.number]
        else:
            middles = space.times - space.dt / 2
            time = (middles - middles[0]) / (middles[-1] - middles[0])
            if self.kind == "polynomial":
                drifts = np.polynomial.legendre.legvander(2 * time - 1, self.number - 1)
            else:
                distances = abs(time[:, None] * (self.number - 1) - np.arange(self.number))
                drifts = np.maximum(1 - distances, 0)
            # A drift in the Brownian motion shifts a step's normal in proportion to √dt.
            functions = np.linalg.qr(np.sqrt(space.dt)[:, None] * drifts)[0]
        return Basis(np.kron(functions, np.eye(space.factors)), self.number * space.factors)
