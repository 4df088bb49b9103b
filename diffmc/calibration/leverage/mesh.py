"""Where a fitted leverage has its nodes. A ``VolGrid``'s are static, so no vol may move them."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from diffmc.core.curve import knots_of
from diffmc.core.inputs import Numbers, as_duration, as_static, concrete
from diffmc.core.limits import check_count, in_figures
from diffmc.core.padding import repeating_last, rounded_up
from diffmc.market.surface import FittedSurface
from diffmc.models.cells import Cells
from diffmc.models.heston import Heston
from diffmc.models.surfaces import INSTANT, ImpliedSurface, Surface, VolGrid
from diffmc.sampling.rotations import Bisections

STEPS = 4  # in a period
DEFAULT_STEP = 1 / 32
_ROOTS = 12  # periods from today to any expiry at that step, even in the square root of time
_APART = 10 * INSTANT  # times that are closer count as one
_MOST_PERIODS = 1024
_MOST_SPOTS = 4096
_MOST_BREAKS = 32  # of a grid's times. Beyond that many they are taken to sample a smooth surface.
_EARLY = 1 / 4  # of the horizon: options are repriced from then on, though no expiry is so soon
_CORE, _REACH = 0.15, 2.5  # vols, for the first expiry's even nodes and the last one's farthest
_SPACING = 0.14  # beyond the core, as a share of the distance from the centre


def _expiries(surface: Any) -> np.ndarray:
    """The times at which its local vol may jump or turn, and its last."""
    if not isinstance(surface, VolGrid):
        return np.asarray(surface._knots if isinstance(surface, Surface) else ())
    times = np.array(surface.times)
    few = len(times) <= _MOST_BREAKS
    return times[times > 0] if few else np.append(surface._jumps, times[-1])


def _centre(surface: Any, spot: np.ndarray | None, core: float) -> float:
    """The surface's own guess at the spot, moved in whole cores if a known spot is far from it.

    So neither a small bump nor ``jit``, which hides the spot, moves the nodes.
    """
    if isinstance(surface, FittedSurface):
        guess = float(surface.chain.spot)
    elif isinstance(surface, ImpliedSurface):
        first = np.equal(surface.expiries, min(surface.expiries))
        guess = np.exp(np.median(np.log(surface.strikes)[first]))
    elif isinstance(surface, VolGrid):
        guess = np.exp(np.median(np.log(surface.spots)))
    elif spot is None:
        raise TypeError("with a function for the surface and a traced spot, give spots")
    else:
        guess = float(f"{spot:.1e}")
    return guess if spot is None else guess * np.exp(core * np.round(np.log(spot / guess) / core))


def _default_spots(
    surface: Any, spot: np.ndarray | None, first: float, horizon: float
) -> np.ndarray:
    """Close together where the first expiry needs them, and ever sparser beyond."""
    core = _CORE * math.sqrt(first)
    reach = np.arcsinh(_REACH * math.sqrt(horizon) / core)
    count = 8 * math.ceil(reach / _SPACING / 4)
    logs = core * np.sinh(np.linspace(-reach, reach, count))
    return _centre(surface, spot, core) * np.exp(logs.clip(-80, 80))


def _cut(start: float, end: float, step: float) -> np.ndarray:
    """The ends of the periods between those times."""
    longest, root = STEPS * step, math.sqrt(end) / _ROOTS * step / DEFAULT_STEP
    turn = (longest / root / 2) ** 2  # from then on a period would be too long

    def clock(time: float) -> float:
        return math.sqrt(min(time, turn)) / root + max(time - turn, 0) / longest

    low, high = clock(start), clock(end)
    if high > _MOST_PERIODS:
        raise ValueError(
            f"a fit to {end:g} years with max_step = {step:g} needs {in_figures(STEPS * high)} "
            f"steps; the limit is {STEPS * _MOST_PERIODS:,}"
        )
    ticks = np.linspace(low, high, max(math.ceil(high - low - 1e-6), 1) + 1)[1:-1]
    early = np.minimum(ticks, clock(turn))
    return np.append((early * root) ** 2 + (ticks - early) * longest, end)


class Mesh(NamedTuple):
    """The periods between the leverage's times, padded, and its log spots. It is data.

    Attributes:
        times: Today, and each period's end.
        count: How many periods are real.
        joined: 1 for each period whose local vol goes on from the last one's with no jump.
        checked: 1 for each at whose end options must be repriced.
    """

    times: Any
    lengths: Any
    count: Any
    joined: Any
    checked: Any
    bridge: Bisections
    cells: Cells

    @staticmethod
    def of(
        jumps: np.ndarray, turns: np.ndarray, first: float, horizon: float, step: float, spots: Any
    ) -> "Mesh":
        ends = np.unique(np.concatenate([[0, first, horizon], jumps, turns]).clip(max=horizon))
        ends = ends[np.append(np.diff(ends) > _APART, True)]
        what = "times at which they change, up to the horizon"
        check_count("surface and heston", len(ends) - 1, what, _MOST_PERIODS)
        times = np.concatenate([[0], *(_cut(*pair, step) for pair in itertools.pairwise(ends))])
        times = times[np.append(True, np.diff(times) > 3 * INSTANT)]  # or they would make a jump
        count = len(times) - 1
        room = rounded_up(count, coarsely=True)
        padded = repeating_last(times, room + 1)
        apart = abs(padded[:-1, None] - np.append(0, jumps)).min(1) > _APART
        real = np.arange(room) < count
        return Mesh(
            padded,
            np.diff(padded),
            np.uint32(count),
            1.0 * (apart & real),
            1.0 * (real & (padded[1:] > first - _APART)),
            Bisections.of(np.diff(times), room),
            Cells.of(np.log(spots)),
        )

    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The leverage's times, and where each is among all the periods' starts and ends."""
        times = np.c_[self.times[:-1] + INSTANT * (self.times[:-1] > 0), self.times[1:]].ravel()
        used = np.c_[self.joined == 0, np.ones(len(self.joined), bool)].ravel()
        places = np.flatnonzero(used[: 2 * self.count])
        return times[places], places


def nodes_for(
    heston: Heston, surface: Any, horizon: float | None, step: float, spots: Numbers | None
) -> tuple[Mesh, np.ndarray]:
    """The mesh, and the spots of its nodes."""
    expiries = _expiries(surface)
    if horizon is None and not expiries.any():
        raise ValueError("this surface has no last expiry, so give horizon, in years")
    horizon = float(expiries.max()) if horizon is None else as_duration("horizon", horizon)
    if horizon < 100 * _APART:
        raise ValueError(f"horizon must be at least {100 * _APART:g} years; got {horizon:g}")
    _cut(0, horizon, step)  # refuses a horizon that is too far, before it spoils the spots
    first = float(np.clip(expiries.min(initial=horizon), 1e-4 * horizon, _EARLY * horizon))
    if spots is None:
        spots = _default_spots(surface, concrete(heston.spot), first, horizon)
    spots = as_static("spots", spots, [1])
    check_count("spots", len(spots), "nodes", _MOST_SPOTS)
    if len(spots) < 2 or not (np.isfinite(spots).all() and (np.diff(spots, prepend=0) > 0).all()):
        raise ValueError(f"spots must be two or more, positive and increasing; got {spots}")
    turns = np.concatenate([knots_of(x) for x in heston._parameters])
    return Mesh.of(expiries, turns, first, horizon, step, spots), spots
