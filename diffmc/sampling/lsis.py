"""Least-squares importance sampling (Capriotti, 2007).

With ``W = φ/q``, it minimises on a fixed pilot one of

    the second moment     E[(W^½ G)²]
    the pseudo-variance   E[(W^½ G − V W^−½)²],  for a guess V of the price.

The second is the variance plus ``(E[G] − V)²``. The paper's own (4.4) lacks the factor ``W^−½``,
and minimising it can ruin the fit. By default the pilot is drawn where the payoff pays, and
reweighted.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.special import logsumexp

from diffmc.core.inputs import Numbers, as_choice, as_count, check_type
from diffmc.sampling.assess import Stratification, assessed, warm_start
from diffmc.sampling.bases import Basis, Knots
from diffmc.sampling.composed import FittedSampler
from diffmc.sampling.curvature import best_eigenvector
from diffmc.sampling.problem import Problem, Recipe, as_pilot
from diffmc.sampling.proposals import Density, Mixture, Proposal, Shift, ShiftScale
from diffmc.sampling.random import Key, Stream, stream_key
from diffmc.sampling.search import Pilot, Search, log_size, plain_pilot, search, unit

# Below 1/√2 the variance is infinite, though no sample shows it.
LEAST_SCALE = 0.72
_LEAST_WEIGHT = 0.01
_LARGEST_EXPONENT = 15.0  # residuals start with a unit sum of squares, so this is far uphill
_LARGEST_DENSE = 64
_MAX_STEPS = 100
_PLAIN_PILOT = 512


class _Family(NamedTuple):
    """Starting parameters, and the proposal for any parameters once ``expand`` has mapped them."""

    start: Any
    proposal: Callable[[Any, Callable[[Array], Array]], Proposal]


def _family(name: str, found: Search, basis: Basis) -> _Family:
    centres = basis.reduce(found.centres.T)
    if name == "shift":
        return _Family(centres[:, 0], lambda y, expand: Shift(expand(y)))
    if name == "shift_scale":
        axis = unit(centres[:, 0] + 1e-9)

        def stretched(parameters: Any, expand: Any) -> Proposal:
            scale = LEAST_SCALE + (1 - LEAST_SCALE) * parameters[1] ** 2
            return ShiftScale(expand(parameters[0]), scale, expand(axis))

        return _Family((centres[:, 0], jnp.ones(())), stretched)

    def mixed(parameters: Any, expand: Any) -> Proposal:
        shares = jax.nn.softmax(jnp.append(0.0, parameters[1])) + _LEAST_WEIGHT
        return Mixture(expand(parameters[0]).T, shares / shares.sum())

    return _Family((centres, jnp.log(found.weights[1:] / found.weights[0])), mixed)


def _residuals(objective: str, pilot: Pilot, first: Array) -> Callable[[Array], Array]:
    """From the pilot's ``log W`` to residuals. ``first`` is ``log W`` at the start."""

    def bounded_exp(x: Array) -> Array:
        return jnp.exp(jnp.minimum(x, _LARGEST_EXPONENT))

    importance = pilot.log_importance(2)
    total = logsumexp(importance + first)
    if objective == "second_moment":
        return lambda log_weight: bounded_exp((importance + log_weight - total) / 2)

    shares, signs = pilot.log_shares(2), jnp.sign(pilot.values)
    # The pilot's own price is the guess, in the units that give each output a second moment of 1.
    log_mass = pilot.log_weight - np.log(len(first))
    guess = (signs * jnp.exp((shares + log_mass) / 2)).sum(-1, keepdims=True)

    def residuals(log_weight: Array) -> Array:
        paid = signs * bounded_exp((shares + log_weight - total) / 2)
        exponent = log_size(guess) + (log_mass - log_weight - total) / 2
        return (paid - jnp.sign(guess) * bounded_exp(exponent)).ravel()

    return residuals


def _least_squares(residuals: Callable[[Any], Array], start: Any) -> tuple[Any, Array]:
    import lineax  # slow to import, like optimistix
    import optimistix

    flat, unravel = ravel_pytree(start)
    dense = len(flat) <= _LARGEST_DENSE
    inner = lineax.Cholesky() if dense else lineax.CG(rtol=1e-3, atol=1e-12, max_steps=50)
    solver: Any = optimistix.LevenbergMarquardt(1e-4, 1e-4, linear_solver=lineax.Normal(inner))
    solution: Any = optimistix.least_squares(
        lambda y, _: residuals(unravel(y)), solver, flat, max_steps=_MAX_STEPS, throw=False
    )
    return unravel(solution.value), solution.stats["num_steps"]


