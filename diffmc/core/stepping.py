"""How a model is to be made discrete."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from diffmc.core.grid import TimeGrid


class Stepping(NamedTuple):
    """The user's choices about time steps, and what the engine wants of them.

    Attributes:
        scheme: One of the model's ``schemes``.
        max_step: The longest step, or None for the model's default.
        parts: How many equal parts each of those steps is cut into, on a level of ``mlmc``.
        stride: For a level's coarse path, how many of the fine path's steps make one of its own.
        ageing: For ``theta``, the share of the time to the first date that has already passed.
        derivatives: ``"path"`` for each path's true derivatives. With ``"mean"`` only their mean
            must be right, and with ``"score"`` the states must be held fixed as well.
        edition: Which of the model's ways of stepping, counted from 1; None for today's. A sampler
            that was sized for an earlier release gets the steps and normals that it was sized for.
    """

    scheme: str
    max_step: float | None = None
    parts: int = 1
    stride: int = 1
    ageing: float = 0.0
    derivatives: Literal["path", "mean", "score"] = "path"
    edition: int | None = None

    def grid(
        self, dates: ArrayLike, default: Callable[[np.ndarray], ArrayLike] | None = None
    ) -> TimeGrid:
        """The steps through ``dates``.

        Without a ``max_step``, ``default`` maps the distinct dates after today to the longest step
        before each. Without either, the steps go from date to date.
        """
        longest: ArrayLike | None = self.max_step
        if longest is None and default is not None:
            longest = default(TimeGrid.through(dates).times[1:])
        return TimeGrid.through(dates, longest, self.parts, self.ageing)


def short_steps(dates: np.ndarray) -> np.ndarray:
    """The usual default: at most 1/32 of a year, and an eighth of the time to the next date."""
    return np.minimum(1 / 32, dates / 8)
