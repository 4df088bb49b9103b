"""Whether the default time steps bias a price.

Each path of a pilot is run on the default steps, and again on halved ones through the same
Brownian points. The halves are also taken in reverse order, which cancels most of the difference's
noise (Giles and Szpruch, 2014). For a scheme of weak order ``p`` the mean difference is the share
``1 − 2⁻ᵖ`` of the bias. The pilot doubles until that is clearly within what is allowed, or clearly
beyond it.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.arrays import numpy_for, with_paths
from diffmc.core.doubts import Doubt
from diffmc.core.estimate import Estimate
from diffmc.core.inputs import placed
from diffmc.core.limits import MAX_DIM, MAX_STEPS, PILOT_CHUNK
from diffmc.core.model import Model
from diffmc.core.modules import edited
from diffmc.engine.kernel import Estimator
from diffmc.engine.plan.contract import Discounted
from diffmc.engine.plan.planned import Planned
from diffmc.engine.programs.compiled import compiled_for_chunks
from diffmc.engine.programs.devices import from_all_devices, on_devices, this_device
from diffmc.sampling.composed import proposal_of
from diffmc.sampling.random import Key, Stream, normals, stream_key
from diffmc.sampling.sampler import Sampler

# A price may miss by 0.5% or four standard errors. Sampling takes up the rest of each.
_SHARE, _ERRORS = 0.004, 2.0
_LEAST_PATHS = 512
_LEAST_PAYING = 50  # effective paths, before a small difference is believed
# The pilot's greatest size over the run's, for a path that costs five. It is the first if the price
# is surely right, and otherwise grows as the bias passes so many of the pilot's own errors.
_BUDGETS, _EVIDENCE = np.array([1 / 8, 1 / 4, 1, 4]), (0.0, 1.25, 2.25)
_SLOW_ORDER = 0.75  # below it, the differences are too noisy for a small pilot to show a bias


class Run(NamedTuple):
    """What the run has found, with an entry for each value."""

    value: Array
    stderr: Array
    ess: Array
    paths: Any


def _differences(
    contract: Discounted | Planned, model: Model, sampler: Sampler, key: Key
) -> Callable[[Array], Array] | None:
    """From a chunk's number to sums over its paths; None if the steps cannot be halved.

    They are of the bias, of its square, and of the bias that the model's tolerance in vol allows.
    """
    estimator = Estimator(condition="never" if sampler.weighted else "values")
    coarse = contract._kernel(estimator)
    (times, factors), dim = coarse.space, coarse.space.dim
    if not dim or 2 * len(times) > MAX_STEPS or 2 * dim > MAX_DIM:
        return None
    fine = contract.stepped(parts=2)._kernel(estimator)
    if (fine.space.dim, fine.space.factors) != (2 * dim, factors):
        return None
    # Controls may have added dates to those that the sampler was made for.
    proposal = proposal_of(sampler, coarse.space) if sampler._dimension in (None, dim) else None
    slack, removed = model._vol_tolerance(times[-1]), 1 - 0.5**model._weak_order

    def sums(chunk: Array) -> Array:
        index = chunk * np.uint32(PILOT_CHUNK) + jnp.arange(PILOT_CHUNK, dtype=jnp.uint32)
        x, w = normals(key, index, 2 * dim).reshape(dim, 2, -1).swapaxes(0, 1)
        z = x if proposal is None else proposal._sample(x, lambda y: y)
        first, second = (
            (z + s * w).reshape(len(times), factors, -1) / math.sqrt(2) for s in (1, -1)
        )
        halves = jnp.concatenate([jnp.stack([first, second], 1), jnp.stack([second, first], 1)], -1)
        finer = fine.values(with_paths(fine.inputs), halves.reshape(2 * dim, -1))
        columns = z if slack is None else jnp.concatenate([z, (1 + slack) * z], -1)
        own = coarse.values(with_paths(coarse.inputs), columns)
        halved = (finer[:, :PILOT_CHUNK] + finer[:, PILOT_CHUNK:]) / 2
        bias = (own[:, :PILOT_CHUNK] - halved) / removed
        found = jnp.stack([bias, own[:, -PILOT_CHUNK:] - own[:, :PILOT_CHUNK]])
        if proposal is not None:
            found *= jnp.exp(proposal._log_weight(z))[None, None]
        bias, allowed = jnp.where(jnp.isfinite(found), found, 0)
        return jnp.stack([bias, bias**2, allowed]).sum(-1)

    return sums


def _weighed(evidence: Any, value: Any, stderr: Any) -> tuple[Any, ...]:
    """Where the price is biased; the bias and its error; and how large it may be."""
    xp, (count, *totals) = numpy_for(*evidence, value), evidence
    mean, square, slack = (total / xp.maximum(count, 1) for total in totals)
    bias, error = abs(mean), xp.sqrt(xp.maximum(square - mean**2, 0) / xp.maximum(count, 1))
    limit = xp.maximum(xp.maximum(_SHARE * abs(value), abs(slack)), _ERRORS * stderr)
    # Of many values some look biased by chance, so the evidence must grow with their number.
    sure = math.sqrt(12 + 2 * math.log(np.size(value)))
    biased = (bias > limit) & (bias > sure * error) & (bias > _ERRORS * stderr + error)
    return biased, bias, error, limit


def is_biased(price: Estimate) -> np.ndarray:
    """By the pilots of the runs that it pools, at its own smaller error."""
    seen = jax.tree.map(np.asarray, (price._step_pilot, price.value, price.stderr))
    return _weighed(*seen)[0]


def with_pilots_added(total: Estimate, parts: Sequence[Estimate], weights: np.ndarray) -> Estimate:
    """A weighted sum, judged as a whole: its parts' values may cancel where their biases do not."""
    pilots = np.array([part._step_pilot or np.zeros(4) for part in parts])
    if not (checked := pilots[:, 0] > 0).any():
        return total
    weights, (counts, *sums) = weights[checked], pilots[checked].T
    (means, squares, slacks), count = np.array(sums) / counts, counts.min()
    mean, variance = weights @ means, weights**2 @ ((squares - means**2) / counts)
    pilot = count * np.array([1, mean, mean**2 + count * variance, abs(weights) @ abs(slacks)])
    total = edited(total, _step_pilot=tuple(map(placed, pilot)))
    flags = np.asarray(total.flags) | is_biased(total) * np.int32(Doubt.STEP_BIAS.value)
    return edited(total, flags=placed(flags))


