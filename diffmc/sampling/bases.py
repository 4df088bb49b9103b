"""Low-dimensional families of drifts (Glasserman, Heidelberger and Shahabuddin, 1999, III)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.arrays import matmul, nonzero, numpy_for
from diffmc.core.inputs import Numbers, as_choice, as_count, as_dates, as_static, placed
from diffmc.core.limits import MAX_FOR_A_PATH, MAX_STEPS
from diffmc.sampling.rotations import principal_increments
from diffmc.sampling.sampler import Space

KINDS = ("linear", "principal", "polynomial")


class Basis(NamedTuple):
    """Orthonormal columns ``M``, perhaps with some of zeros; None stands for the identity.

    Because they are orthonormal, the paper's generalised eigenproblem ``MᵀHM v = λ MᵀM v`` is an
    ordinary one in these coordinates.
    """

    matrix: np.ndarray | Array | None
    size: int

    def expand(self, y: Array) -> Array:
        """From coordinates on the first axis to normals."""
        return y if self.matrix is None else matmul(jnp.asarray(self.matrix), y)

    def reduce(self, z: Array) -> Array:
        return z if self.matrix is None else matmul(jnp.asarray(self.matrix.T), z)


def _spanning(columns: Any) -> Any:
    """Orthonormal columns with the same span. Those that add nothing become zeros."""
    vectors, sizes, _ = numpy_for(columns).linalg.svd(columns, full_matrices=False)
    return vectors * (sizes > 100 * np.finfo(sizes.dtype).eps * sizes[0])


def _hats(knots: Array, times: Any) -> Array:
    """For each knot, the broken line that is 1 there and 0 at the others. The ends stay level."""
    lines = jax.vmap(lambda values: jnp.interp(times, knots, values), out_axes=1)
    return lines(jnp.eye(len(knots)))


class Knots(NamedTuple):
    """A ``number`` of functions of time for each factor; None for a free value at every step.

    With the ``kind`` ``"times"`` or ``"matrix"``, an array of the user's goes with it, as data.
    """

    number: int | None
    kind: str = "linear"

    @staticmethod
    def of(knots: int | Numbers | None, basis: str | Numbers) -> tuple["Knots", Array | None]:
        if not isinstance(basis, str):
            if knots is not None:
                raise ValueError(f"give knots or a matrix as basis, not both; got knots = {knots}")
            matrix = as_static("basis", basis, [1, 2])
            if not (np.isfinite(matrix).all() and matrix.any()):
                raise ValueError("basis must be a finite matrix that is not all zeros")
            return Knots(None, "matrix"), placed(matrix.reshape(len(matrix), -1))
        kind = as_choice("basis", basis, KINDS)
        if knots is None and kind != "linear":
            raise ValueError(f"basis={kind!r} needs knots, the number of functions; got None")
        if knots is None or not np.ndim(knots):
            number = None if knots is None else as_count("knots", knots, 1, MAX_STEPS)
            return Knots(number, kind), None
        if kind != "linear":
            raise ValueError(f"knots at your own times need basis='linear'; got {kind!r}")
        times = as_dates("knots", knots)
        return Knots(len(times), "times"), placed(np.array(times))

    def arguments(self, given: Array | None) -> tuple[Any, Any]:
        """The reverse of ``of``."""
        own = {"times": (given, "linear"), "matrix": (None, given)}
        return own.get(self.kind, (self.number, self.kind))

    def _drifts(self, space: Space, number: int, given: Array | None) -> Any:
        """The functions' values in the middle of each step."""
        xp, degrees = numpy_for(space.times), np.arange(number)
        middles = space.times - space.dt / 2
        if given is not None:
            return _hats(given, middles)
        time = (middles - middles[0])[:, None] / (middles[-1] - middles[0])
        if self.kind == "polynomial":  # Chebyshev's
            return xp.cos(xp.arccos((2 * time - 1).clip(-1, 1)) * degrees)
        return xp.maximum(1 - abs(time * (number - 1) - degrees), 0)

    def basis(self, space: Space, given: Array | None = None) -> Basis:
        steps = len(space.times)
        if self.kind == "matrix" and given is not None:
            if len(given) != space.dim:
                raise ValueError(
                    f"basis must have a row for each of the {space.dim} normals: {steps} step(s) "
                    f"of {space.factors}, step by step; got shape {given.shape}"
                )
            lengths = jnp.linalg.norm(given, axis=0)
            return Basis(_spanning(given / nonzero(lengths)), min(given.shape))
        if self.number is None or (self.number >= steps and given is None):
            return Basis(None, space.dim)
        if (most := MAX_FOR_A_PATH // (space.dim * space.factors)) < self.number:
            raise ValueError(
                f"knots must be at most {most:,} in dimension {space.dim:,}; got {self.number:,}"
            )
        if self.kind == "principal":
            functions = principal_increments(space)[:, : self.number]
        else:
            # A drift in the Brownian motion shifts a step's normal in proportion to √dt.
            shifts = space.dt[:, None] ** 0.5 * self._drifts(space, self.number, given)
            functions = _spanning(shifts)
        matrix = numpy_for(functions).kron(functions, np.eye(space.factors))
        return Basis(matrix, matrix.shape[1])