class LSIS(Recipe):
    """Importance sampling, fitted to the variance itself by Levenberg-Marquardt.

    Args:
        family: ``"shift"``; ``"shift_scale"``, which also scales along the shift, by 0.72 or more;
            ``"mixture"`` of shifts; or your own ``Density``.
        knots: Make each factor's drift piecewise linear in time, with this many equally spaced
            knots, or with knots at these times; one is a constant. By default every step has its
            own.
        stratify: ``"drift"`` or ``"eigenvector"``, to stratify along that direction as well.
        strata: How many strata.
        pilot: The paths in each stage of the fit; 4,096 by default, or 512 without a search.
        components: How many shifts a mixture has.
        objective: ``"second_moment"`` or ``"pseudo_variance"``.
        basis: With ``knots``: ``"linear"``, ``"principal"`` or ``"polynomial"`` functions of time.
            Without, it may be a matrix with a row for each normal, whose columns span the shifts.
        start: A fitted sampler from a similar problem, to start from.
        search: False fits to one pilot of plain paths, as Capriotti does, and checks the fit on as
            many more. It fails, with a warning, where few of them pay.
    """

    _density: Density | None
    start: FittedSampler | None
    family: str = eqx.field(static=True)
    _span: Array | None  # the user's own knots or matrix
    _knots: Knots = eqx.field(static=True)
    _stratify: Stratification = eqx.field(static=True)
    pilot: int | None = eqx.field(static=True)
    components: int = eqx.field(static=True)
    objective: str = eqx.field(static=True)
    search: bool = eqx.field(static=True)

    def __init__(
        self,
        family: str | Density = "shift",
        knots: int | Numbers | None = None,
        stratify: str | None = None,
        strata: int = 100,
        pilot: int | None = None,
        *,
        components: int = 2,
        objective: str = "second_moment",
        basis: str | Numbers = "linear",
        start: FittedSampler | None = None,
        search: bool = True,
    ) -> None:
        if isinstance(family, Density):
            self._density, self.family = family, "own"
        else:
            self._density = None
            self.family = as_choice("family", family, ("shift", "shift_scale", "mixture"))
        self._knots, self._span = Knots.of(knots, basis)
        self._stratify = Stratification.of(stratify, strata)
        self.pilot = as_pilot(pilot)
        components = as_count("components", components, 2, 16)
        self.components = components if self.family == "mixture" else 1
        self.objective = as_choice("objective", objective, ("second_moment", "pseudo_variance"))
        check_type("start", start, (FittedSampler, type(None)), "a sampler returned by fit")
        check_type("search", search, bool, "True or False")
        self.start, self.search = start, search

    def _with_own_functions(self, fitted: Any) -> Any:
        if not isinstance(getattr(fitted, "proposal", None), Density):
            return fitted
        density = eqx.tree_at(lambda d: d.params, self._density, fitted.proposal.params)
        return eqx.tree_at(lambda sampler: sampler.proposal, fitted, density)

    def _own_family(self) -> _Family:
        earlier = getattr(self.start, "proposal", None)
        density = earlier if isinstance(earlier, Density) else self._density
        assert density is not None
        return _Family(
            density.params, lambda params, _: eqx.tree_at(lambda d: d.params, self._density, params)
        )

    def _fit(self, problem: Problem, key: Key) -> FittedSampler:
        basis = self._knots.basis(problem.space, self._span)
        size = problem.pilot_size(self.pilot or (None if self.search else _PLAIN_PILOT))
        found = (search if self.search else plain_pilot)(
            problem,
            stream_key(key, Stream.PILOT.value),
            size,
            basis,
            count=self.components,
            start=warm_start(self.start, problem, self.components),
        )
        pilot, own = found.pilot, self.family == "own"
        family = self._own_family() if own else _family(self.family, found, basis)
        # The built-in weights depend on z only through its coordinates in the basis.
        points = pilot.z if own else basis.reduce(pilot.z)

        def log_weight(parameters: Any) -> Array:
            return family.proposal(parameters, lambda y: y)._log_weight(points)

        residuals = _residuals(self.objective, pilot, log_weight(family.start))
        best, steps = _least_squares(lambda p: residuals(log_weight(p)), family.start)
        succeeded = pilot.is_usable & jnp.isfinite(ravel_pytree(best)[0]).all()
        best = jax.tree.map(
            lambda x, y: jnp.where(succeeded & ~problem.certain, x, y), best, family.start
        )
        proposal = family.proposal(best, basis.expand)

        shifts = jnp.atleast_2d(getattr(proposal, "shift", found.centres))
        drift = shifts[getattr(proposal, "weights", jnp.ones(1)).argmax()]
        direction, counts = self._stratify.direction(
            drift,
            lambda: best_eigenvector(problem.smooth(), pilot.scales(), basis, drift, key),
        )
        counts |= {"paths": found.paths, "least-squares steps": steps}
        strata, check = self._stratify.strata, None if self.search else size
        return assessed("LSIS", problem, key, proposal, succeeded, counts, direction, strata, check)
