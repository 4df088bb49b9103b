"""What a list of observables asks of a path."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from diffmc.core.arrays import numpy_for
from diffmc.core.grid import Times
from diffmc.core.observables import (
    Average,
    Conditional,
    Interval,
    JointSurvival,
    Maximum,
    Minimum,
    Observable,
    OfAsset,
    Survival,
)

BETWEEN_DATES = (Interval, Conditional)


def requests_of_asset(requests: Sequence[Observable], asset: int) -> list[Observable]:
    """Of a model that joins others, those that one of them must heed. There is no joint law."""
    return [
        request
        for request in requests
        if isinstance(request, OfAsset)
        and (
            request.asset == asset
            or (request.asset is None and not isinstance(request, Conditional))
        )
    ]


class Needs(NamedTuple):
    """What some requests ask of an asset's simulation.

    Attributes:
        dates: Those to step to. Those of payments are left out.
        walk: Whether any needs more than values on dates.
        between: Whether any looks between the steps.
        survival: Whether any watches a barrier there.
        spare: How many more normals a step then needs: 0 or 1.
        short_steps: Whether any is inexact on long steps, even when the steps are exact.
        bridges: Whether any takes a barrier or an extreme from bridges.
        extremes: Whether any draws an extreme from them.
        steered: Whether the spot's own normal has a mean, or is correlated with a rate's.
        joined: Whether all that the spot loads on is correlated with other assets' normals.
    """

    dates: Times
    walk: bool
    between: bool
    survival: bool
    spare: int
    short_steps: bool
    bridges: bool
    extremes: bool
    requests: Sequence[Observable]
    steered: bool = False
    joined: bool = False

    @staticmethod
    def of(requests: Sequence[Observable]) -> "Needs":
        between = [request for request in requests if isinstance(request, BETWEEN_DATES)]
        intervals = [request for request in between if isinstance(request, Interval)]
        dates = [r.date.ravel() for r in requests if isinstance(r, OfAsset)]
        dates += [request.start.ravel() for request in between]
        return Needs(
            numpy_for(*dates).concatenate([np.zeros(1), *dates]),
            bool(between),
            bool(intervals),
            any(isinstance(request, Survival) for request in intervals),
            int(any(r.bridge and r._is_drawn for r in intervals)),
            any(not r.bridge or isinstance(r, Average | JointSurvival) for r in intervals),
            any(r.bridge and isinstance(r, Survival | Minimum | Maximum) for r in intervals),
            any(r.bridge and isinstance(r, Minimum | Maximum) for r in intervals),
            requests,
        )

    def of_asset(self, asset: int) -> "Needs":
        own = Needs.of(requests_of_asset(self.requests, asset))
        return own._replace(steered=self.steered, joined=True)

    def with_knots(self, *knots: Times) -> Times:
        """The dates, and those in each of ``knots`` that are not after the last."""
        xp, last = numpy_for(self.dates), self.dates.max()
        return xp.concatenate(
            [self.dates, *(xp.minimum(xp.asarray(x, float), last) for x in knots)]
        )
