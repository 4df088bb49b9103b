"""The saddle-point shift of Glasserman, Heidelberger and Shahabuddin (1999).

It maximises ``log |G(z)| − |z|²/2``, the mode of the density that would give zero variance.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from diffmc.core.functions import Call, Setting, UserFunction
from diffmc.core.inputs import Numbers, as_count, check_type
from diffmc.core.product import Product
from diffmc.products.portfolio import Portfolio
from diffmc.sampling.assess import Stratification, assessed, warm_start
from diffmc.sampling.bases import Basis, Knots
from diffmc.sampling.composed import FittedSampler
from diffmc.sampling.curvature import best_eigenvector, log_payoff
from diffmc.sampling.problem import Problem, Recipe
from diffmc.sampling.proposals import Shift
from diffmc.sampling.random import Key, Stream, stream_key
from diffmc.sampling.search import Search, search

_PILOT = 1024
_MAX_STEPS = 200
_WALL = 1e10  # the objective where nothing pays, from which the line search backs away


def _starts(found: Search, basis: Basis, count: int) -> Array:
    """The mean of the paying paths, and the paths that matter most, which may be on other modes."""
    best = lax.top_k(found.pilot.log_importance(1), count - 1)[1]
    return basis.reduce(jnp.concatenate([found.centres.T, found.pilot.z[:, best]], axis=1)).T


class GHS(Recipe):
    """Importance sampling around the most important path, found by exact gradients.

    Args:
        knots: Make each factor's drift, and the eigenvector, piecewise linear in time with this
            many equally spaced knots, or with knots at these times. By default every step has its
            own value.
        stratify: ``"drift"``, or ``"eigenvector"`` for the best eigenvector of the Hessian.
        strata: How many strata.
        surrogate: A continuous product on the same dates (for ``expectation``, a function) to fit
            to, in place of one that jumps. A flex cap has one by default, by the paper's rule.
        basis: With ``knots``: ``"linear"``, ``"principal"`` or ``"polynomial"`` functions of time.
            Without, it may be a matrix with a row for each normal, whose columns span the shifts.
        tries: How many paying paths the optimiser starts from. The best result is kept.
        start: A fitted sampler from a similar problem, to start from.
    """

    surrogate: Any
    start: FittedSampler | None
    _span: Array | None  # the user's own knots or matrix
    _knots: Knots = eqx.field(static=True)
    _stratify: Stratification = eqx.field(static=True)
    tries: int = eqx.field(static=True)

    def __init__(
        self,
        knots: int | Numbers | None = None,
        stratify: str | None = None,
        strata: int = 100,
        surrogate: Any = None,
        *,
        basis: str | Numbers = "linear",
        tries: int = 6,
        start: FittedSampler | None = None,
    ) -> None:
        self._knots, self._span = Knots.of(knots, basis)
        self._stratify = Stratification.of(stratify, strata)
        if not isinstance(surrogate, Product | Portfolio | None):
            surrogate = UserFunction("surrogate", surrogate)
        self.surrogate = surrogate
        self.tries = as_count("tries", tries, 1, 64)
        check_type("start", start, (FittedSampler, type(None)), "a sampler returned by fit")
        self.start = start

    def _calls(self, setting: Setting) -> dict[str, Call]:
        return {"surrogate": Call("surrogate", (setting.normals(),))}

    def _fit(self, problem: Problem, key: Key) -> FittedSampler:
        import optimistix  # slow to import

        smooth, basis = problem.smooth(), self._knots.basis(problem.space, self._span)
        found = search(
            smooth,
            stream_key(key, Stream.PILOT.value),
            problem.pilot_size(min(max(_PILOT, 8 * basis.size), problem.pilot_size(None))),
            basis,
            settle=2,
            start=warm_start(self.start, problem, 1),
        )
        scales = found.pilot.scales()

        def objective(y: Array, _: None) -> tuple[Array, Array]:
            height = log_payoff(smooth, scales, basis.expand(y[:, None]))[0] - y @ y / 2
            return (jnp.where(jnp.isfinite(height), -height, _WALL),) * 2

        def climb(start: Array) -> tuple[Array, Array, Array]:
            tolerance = max(1e-6, 100 * float(jnp.finfo(start.dtype).eps))
            solver: Any = optimistix.LBFGS(tolerance, tolerance)
            solution = optimistix.minimise(
                objective, solver, start, has_aux=True, max_steps=_MAX_STEPS, throw=False
            )
            return solution.value, solution.aux, solution.stats["num_steps"]

        points, depths, steps = jax.vmap(climb)(_starts(found, basis, self.tries))
        depths = jnp.where(jnp.isfinite(points).all(1), depths, _WALL)
        succeeded = depths.min() < _WALL
        shift = basis.expand(jnp.where(succeeded & ~problem.certain, points[depths.argmin()], 0))

        direction, counts = self._stratify.direction(
            shift, lambda: best_eigenvector(smooth, scales, basis, shift, key)
        )
        counts |= {"paths": found.paths, "gradients": steps.sum()}
        strata = self._stratify.strata
        return assessed("GHS", problem, key, Shift(shift), succeeded, counts, direction, strata)
