"""Fitting the exercise policies that a contract lacks, on paths of their own."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.arrays import with_paths
from diffmc.core.limits import MAX_STORED, PILOT_CHUNK
from diffmc.core.model import Model, check_serves
from diffmc.core.observables import Deflator, Observable
from diffmc.core.stepping import Stepping
from diffmc.engine.compiled import compiled, constant
from diffmc.engine.discrete import observing_kernel
from diffmc.engine.integrand import Discounted
from diffmc.products.bermudan import Bermudan, Policy
from diffmc.sampling.problem import joined
from diffmc.sampling.random import Key, Stream, stream_key
from diffmc.sampling.sampler import Block, Space
from diffmc.sampling.sobol import Sobol


def observer(
    model: Model, option: Bermudan, stepping: Stepping
) -> tuple[Space, Callable[[Array], tuple[Any, Array]]]:
    """The normals, and from a chunk of them to what the option sees and the deflators."""
    wanted = option.schedule(model).observe, Deflator(option.dates)
    requests, structure = jax.tree.flatten(wanted, is_leaf=lambda x: isinstance(x, Observable))
    for request in requests:
        check_serves(model, request, type(option.product).__name__)
    kernel = observing_kernel(model, requests, stepping)

    def observe(z: Array) -> tuple[Any, Array]:
        shown = kernel.observe(with_paths(kernel.inputs[0]), z)
        return jax.tree.unflatten(
            structure, [jnp.broadcast_to(x, (*x.shape[:-1], z.shape[-1])) for x in shown]
        )

    return kernel.space, observe


@compiled
def _policy(model: Model, option: Bermudan, key: Key, *, stepping: Stepping) -> Policy:
    space, observe = observer(model, option, stepping)
    sampler, chunks = Sobol().ready(space), -(-option.pilot // PILOT_CHUNK)
    members = jnp.arange(PILOT_CHUNK, dtype=jnp.uint32)[None]
    size = jnp.uint32(chunks * PILOT_CHUNK)

    def chunk(index: Array) -> Any:
        block = Block(jnp.zeros((1, 1), jnp.uint32), index * np.uint32(PILOT_CHUNK) + members, size)
        return observe(sampler.draw(key, space, block).z[:, 0])

    held = chunks * sum(x.size for x in jax.tree.leaves(jax.eval_shape(chunk, jnp.uint32(0))))
    if held > MAX_STORED:
        raise ValueError(
            f"pilot = {option.pilot:,} would hold {held:,} numbers; the limit is {MAX_STORED:,}"
        )
    found = lax.map(chunk, jnp.arange(chunks, dtype=jnp.uint32))
    observed, deflators = joined(found, chunks * PILOT_CHUNK)
    return lax.stop_gradient(option._fitted_policy(observed, deflators))


def with_policies(integrand: Any, key: Key) -> Any:
    """The same integrand, with a policy for each of its Bermudan options."""
    if not isinstance(integrand, Discounted) or all(p is not None for p in integrand.policies):
        return integrand
    key, model = stream_key(key, Stream.POLICY.value), constant(integrand.model)
    policies = tuple(
        _policy(model, constant(option), key, stepping=integrand.stepping)
        if policy is None
        else policy
        for option, policy in zip(integrand.bermudans, integrand.policies, strict=True)
    )
    return dataclasses.replace(integrand, policies=policies)