def _search(
    contract: Discounted | Planned, sampler: Sampler, key: Key, run: Run, devices: int
) -> Any:
    model = contract._planned().dated_model
    sums = _differences(contract, model, sampler, stream_key(key, Stream.STEP_BIAS.value))
    if sums is None:
        return jnp.zeros(run.value.shape, bool), (jnp.zeros(run.value.shape),) * 4
    slow = model._weak_order < _SLOW_ORDER

    def pilot(chunks: Array, totals: Array) -> tuple[Array, ...]:
        return jnp.full(run.value.shape, chunks.astype(float) * PILOT_CHUNK), *totals

    def verdict(chunks: Array, totals: Array) -> tuple[Array, Array]:
        """Where the price is biased, and where more paths may change that answer."""
        count = chunks.astype(float) * PILOT_CHUNK
        biased, bias, error, limit = _weighed(pilot(chunks, totals), run.value, run.stderr)
        blind = (count * run.ess < _LEAST_PAYING * run.paths) & (limit < jnp.inf)
        unsure = (abs(bias - limit) < 2.5 * error) | (bias > limit) & ~biased
        may_miss = bias + 2.5 * error > jnp.maximum(limit, 3 * run.stderr)
        evidence = sum((bias > least * error).astype(int) for least in _EVIDENCE)
        budget = jnp.asarray(_BUDGETS)[may_miss * jnp.maximum(evidence, 2 * slow)] * run.paths
        return biased, (unsure | blind) & (count < budget)

    def doubled(state: tuple[Array, Array]) -> tuple[Array, Array]:
        done, totals = state
        end = jnp.maximum(2 * done, _LEAST_PATHS // PILOT_CHUNK).astype(jnp.uint32)
        first, stride = done + this_device(devices), np.uint32(devices)
        own = lax.fori_loop(
            jnp.uint32(0),
            (end + (stride - 1) - first) // stride,
            lambda i, total: total + sums(first + i * stride),
            jnp.zeros_like(totals),
        )
        return end, totals + from_all_devices(devices, own).sum(0)

    def goes_on(state: tuple[Array, Array]) -> Array:
        return (state[0] == 0) | verdict(*state)[1].any() & (state[0] < 2**24)

    found = lax.while_loop(goes_on, doubled, (jnp.uint32(0), jnp.zeros((3, len(run.value)))))
    return verdict(*found)[0], pilot(*found)


@compiled_for_chunks
def step_biased(
    contract: Discounted | Planned, sampler: Sampler, key: Key, run: Run, *, devices: int
) -> Any:
    """For each value, whether halving the steps shows a bias; and the sums of the pilot."""
    flat = Run(*map(jnp.ravel, run[:-1]), run.paths)  # type: ignore[call-arg]
    search = functools.partial(_search, devices=devices)
    found = on_devices(devices, search, contract, sampler, key, flat)
    return jax.tree.map(lambda x: x.reshape(run.value.shape), found)
