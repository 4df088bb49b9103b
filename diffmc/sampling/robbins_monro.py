"""A shift found by truncated stochastic approximation (Arouna, 2003; Su and Fu, 2002).

The second moment has the gradient ``E_μ[(μ − z) (G W)²]``. Each step estimates it on a fresh batch
drawn around the current shift. An iterate that leaves a ball around the start is sent back, and
the ball grows (Chen and Zhu, 1986), which keeps a rare huge gradient from wrecking the run.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from diffmc.core.arrays import matmul
from diffmc.core.inputs import as_count, check_type
from diffmc.sampling.assess import assessed
from diffmc.sampling.bases import Basis
from diffmc.sampling.composed import FittedSampler
from diffmc.sampling.problem import Problem, Recipe
from diffmc.sampling.proposals import Shift
from diffmc.sampling.random import Key, Stream, normal_columns, stream_key
from diffmc.sampling.search import log_size, search

_FIRST_RADIUS = 2.0


def _gain(step: Any) -> Any:
    # The logarithm of the second moment has a curvature of at least 1, which sets the scale.
    return 1 / (step + 2)


class RobbinsMonro(Recipe):
    """Importance sampling by a shift that is learned from a stream of fresh paths.

    Args:
        uniform: Shift every normal by the same amount, rather than each by its own.
        iterations: How many updates.
        batch: The paths in an update.
        optimiser: An optax optimiser. By default, gradient descent with gains ``1/(n + 2)``.
    """

    uniform: bool = eqx.field(static=True)
    iterations: int = eqx.field(static=True)
    batch: int = eqx.field(static=True)
    optimiser: Any = eqx.field(static=True)

    def __init__(
        self,
        *,
        uniform: bool = False,
        iterations: int = 200,
        batch: int = 128,
        optimiser: Any = None,
    ) -> None:
        check_type("uniform", uniform, bool, "True or False")
        if optimiser is not None and not hasattr(optimiser, "update"):
            raise TypeError(f"optimiser must be an optax optimiser; got {optimiser!r}")
        self.uniform, self.optimiser = uniform, optimiser
        self.iterations = as_count("iterations", iterations, 1, 10**7)
        self.batch = as_count("batch", batch, 16, 2**16)

    def _fit(self, problem: Problem, key: Key) -> FittedSampler:
        import optax  # slow to import

        dim, batch = problem.space.dim, problem.pilot_size(self.batch, "batch")
        basis = Basis(np.full((dim, 1), dim**-0.5), 1) if self.uniform else Basis(None, dim)
        found = search(
            problem, stream_key(key, Stream.PILOT.value), problem.pilot_size(None), basis, settle=1
        )
        pilot, start = found.pilot, basis.reduce(found.centres[0])
        optimiser = self.optimiser or optax.sgd(_gain)

        # Dividing by the second moments at the start makes the gains free of the payoff's units.
        squares = 2 * log_size(pilot.values) + pilot.log_weight
        squares += Shift(found.centres[0])._log_weight(pilot.z)
        log_moments = logsumexp(squares, 1, keepdims=True) - np.log(squares.shape[1])
        log_moments = jnp.where(jnp.isfinite(log_moments), log_moments, 0) + np.log(len(squares))

        def update(state: Any, step: Array) -> tuple[Any, None]:
            y, memory, radius = state
            proposal = Shift(basis.expand(y))
            x = normal_columns(stream_key(stream_key(key, Stream.STEPS.value), step), dim, batch)
            z = x + proposal.shift[:, None]
            log_squares = 2 * (log_size(problem.values(z)) + proposal._log_weight(z)) - log_moments
            gradient = -basis.reduce(matmul(x, jnp.exp(log_squares).sum(0))) / batch
            change, memory = optimiser.update(gradient, memory, y)
            inside = jnp.linalg.norm(y + change - start) <= radius
            return (jnp.where(inside, y + change, start), memory, radius + ~inside / 2), None

        first = start, optimiser.init(start), jnp.full((), _FIRST_RADIUS)
        (y, _, _), _ = lax.scan(update, first, jnp.arange(self.iterations, dtype=jnp.uint32))
        shift = basis.expand(jnp.where(problem.certain, 0, y))
        counts = {"paths": found.paths + np.uint32(min(self.iterations * batch, 2**31))}
        return assessed("RobbinsMonro", problem, key, Shift(shift), pilot.is_usable, counts)
