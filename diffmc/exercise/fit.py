"""Fitting the policy of a ``Bermudan`` whose exercise brings a payoff."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.inputs import placed
from diffmc.core.limits import MAX_STORED, PILOT_CHUNK
from diffmc.core.methods import note
from diffmc.engine.plan.contract import Discounted
from diffmc.engine.plan.planned import Planned
from diffmc.engine.programs.compiled import compiled
from diffmc.exercise.carry import carry_of
from diffmc.exercise.induction import Pilot, Shown, check_size, fit_policy
from diffmc.exercise.pilot import Observer, count_chunks, numbers_a_path, on_sobol_paths
from diffmc.exercise.stopping import Policy
from diffmc.sampling.random import Key
from diffmc.sampling.sampler import Sampler

if TYPE_CHECKING:
    from diffmc.exercise.bermudan import Bermudan


def _chosen(option: "Bermudan", observed: Any) -> Any:
    """All that a fit learns of the option, beyond its schedule."""
    choices = jax.vmap(lambda x: option._choice(x, None))(observed)
    return choices, option._terms(choices.state[0])


def _shown(option: "Bermudan", observed: Any, deflators: Array) -> Shown:
    note(_chosen, option, observed)
    if observed[-1] is None:
        return Shown(observed, deflators, None, None)
    early, late = jnp.split(deflators, 2)
    return Shown(observed, early, None, option._payoffs(observed) * late)


@compiled
def _policy(given: Discounted | Planned, sampler: Sampler, key: Key) -> Policy:
    contract = given._planned()
    observer, used = Observer.of(contract), contract.alone[1].used
    option, shapes = observer.product, observer.shapes(lambda z: observer.each(_shown, z))
    each = numbers_a_path(shapes)
    chunks, dates = count_chunks(option.pilot, each), observer.payments[: len(shapes.deflators)]
    carry = carry_of(contract.dated_model, contract.stepping.scheme, dates, option._asset)
    # Beside the carry's hedge the moves hedge only curvature, which is slight over short steps. A
    # small pilot is a wish for speed.
    keeps_moves = carry is None or (len(dates) <= 128 and option.pilot >= 2**15)
    more = min(check_size(option, shapes.observed), MAX_STORED // each) // PILOT_CHUNK

    def chunk(z: Array) -> Shown:
        moves = observer.moves(dates, z) if keeps_moves else None
        return observer.each(_shown, z)._replace(moves=moves)

    found = observer.chunks(chunk, sampler, key, chunks, more)
    count = jnp.asarray(len(dates) if used is None else used.sum(), np.int32)
    own = Pilot(found, count, 0, chunks)
    fresh = Pilot(found, count, chunks, chunks + more) if more else None
    return lax.stop_gradient(fit_policy(option, carry, own, fresh))


def fitted_policy(contract: Discounted, key: Key, dates: int) -> Policy:
    policy = on_sobol_paths(_policy, contract, key)
    return policy._by_date(lambda x: x if len(x) == dates else placed(np.asarray(x)[:dates]))
