"""Rounded sizes. Problems whose sizes round alike share a program, and the rest is padding."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.arrays import numpy_for


def rounded_up(count: int, *, coarsely: bool = False) -> int:
    """The next of 0, 1, 2, 4, 8, 12, 16, 24, 32, 48, 64, …, or ``coarsely`` a power of two."""
    power = 1 << (count - 1).bit_length() if count else 0
    between = power * 3 // 4
    return between if count <= between and power > 8 and not coarsely else power


def repeating_last(x: Any, size: int) -> Any:
    """Lengthened along the first axis by copies of a real entry, which cannot misbehave."""
    return x if len(x) == size else x[np.minimum(np.arange(size), len(x) - 1)]


def in_front(fill: Any, x: Any, size: int) -> Any:
    """A vector lengthened at its start, so that its last entry stays last."""
    xp = numpy_for(x)
    return xp.concatenate([np.full(size - len(x), fill), xp.asarray(x, float)])


def if_used(used: Array | None, x: Array, otherwise: Array | float = 1) -> Array:
    """An entry for each of the first dates, with a neutral one on those that are padding."""
    return x if used is None else jnp.where(used[: len(x)] > 0, x, otherwise)


class Padding(NamedTuple):
    """How a product is to lengthen its lists of dates.

    Attributes:
        size: From how many dates a list has, to how many it is to have.
        terms: Whether derivatives are taken in its terms, so that each spare one costs time.
    """

    size: Callable[[int], int]
    terms: bool

    def dates(self, dates: tuple[float, ...]) -> tuple[tuple[float, ...], np.ndarray]:
        """With copies of today in front, which need no step; and 1 for each real date."""
        size = self.size(len(dates))
        return (0.0,) * (size - len(dates)) + dates, in_front(0, np.ones(len(dates)), size)
