"""Looking for jumps and kinks that derivatives cannot see.

A result that missed one would be plausible and wrong: a digital would get no delta, and a call no
gamma. Reading a payoff's operations is not enough, since ``where(s > k, s − k, 0)`` is continuous.
So a payoff with a suspect operation is bisected along segments between pilot paths, towards
wherever its change is least explained by its slope. What is left at the end is a jump.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.arrays import with_paths
from diffmc.core.breaks import step_p
from diffmc.core.dates import Undated
from diffmc.core.doubts import Doubt, flag
from diffmc.core.internals import MAY_JUMP, MAY_KINK, equations, operation
from diffmc.core.model import Model
from diffmc.core.observables import Deflator, LogSpot, Spot
from diffmc.engine.breaks.smoothing import is_indicator
from diffmc.engine.kernel import Estimator, Integrand, fixed_pilot
from diffmc.engine.plan.book import entries_of, requests_of
from diffmc.engine.plan.contract import Discounted
from diffmc.engine.plan.plan import plan
from diffmc.engine.programs.compiled import compiled, constant

_MAY_JUMP = MAY_JUMP | {"nested sites"}
_SPREADS = (1.0, 2.0, 3.0, 4.0)  # of the pilot's normals, so that it reaches far-off strikes
_PARTNERS = (1, 2, 3, 4)

Along = Callable[[Array], Array]


def _along_segments(integrand: Integrand, soft: bool) -> tuple[Along, int]:
    """The payoff at a share of the way from each pilot path's observations to another's."""
    kernel = integrand._kernel(Estimator(order=2 if soft else 0, searching=soft))
    z, (coefficients, terms) = fixed_pilot(kernel.space.dim), with_paths(kernel.inputs)
    observed = kernel.observe(coefficients, z * np.resize(_SPREADS, z.shape[1]))
    count = z.shape[1] * len(_PARTNERS)

    def between(share: Array, x: Array) -> Array:
        if x.shape[-1] == 1:
            return x
        here = jnp.tile(x, len(_PARTNERS))
        there = jnp.concatenate([jnp.roll(x, shift, -1) for shift in _PARTNERS], -1)
        return here + share * (there - here)

    def values(share: Array) -> Array:
        return kernel.pay(terms, jax.tree.map(functools.partial(between, share), observed), count)

    return _combined(values, count), count


def _combined(values: Along, count: int) -> Along:
    """Rows, scaled and added with unequal weights, so that their jumps cannot cancel."""
    start = jnp.nan_to_num(values(jnp.zeros(count)), posinf=0, neginf=0)
    sizes = start.std(1, keepdims=True) + 1e-3 * abs(start).mean(1, keepdims=True)
    weights = jnp.sqrt(jnp.arange(2.0, 2 + len(sizes)))[:, None]
    return lambda share: (weights / jnp.where(sizes == 0, 1, sizes) * values(share)).sum(0)


def _slope(f: Along) -> Along:
    return lambda share: jax.jvp(f, (share,), (jnp.ones_like(share),))[1]


def _breaks(f: Along, count: int) -> Array:
    """Whether ``f`` jumps on some segment."""
    halvings, least = (44, 1e-5) if jnp.zeros(()).dtype == np.float64 else (17, 1e-2)

    def halve(ends: Array, i: Array) -> tuple[Array, Array]:
        # The first two rounds only find the values and slopes at the segments' own ends.
        share = jnp.where(i < 2, i, ends[:, 0].mean(0))
        middle = jnp.stack([share, *jax.jvp(f, (share,), (jnp.ones(count),))])
        halves = jnp.stack([ends[0], middle]), jnp.stack([middle, ends[1]])
        left, right = (
            abs(b[1] - a[1] - (a[2] + b[2]) / 2 * (b[0] - a[0])) for a, b in map(tuple, halves)
        )
        return jnp.where(jnp.where(i < 2, i == 1, left >= right), *halves), middle[1]

    ends, values = lax.scan(halve, jnp.zeros((2, 3, count)), jnp.arange(2.0 + halvings))
    values = jnp.nan_to_num(values, posinf=0, neginf=0)
    change, rounding = jnp.ptp(values, 0), 64 * jnp.finfo(values.dtype).eps * abs(values).max(0)
    return (abs(ends[1, 1] - ends[0, 1]) > least * (change + change.mean()) + rounding).any()


def _operations(f: Along, count: int) -> set[str]:
    names, sites = set(), []
    for equation in equations(jax.make_jaxpr(f)(jnp.zeros(count))):
        inputs = equation.invars
        if equation.primitive is step_p:
            sites.append(is_indicator(equation.params))
        if len(inputs) != 2 or inputs[0] is not inputs[1]:  # x != x only looks for NaN
            names.add(operation(equation))
    return names | ({"nested sites"} if any(sites) and len(sites) > 1 else set())


def is_discontinuous(integrand: Integrand) -> Array:
    """Whether the payoff is discontinuous, by ``indicator`` or in any other way."""
    stated = integrand._discontinuous()
    if stated is not None:
        return jnp.asarray(stated)
    f, count = _along_segments(lax.stop_gradient(integrand), soft=False)
    suspect = _operations(f, count) & (_MAY_JUMP | {step_p.name})
    return _breaks(f, count) if suspect else jnp.asarray(False)


@compiled
def _unseen(integrand: Integrand, *, order: int) -> Array | None:
    operations, found = _operations(*_along_segments(integrand, soft=False)), []
    if not operations & (_MAY_JUMP | (MAY_KINK if order > 1 else set())):
        return None
    f, count = _along_segments(integrand, soft=True)
    if operations & _MAY_JUMP:
        found.append(flag(Doubt.MISSED_JUMP, _breaks(f, count)))
    if order > 1:
        found.append(flag(Doubt.MISSED_KINK, _breaks(_slope(f), count)))
    return jnp.stack(found).sum(dtype=jnp.int32)


@compiled
def _model_breaks(undated: Undated) -> Array | None:
    if (own := undated.model._user_coefficients()) is None:
        return None
    fn, centre, vol = own
    z = fixed_pilot(len(centre))
    count = z.shape[1]
    states = centre[:, None] + vol[:, None] * z * np.resize(_SPREADS, count) / 2

    def values(share: Array) -> Array:
        points = states + share * (jnp.roll(states, 1, 1) - states)
        return jax.vmap(fn, -1, -1)(points, jnp.geomspace(0.02, 10, count))

    f = _combined(values, count)
    return (
        flag(Doubt.JUMPING_MODEL, _breaks(f, count)) if _operations(f, count) & _MAY_JUMP else None
    )


def unseen_breaks(integrand: Integrand, order: int, scores: bool = False) -> Array | None:
    """The doubts about derivatives up to ``order``; None if the code rules them out.

    With ``scores``, only what the likelihood ratio leaves to pathwise derivatives counts.
    """
    unknown, base = integrand._of_unknown_smoothness(), integrand._root
    found = []
    if unknown is not None and not (scores and _sees_only_frozen_spots(unknown)):
        found.append(_unseen(plan(constant(unknown)).integrand, order=order))
    if isinstance(base, Discounted) and not scores and _holds_functions(base.model):
        found.append(_model_breaks(constant(Undated.of(base.model))))
    flags = [each for each in found if each is not None]
    return functools.reduce(operator.or_, flags) if flags else None


def _holds_functions(model: Model) -> bool:
    return type(model)._user_coefficients is not Model._user_coefficients


def _sees_only_frozen_spots(contract: Any) -> bool:
    model, scores = contract.model, Estimator(scores=True)
    calendars = [c.for_run("it", model, scores) for _, c in entries_of(model, contract.items)]
    seen = [request for request in requests_of(calendars) if not isinstance(request, Deflator)]
    return not model._drops and all(
        isinstance(request, Spot | LogSpot) and request.date.all() for request in seen
    )
