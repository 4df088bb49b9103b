"""The paths that an option's exercise policy is fitted on."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.arrays import count_below, nonzero, with_paths
from diffmc.core.inputs import placed
from diffmc.core.limits import MAX_STORED, PILOT_CHUNK
from diffmc.core.methods import note
from diffmc.core.model import Model, shapes_of
from diffmc.engine.plan.contract import Discounted
from diffmc.engine.plan.plan import plan
from diffmc.engine.plan.planned import Planned
from diffmc.engine.plan.stack import is_observable
from diffmc.engine.programs.compiled import compiled
from diffmc.exercise.carry import carry_of
from diffmc.exercise.induction import Pilot, Shown, check_size, fit_policy
from diffmc.exercise.stopping import Policy
from diffmc.sampling.random import Key
from diffmc.sampling.sampler import Block, Sampler, Space
from diffmc.sampling.sobol import Sobol

if TYPE_CHECKING:
    from diffmc.exercise.bermudan import Bermudan


def _chosen(option: "Bermudan", model: Model) -> Any:
    """All that a fit learns of the option."""
    observe = option.schedule(model).observe
    seen = jax.tree.map(jnp.zeros_like, shapes_of(observe, model))
    choices = jax.vmap(lambda x: option._choice(x, None))(seen)
    return observe, choices, option._terms(choices.state[0])


def observer(contract: Planned) -> tuple[Space, Callable[[Array], tuple[Any, Array]]]:
    """For one option: the normals, and from a chunk of them to what it sees and the deflators."""
    option, (calendar,) = contract.alone[0], contract.book.calendars
    wanted = calendar.observe, calendar.payments
    requests, structure = jax.tree.flatten(wanted, is_leaf=is_observable)
    note(_chosen, option, contract.model)
    kernel = contract.observing(requests, contract.stepping)

    def observe(z: Array) -> tuple[Any, Array]:
        shown = kernel.observe(with_paths(kernel.inputs[0]), z)
        return jax.tree.unflatten(
            structure, [jnp.broadcast_to(x[0], (*x.shape[1:-1], z.shape[-1])) for x in shown]
        )

    return kernel.space, observe


def _moves(space: Space, dates: Array, z: Array) -> Array:
    """Each factor's Brownian move from each date to the next, over its deviation."""
    dt, middles = jnp.asarray(space.dt), space.times - space.dt / 2
    passed = count_below(dates, middles)
    shares = dt / nonzero(jax.ops.segment_sum(dt, passed, len(dates) + 1)[passed])
    steps = z.reshape(len(dt), space.factors, z.shape[-1]) * jnp.sqrt(shares)[:, None, None]
    return jax.ops.segment_sum(steps, passed, len(dates) + 1)[1:]


@compiled
def _policy(given: Discounted | Planned, sampler: Sampler, key: Key) -> Policy:
    contract = given._planned()
    (option, calendar), (space, observe) = contract.alone, observer(contract)
    option, dates = jax.tree.map(jnp.asarray, option), calendar.payments.date
    shown = jax.eval_shape(observe, jnp.zeros((space.dim, PILOT_CHUNK)))
    sampler, chunks = sampler.ready(space), -(-option.pilot // PILOT_CHUNK)
    each = sum(x.size for x in jax.tree.leaves(shown))
    if chunks * each > MAX_STORED:
        raise ValueError(
            f"pilot = {option.pilot:,} would hold {chunks * each:,} numbers; the limit is "
            f"{MAX_STORED:,}"
        )
    carry = carry_of(contract.dated_model, contract.stepping.scheme, dates, option._asset)
    # Beside the carry's hedge the moves hedge only curvature, which is slight over short steps. A
    # small pilot is a wish for speed.
    keeps_moves = carry is None or (len(dates) <= 128 and option.pilot >= 2**15)
    # The paths that check the policy come from the same loop, so that the model compiles once.
    more = min(check_size(option, shown[0]) // PILOT_CHUNK, MAX_STORED // each)
    members = jnp.arange(PILOT_CHUNK, dtype=jnp.uint32)[None]

    def chunk(index: Array) -> Shown:
        checks = index >= chunks
        first = (index - checks * np.uint32(chunks)) * np.uint32(PILOT_CHUNK)
        size = jnp.where(checks, np.uint32(more), np.uint32(chunks)) * np.uint32(PILOT_CHUNK)
        block = Block(checks.astype(jnp.uint32).reshape(1, 1), first + members, size)
        z = sampler.draw(key, space, block).z[:, 0]
        return Shown(*observe(z), _moves(space, dates, z) if keeps_moves else None)

    found = lax.map(chunk, jnp.arange(chunks + more, dtype=jnp.uint32))
    count = jnp.asarray(len(dates) if calendar.used is None else calendar.used.sum(), np.int32)
    own = Pilot(found, count, 0, chunks)
    fresh = Pilot(found, count, chunks, chunks + more) if more else None
    return lax.stop_gradient(fit_policy(option, carry, own, fresh))


def fitted_policy(contract: Discounted, key: Key) -> Policy:
    planned = plan(contract, Sobol())
    policy = _policy(planned.integrand, planned.sampler, key)
    count = len(cast("Bermudan", contract.product).dates)
    return policy._by_date(lambda x: x if len(x) == count else placed(np.asarray(x)[:count]))
