"""The paths that policies and regressions are fitted on."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from diffmc.core.arrays import count_below, nonzero, with_paths
from diffmc.core.batching import over_paths
from diffmc.core.functions import floats
from diffmc.core.limits import MAX_STORED, PILOT_CHUNK
from diffmc.engine.plan.contract import Discounted
from diffmc.engine.plan.plan import plan
from diffmc.engine.plan.planned import Planned
from diffmc.engine.plan.stack import finished, is_observable
from diffmc.sampling.random import Key
from diffmc.sampling.sampler import Block, Sampler, Space
from diffmc.sampling.sobol import Sobol

Found = TypeVar("Found")


class Observer(NamedTuple):
    """For a book of one product.

    Attributes:
        payments: Its dates.
        each: ``each(fn, z)`` is ``fn(product, observed, deflators)`` on every path of a chunk.
    """

    product: Any
    payments: Array
    space: Space
    each: Callable[[Callable[[Any, Any, Array], Any], Array], Any]

    @staticmethod
    def of(contract: Planned) -> "Observer":
        (product, own), (calendar,) = contract.alone, contract.book.calendars
        wanted = calendar.observe, calendar.payments
        entries = jax.tree.leaves(wanted, is_leaf=is_observable)
        kernel = contract.observing(list(filter(is_observable, entries)), contract.stepping)
        product = jax.tree.map(jnp.asarray, product)

        def each(fn: Callable[[Any, Any, Array], Any], z: Array) -> Any:
            seen = iter(kernel.observe(with_paths(kernel.inputs[0]), z))
            shown = [next(seen) if is_observable(x) else with_paths(x) for x in entries]
            shown = jax.tree.map(lambda x: x[0], shown)
            return over_paths(lambda x: fn(product, *finished(wanted, x)), z.shape[-1], shown)

        return Observer(product, own.payments.date, kernel.space, each)

    def shapes(self, fn: Callable[[Array], Any]) -> Any:
        """Of a function of a chunk of normals."""
        return jax.eval_shape(fn, floats(self.space.dim, PILOT_CHUNK))

    def chunks(
        self, fn: Callable[[Array], Any], sampler: Sampler, key: Key, own: int, fresh: int = 0
    ) -> Any:
        """``fn`` on ``own`` chunks of normals, and then on ``fresh`` ones that are independent.

        They come from one loop, so that the model compiles once.
        """
        sampler = sampler.ready(self.space)
        members = jnp.arange(PILOT_CHUNK, dtype=jnp.uint32)[None]

        def chunk(index: Array) -> Any:
            checks = index >= own
            first = (index - checks * np.uint32(own)) * np.uint32(PILOT_CHUNK)
            size = jnp.where(checks, np.uint32(fresh), np.uint32(own)) * np.uint32(PILOT_CHUNK)
            block = Block(checks.astype(jnp.uint32).reshape(1, 1), first + members, size)
            return fn(sampler.draw(key, self.space, block).z[:, 0])

        return lax.map(chunk, jnp.arange(own + fresh, dtype=jnp.uint32))

    def _summed(self, dates: Array, weights: Array, z: Array) -> Array:
        """Each factor's weighted normals, summed before the first date and after each."""
        space = self.space
        steps = z.reshape(len(weights), space.factors, z.shape[-1]) * weights[:, None, None]
        return jax.ops.segment_sum(steps, count_below(dates, self._middles), len(dates) + 1)

    @property
    def _middles(self) -> Array:
        return jnp.asarray(self.space.times - self.space.dt / 2)

    def moves(self, dates: Array, z: Array) -> Float[Array, "dates factors paths"]:
        """Each factor's Brownian move from each date to the next, over its deviation."""
        dt, passed = jnp.asarray(self.space.dt), count_below(dates, self._middles)
        shares = dt / nonzero(jax.ops.segment_sum(dt, passed, len(dates) + 1)[passed])
        return self._summed(dates, jnp.sqrt(shares), z)[1:]

    def past(self, dates: Array, z: Array) -> Float[Array, "dates 2factors paths"]:
        """Each factor's Brownian motion on each date, and its integral so far."""
        deviations = jnp.sqrt(jnp.asarray(self.space.dt))
        now, timed = (
            jnp.cumsum(self._summed(dates, x, z)[:-1], 0)
            for x in (deviations, deviations * self._middles)
        )
        return jnp.concatenate([now, jnp.asarray(dates)[:, None, None] * now - timed], 1)


def on_sobol_paths(
    program: Callable[..., Found], contract: Discounted, key: Key, **sizes: int
) -> Found:
    """Plans the contract, and calls a program that takes the plan, its sampler and the key."""
    planned = plan(contract, Sobol())
    return program(planned.integrand, planned.sampler, key, **sizes)


def numbers_a_path(chunk: Any) -> int:
    return sum(x.size for x in jax.tree.leaves(chunk)) // PILOT_CHUNK


def count_chunks(pilot: int, each: int, fresh: int = 0) -> int:
    """For a pilot whose paths hold so many numbers each, as do any ``fresh`` ones beside it."""
    chunks = -(-pilot // PILOT_CHUNK)
    if (held := (chunks * PILOT_CHUNK + fresh) * each) > MAX_STORED:
        raise ValueError(
            f"pilot = {pilot:,} would hold {held:,} numbers; the limit is {MAX_STORED:,}"
        )
    return chunks
