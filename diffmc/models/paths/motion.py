"""All that a model of spots states: its coefficients, and how normals become a path."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from diffmc.core.arrays import nonzero
from diffmc.core.batching import over_paths
from diffmc.core.grid import TimeGrid
from diffmc.core.loops import scan_steps
from diffmc.core.model import Normals
from diffmc.core.special import safe_sqrt
from diffmc.models.curves.factors import FEW_FACTORS
from diffmc.models.paths.arrivals import Arrivals
from diffmc.models.paths.forwards import Forwards
from diffmc.models.paths.roughness import Roughness

# For a coarse path of `mlmc`, the fine path's normals within each of its own steps.
FineNormals = Float[Array, "steps stride factors paths"]
ByStep = Float[Array, "steps *assets paths"]


class Path(NamedTuple):
    """A chunk of paths, with a row for each step. A model gives what it has of the optional parts.

    Attributes:
        x: The spot at the step's end, in its motion's coordinate.
        loadings: The step's move for a unit of each of its Brownian normals.
        centre: The step's mean end, where that and ``loadings`` give its whole law.
        increments: For one asset whose moves, given all else, are independent normals: each move's
            deviation and its standard normal.
        variance: The spot's instantaneous variance at the step's end.
        interest: A random short rate's integral over the step.
        ratios: Likelihood ratios, for what the derivatives of the rest leave out.
        scored: Positive if those hold much of the derivatives in the diffusion's parameters.
        jumps: The part of the move that comes at the very end of its step.
        arrivals: The part of a logarithm's move that comes in jumps inside its step.
        slopes: The share by which the step's variance grows for each unit that the path is higher.
        midway: The loadings halfway along the move, if bridges are to take those.
        hidden: More of the state, in which NaN is a failure too.
        diffusive: The part of the deviation in ``increments`` that the spot's own normal drives,
            if that is not all of it.
        nudges: Zeros, whose derivatives are those by which ``ratios`` move the first normal.
        unevenness: By how much the step's root-mean-square vol exceeds its mean, times ``√dt``.
        own_nudges: The second normal, which is the spot's own, and the same for that.
        rate_factors: Those of the ``HullWhite`` that gave the ``interest``.
        foreign_factors: Those of other currencies' rates, the outermost ``Quanto``'s first.
    """

    x: ByStep
    loadings: Float[Array, "steps *assets factors #paths"]
    centre: ByStep | None = None
    increments: tuple[Array, Array] | None = None
    variance: ByStep | None = None
    interest: ByStep | None = None
    ratios: ByStep | None = None
    scored: Float[Array, " #paths"] | None = None
    jumps: ByStep | None = None
    arrivals: Arrivals | None = None
    slopes: Float[Array, "steps *assets #paths"] | None = None
    midway: Float[Array, "steps factors paths"] | None = None
    hidden: Float[Array, "steps size paths"] | None = None
    diffusive: ByStep | None = None
    nudges: ByStep | None = None
    unevenness: ByStep | None = None
    own_nudges: tuple[ByStep, ByStep] | None = None
    rate_factors: tuple[ByStep, ...] = ()
    foreign_factors: tuple[ByStep, ...] = ()

    def column(self, i: int) -> "Path":
        """That of one of several assets."""
        parts = {x: getattr(self, x) for x in ("x", "loadings", "centre", "jumps", "slopes")}
        own = {name: x[:, i] for name, x in parts.items() if x is not None and x.ndim > 2}
        return self._replace(**own)

    def given(self, known: Array, share: Array | float = 1.0) -> "Path":
        """Where the spot's own normal was ``known`` plus a ``share`` of a standard one."""
        if self.own_nudges is not None:  # the ratios took that normal for a standard one
            normal, nudge = self.own_nudges
            free, move = (normal - known) / nonzero(share), nudge / nonzero(share)
            missed = nudge * (normal + nudge / 2) - move * (free + move / 2)
            self = self.weighted(jnp.exp(missed))._replace(own_nudges=(free, move))
        if self.increments is None:
            return self
        (deviation, normal), own = self.increments, self.diffusive
        if own is None:
            return self._replace(increments=(deviation * share, (normal - known) / nonzero(share)))
        left = safe_sqrt(deviation**2 - own**2 * (1 - share**2))
        normal = (deviation * normal - own * known) / nonzero(left)
        return self._replace(increments=(left, normal), diffusive=own * share)

    def weighted(self, ratios: Array) -> "Path":
        return self._replace(ratios=ratios if self.ratios is None else ratios * self.ratios)


