"""Keeping an exercise policy, and bounding what it leaves (Andersen and Broadie, 2004).

With ``h`` the deflated exercise value and ``Q`` the policy's value of going on, the option is worth
at most the policy's price plus the mean of

    max_n [ h_n − L_n − Σ_{j<n} (L_j − Q_j) ],    L = h where the policy exercises, and else Q.

``h`` and ``Q`` come from inner paths that share the outer path's normals up to the date, so any
model and product will do. Their noise can only widen the bound.
"""

import dataclasses
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.checked import enforce_rules
from diffmc.core.doubts import EXPLANATIONS, Doubt, warn
from diffmc.core.estimate import Estimate
from diffmc.core.grid import reached
from diffmc.core.inputs import as_count, check_type, concrete
from diffmc.core.model import Model
from diffmc.engine.estimate import Settings, estimates
from diffmc.engine.fit.policies import with_policies
from diffmc.engine.judge.announce import announced
from diffmc.engine.kernel import AS_WRITTEN, Derived, Estimator, Kernel
from diffmc.engine.plan.contract import Discounted
from diffmc.engine.run.jobs import Job
from diffmc.exercise.american import American
from diffmc.exercise.bermudan import Bermudan
from diffmc.exercise.cancellable import Cancellable
from diffmc.exercise.pilot import Observer
from diffmc.exercise.right import Right
from diffmc.sampling.plain import Plain
from diffmc.sampling.random import Stream, as_key, stream_key
from diffmc.sampling.rotations import Bridge
from diffmc.sampling.sobol import sobol_normals

Option = TypeVar("Option", Bermudan, American, Cancellable)


def _check(product: Any) -> None:
    kinds = Bermudan, American, Cancellable
    check_type("product", product, kinds, "a Bermudan, an American or a Cancellable")


def _with_policy(
    model: Model, product: Option, key: Any, max_step: float | None, scheme: str | None
) -> Discounted:
    _check(product)
    contract = Discounted.given(model, product, max_step, scheme)
    enforce_rules(contract, advise=False)
    return with_policies(contract, as_key(key))


def fit_exercise(
    model: Model,
    product: Option,
    *,
    key: Any,
    max_step: float | None = None,
    scheme: str | None = None,
) -> Option:
    """The option with a ``policy`` fitted to the model, which later calls use as it is.

    ``price`` would fit the same one, given the same key. Under another model it stays a valid
    policy, and so still gives a bound.
    """
    _check(product)
    fitted: Any = _with_policy(model, product._with_policy(None), key, max_step, scheme).items[0]
    # Under a transformation the doubts are unknown here, and go on to mark every price.
    doubts = concrete(fitted._doubts(model))
    for doubt in Doubt(0 if doubts is None else int(np.bitwise_or.reduce(doubts, axis=None))):
        warn(EXPLANATIONS[doubt])
    return fitted


class _Gap(Derived):
    base: Discounted
    inner: int = eqx.field(static=True)

    def _of_unknown_smoothness(self) -> None:
        return None

    def _kernel(self, estimator: Estimator = AS_WRITTEN) -> Kernel:
        own, inner, observer = self.base._kernel(), self.inner, Observer.of(self.base._planned())
        space = observer.space

        def outcomes(z: Array) -> tuple[Array, Array]:
            return observer.each(lambda right, *path: right._outcomes(*path), z)

        count = len(observer.shapes(outcomes)[0])
        known = reached(space.times, observer.payments[:count]) * space.factors

        def gap(z: Array) -> Array:
            # The outer path's own bits key its inner points, which makes outer paths independent.
            words = lax.bitcast_convert_type(
                jnp.resize(jnp.append(z, 0), (2,)).astype(jnp.float32), jnp.uint32
            )

            def going_on(date: tuple[Array, Array]) -> tuple[Array, Array, Array]:
                number, shared = date
                fresh = sobol_normals(stream_key(words, number), space.dim, 1, inner)[:, 0]
                paths = jnp.where(
                    np.arange(space.dim)[:, None] < shared, z[:, None], Bridge()(space, fresh)
                )
                values, exercises = outcomes(paths)
                later = exercises & (np.arange(len(values))[:, None] > number)
                first = later & (jnp.cumsum(later, 0) == 1)
                return (
                    jnp.where(first, values, 0).sum(0).mean(),
                    values[number].mean(),
                    exercises[number, 0],
                )

            q, h, exercises = lax.map(going_on, (np.arange(len(known)), known))
            excess = jnp.where(exercises, h - q, 0)
            candidates = jnp.where(exercises, 0, h - q) - (jnp.cumsum(excess) - excess)
            # Exercise for nothing is never best, so those dates need not count.
            return jnp.maximum(jnp.where(h > 0, candidates, -jnp.inf).max(), -excess.sum())

        def pay(terms: Any, z: Array, paths: int) -> Array:
            return lax.map(gap, z.T)[None]

        return Kernel(space, (), (None, None), lambda _, z: z, pay, certain=True, flags=own.flags)


def upper_bound(
    model: Model,
    product: Option,
    *,
    key: Any,
    paths: int | None = None,
    outer: int = 512,
    inner: int = 512,
    max_step: float | None = None,
    scheme: str | None = None,
) -> Estimate:
    """An estimate whose mean is at least the option's true value, as ``price``'s is at most.

    It is the policy's price on ``paths``, plus the duality gap on ``outer`` paths, each of which
    starts ``inner`` more on every exercise date. More ``inner`` paths tighten it. Where the
    issuer chooses, ``price`` is the upper bound, and this is the lower.
    """
    contract = _with_policy(model, product, key, max_step, scheme)
    nested = _Gap(jax.lax.stop_gradient(contract), as_count("inner", inner, 2, 2**16))
    outer, own_key = as_count("outer", outer, 2, 2**24), stream_key(as_key(key), Stream.FRESH.value)
    low = estimates(Job(), contract, Settings(key, paths, None, None, None, None))["value"]
    if not isinstance(contract.items[0]._prepared(model)[0], Right):  # type: ignore[union-attr]
        return announced(contract, low)  # an American digital needs no policy
    gap = estimates(Job(), nested, Settings(own_key, outer, Plain(), None, 16, None))["value"]
    # The gap is zero on most paths and small on the rest, so its own tail says little.
    flags = low.flags | (gap.flags & Doubt.NON_FINITE.value)
    sign = -1 if getattr(product, "by", None) == "issuer" else 1
    value, stderr = low.value + sign * gap.value, jnp.hypot(low.stderr, gap.stderr)
    result = dataclasses.replace(low, value=value, stderr=stderr, flags=flags)
    return announced(contract, result)
