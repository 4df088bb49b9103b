"""Whether much of a mean lies beyond the largest path of a run.

At a very high total variance most of a call's value comes from paths too rare to be drawn. The run
then shows a low price and a small error. What it has missed is ``E[(|G| − peak)⁺]``. A random
search over drifts finds where that lies, and sampling along the line to there estimates it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.arrays import with_paths
from diffmc.core.limits import PILOT_CHUNK
from diffmc.core.special import normal_density
from diffmc.engine.kernel import Integrand
from diffmc.engine.programs.compiled import compiled_for_chunks
from diffmc.sampling.composed import proposal_of
from diffmc.sampling.random import as_key, normal_columns, stream_key
from diffmc.sampling.sampler import Sampler, Space

# On lognormal calls, the runs that miss by four standard errors all leave out more than this.
_ERRORS, _SHARE = 1.0, 0.002
_STRIDES = np.array([12.0, 8, 4, 4, 2, 2, 1, 0])  # the longest move in each round; the last samples
_BEYOND = 6.0  # standard deviations past the best point


def _drifts(space: Space, round_: Array) -> Array:
    """Unit columns, each a constant drift in some factors from today until some step."""
    draws = normal_columns(stream_key(as_key(0), round_), space.factors + 1, PILOT_CHUNK)
    steps = len(space.times)
    ends = steps * jnp.exp(-abs(draws[:1]) * (np.arange(PILOT_CHUNK)[None] % 2))
    profile = jnp.sqrt(space.dt)[:, None] * (np.arange(steps)[:, None] < ends)
    columns = (profile[:, None] * (draws[1:] ** 3)[None]).reshape(space.dim, -1)
    return columns / jnp.linalg.norm(columns, axis=0, keepdims=True)


@compiled_for_chunks
def mean_missed(
    integrand: Integrand, sampler: Sampler, value: Array, stderr: Array, peak: Array
) -> Array:
    """For each value, whether the part beyond the run's ``peak`` rivals its error."""
    kernel = integrand._kernel()
    space, proposal = kernel.space, proposal_of(sampler, kernel.space)
    if not space.dim or (sampler.weighted and proposal is None):
        return jnp.zeros(value.shape, bool)
    allowed = jnp.maximum(_ERRORS * stderr, _SHARE * abs(value)).reshape(-1, 1)
    shares = (np.arange(PILOT_CHUNK)[None] + 0.5) / PILOT_CHUNK
    noise = normal_columns(as_key(0), space.dim, PILOT_CHUNK)

    def search(
        best: tuple[Array, Array], round_: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], Array]:
        (point, height), (number, stride) = best, round_
        length = jnp.linalg.norm(point)
        axis, places = point / jnp.where(length > 0, length, 1), (length + _BEYOND) * shares
        on_the_line = noise + axis * (places - (axis * noise).sum(0, keepdims=True))
        z = jnp.where(stride > 0, point + stride * shares * _drifts(space, number), on_the_line)
        weight = 1 if proposal is None else jnp.exp(proposal._log_weight(z))[None]
        sizes = abs(kernel.values(with_paths(kernel.inputs), z))
        excess = jnp.maximum(sizes - peak.reshape(-1, 1) / weight, 0) / allowed
        excess = jnp.where(jnp.isfinite(excess), excess, 0)
        heights = jnp.log(excess.max(0)) - (z**2).sum(0) / 2
        better = heights.max() > height
        best = (
            jnp.where(better, z[:, heights.argmax(), None], point),
            jnp.maximum(heights.max(), height),
        )
        return best, (excess * normal_density(places)).mean(1) * (length + _BEYOND) * (length > 0)

    rounds = jnp.arange(len(_STRIDES), dtype=jnp.uint32), jnp.asarray(_STRIDES)
    start = jax.tree.map(jnp.asarray, (np.zeros((space.dim, 1)), np.array(-np.inf)))
    return lax.scan(search, start, rounds)[1][-1].reshape(value.shape) > 1