class Traits(NamedTuple):
    """What the estimators must know of a motion. Each is as for a ``Simulation``."""

    random: ArrayLike = True
    state: int = 1
    on_a_bound: ArrayLike = False
    unstable: ArrayLike = False
    wide_bumps: ArrayLike = False
    density: ArrayLike = False
    commutative: bool = True


class Brownian(NamedTuple):
    """How the spots' Brownian motions load on a step's leading normals.

    Attributes:
        spots: A unit row for each asset.
        own: For each asset, a direction in the normals that moves no vol. They are orthonormal.
    """

    spots: Float[Array, "#steps assets factors"]
    own: Float[Array, "assets factors"]

    @staticmethod
    def along(direction: Any) -> "Brownian":
        """For one asset."""
        return Brownian(direction[None, None], direction[None])

    @staticmethod
    def beside_a_vol(rho: Float[Array, " #steps"]) -> "Brownian":
        """The first normal drives the vol, and the second is the spot's own."""
        spots = jnp.stack([rho, safe_sqrt(1 - rho**2)], 1)
        return Brownian(spots[:, None], np.array([[0.0, 1.0]]))  # type: ignore[arg-type]

    def on_own(self, covariances: Float[Array, "#steps assets size"]) -> Array:
        """The covariances that the own normals need with some others, for the spots to have these.

        A spot that has no normal of its own can have none.
        """
        loadings = jnp.einsum("sik,jk->sij", self.spots, self.own, precision="highest")
        if len(self.own) == 1:
            return covariances / jnp.where(loadings == 0, jnp.inf, loadings)
        return jnp.linalg.solve(loadings, covariances)


def combined(matrix: Float[Array, "#steps rows columns #paths"], z: Array) -> Array:
    """The matrix times each step's leading normals, or each of its fine steps'."""
    matrix = matrix if z.ndim == 3 else matrix[:, None]
    columns = matrix.shape[-2]
    if columns > FEW_FACTORS:
        return (matrix * z[..., None, :columns, :]).sum(-2)
    # Written out, a short sum fuses with its neighbours.
    terms = (matrix[..., j, :] * z[..., j : j + 1, :] for j in range(columns))
    return functools.reduce(operator.add, terms)


Move = Callable[[PyTree, Normals, FineNormals | None], Path]


class Motion(NamedTuple):
    """A model on a grid. Jumps, dividends and likelihood ratios each turn one motion into another.

    Attributes:
        factors: The normals that a step uses.
        coefficients: All that depends on the parameters but not on the path.
        move: From the coefficients, which then have a last axis over the paths, and the normals.
        forwards: If given, ``x`` is the logarithm of the spot over these forward prices.
        start: Otherwise, ``x`` today.
        log: Whether ``x`` is a logarithm.
        variance: Today's, if the path has one.
        vol_may_vanish: Whether the spot may move in a step that has no variance.
        memoryless: Whether a step's move in ``x`` is independent of ``x`` so far.
        brownian: By default, the first normal is the one spot's own.
        roughness: Of a vol that has noise finer than the steps.
    """

    factors: int
    coefficients: PyTree
    move: Move
    traits: Traits = Traits()
    forwards: Forwards | None = None
    start: Array | None = None
    log: bool = True
    variance: Array | None = None
    vol_may_vanish: bool = False
    memoryless: bool = False
    brownian: Brownian = Brownian.along(np.ones(1))
    roughness: Roughness | None = None

    def then(self, more: PyTree, change: Callable[[PyTree, Path, Normals], Path]) -> "Motion":
        """With ``more`` coefficients, by which each path is changed afterwards."""

        def move(coefficients: PyTree, z: Normals, fine: FineNormals | None) -> Path:
            return change(coefficients[1], self.move(coefficients[0], z, fine), z)

        return self._replace(coefficients=(self.coefficients, more), move=move)


def take_steps(
    step: Callable[..., tuple[PyTree, PyTree]], coefficients: PyTree, z: Normals, grid: TimeGrid
) -> Any:
    """The stacked outputs of ``step(state, z, time, dt, shared, row)``, written for one path.

    It returns the next state and an output. ``coefficients`` are today's state, what all steps
    share, and a row for each step.
    """
    (start, shared, rows), paths = coefficients, z.shape[-1]

    def advance(state: PyTree, shared: PyTree, inputs: PyTree) -> tuple[PyTree, PyTree]:
        *when, row = inputs
        return over_paths(step, paths, state, *when, shared, row)

    start = jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], paths)), start)
    clock = jnp.asarray(grid.clock[:-1, None].clip(0)), jnp.asarray(grid.dt[:, None])
    return scan_steps(advance, start, shared, (z, *clock, rows), grid._count)
