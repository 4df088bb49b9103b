"""The particle method of Guyon and Henry-Labordère (2012), for ``L² = σ² / E[v | S]``.

The particles take the model's own steps, one period at a time. The leverage is linear in time, so
a period needs the conditional variance at its own end. A first pass finds that with the last
period's as a guess, and a second takes the same normals under the leverage that results.

All is smooth in the inputs, so derivatives pass through it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from diffmc.calibration.leverage.mesh import STEPS, Mesh
from diffmc.core.arrays import matmul, recomputed, with_paths
from diffmc.core.grid import PaddedGrid
from diffmc.core.loops import scan_steps
from diffmc.core.piecewise import step_values
from diffmc.models.cells import Cells
from diffmc.models.heston import Heston
from diffmc.models.heston_steps import QuadraticExponential
from diffmc.models.leverage_steps import Leveraged, Profile, State
from diffmc.models.local_vol import LocalVol
from diffmc.models.surfaces import middles
from diffmc.sampling.random import Key, Stream, normals, stream_key
from diffmc.sampling.sampler import Space
from diffmc.sampling.sobol import sobol_normals

GROUPS = 16  # independent scramblings of the particles' normals
_SAMPLES = 4  # of the wanted leverage, between two nodes
_BINS = 128
_WIDTH = 2.5  # in deviations; the bins are even in y / √(y² + width²)
_STIFFNESS, _TENSION = 150.0, 0.02  # of the regression, for the root of the number of particles
_LEAST_SHARE = 1e-3  # of the mean variance, below which the conditional one is not believed
_LEAST_VOL = 1e-4


def _between(place: Array, count: int) -> tuple[Array, Array]:
    """The point below each place, of so many evenly spaced ones, and the share of the next."""
    below = jnp.clip(jnp.nan_to_num(lax.stop_gradient(place)).astype(np.int32), 0, count - 2)
    return below, place - below


def conditional_variance(x: Array, v: Array, weights: Array | float, points: Array) -> Array:
    """``E[v | x]`` at the points, by a Poisson regression on binned particles.

    Its logarithm has a value for each bin, and a penalty on its bends and slopes. That smooths
    little where the particles are dense, and goes on sensibly where there are none.
    """
    centre, deviation = x.mean(), jnp.sqrt(x.var() + 1e-16)
    mean = v.mean() + 1e-12

    def place(x: Array) -> tuple[Array, Array]:
        y = (x - centre) / deviation
        return _between((1 + y * lax.rsqrt(y * y + _WIDTH**2)) * ((_BINS - 1) / 2), _BINS)

    below, share = place(x)
    parts = [weights * part * own for part in (1 - share, share) for own in (1, v / mean)]
    sums = jax.ops.segment_sum(jnp.stack(parts, 1), below, _BINS - 1, mode="promise_in_bounds")
    counts, totals = (
        jnp.pad(sums[:, :2], ((0, 1), (0, 0))) + jnp.pad(sums[:, 2:], ((1, 0), (0, 0)))
    ).T

    slopes, bends = (np.diff(np.eye(_BINS), n, 0) for n in (1, 2))
    penalty = jnp.asarray(
        len(x) ** 0.5 * (_STIFFNESS * bends.T @ bends + _TENSION * slopes.T @ slopes)
    )
    near = jnp.asarray(np.exp(-abs(np.arange(_BINS)[:, None] - np.arange(_BINS)) / 3))

    def newton(logs: Array, _: None) -> tuple[Array, None]:
        fitted = counts * jnp.exp(logs)
        gradient = totals - fitted - matmul(penalty, logs)
        move = jnp.linalg.solve(penalty + jnp.diag(fitted + 1e-3), gradient)
        return logs + move * lax.rsqrt(1 + move**2), None

    guess = jnp.log(matmul(near, totals) / matmul(near, counts) + _LEAST_SHARE)
    logs = lax.scan(newton, guess, length=4)[0]
    below, share = place(points)
    return mean * jnp.hypot(jnp.exp(logs[below] + share * jnp.diff(logs)[below]), _LEAST_SHARE)


def _sampled(nodes: Array) -> Float[Array, "gaps samples"]:
    return nodes[:-1, None] + jnp.diff(nodes)[:, None] * ((np.arange(_SAMPLES) + 0.5) / _SAMPLES)


def _on_nodes(cells: Cells, wanted: Float[Array, "gaps samples"]) -> Array:
    """Values on the nodes, between which the variance is right on average.

    The wanted values at the nodes themselves would overstate a convex leverage everywhere.
    """
    gaps, upper = jnp.diff(cells.edges[1:])[:, None], _sampled(jnp.arange(2.0))

    def total(x: Array | float) -> Array:
        low, high = ((gaps * share * x).sum(1) for share in (1 - upper, upper))
        return jnp.append(low, 0) + jnp.append(0, high)

    def improved(nodes: Array, _: None) -> tuple[Array, None]:
        return nodes * jnp.sqrt(total(1.0) / total((_sampled(nodes) / wanted) ** 2)), None

    return lax.scan(improved, jnp.ones(len(wanted) + 1), length=4)[0]


def _local_vols(local: LocalVol, mesh: Mesh, points: Array) -> Array:
    """At each period's start and end, from the means over its two halves."""
    clock = jnp.append(jnp.stack([mesh.times[:-1], middles(mesh.times)], 1), mesh.times[-1])
    vols = local._step_vols(clock, points - local._log_forward(middles(clock))[:, None])
    first, second = jnp.hypot(vols, _LEAST_VOL).reshape(-1, 2, len(points)).swapaxes(0, 1)
    mean, tilt = (first + second) / 2, (second - first) / (second + first)
    rise = 2 * tilt * lax.rsqrt(1 + 4 * tilt**2)
    starts, ends = mean * (1 - rise), mean * (1 + rise)
    joined = mesh.joined[:, None]
    starts += joined * (jnp.roll(ends, 1, 0) - starts) / 2
    ends += jnp.roll(joined * starts, -1, 0) - jnp.roll(joined, -1, 0) * ends
    return jnp.stack([starts, ends], 1)


class _Cloud(NamedTuple):
    """The particles, and the conditional variance that the leverage has and that they show."""

    state: State
    weights: Array | None
    used: Array
    seen: Array


class _Period(NamedTuple):
    """``z`` gives the Brownian motions' moves over all of it; ``levels`` are log forwards."""

    step: QuadraticExponential
    vols: Array
    levels: Array
    z: Array
    number: Array
    strikes: Array


def _through(cells: Cells, cloud: _Cloud, period: _Period, rows: Array, z: Array) -> Any:
    """The particles and their weights at a period's end. The leverage runs between ``rows``."""
    share = ((np.arange(STEPS) + 0.5) / STEPS)[:, None]
    profiles = Profile.of(cells, (rows[0] + share * (rows[1] - rows[0]))[..., None])
    step, half = with_paths(period.step), (period.levels[1] - period.levels[0]) / (2 * STEPS)

    def take(carried: Any, inputs: Any) -> tuple[Any, None]:
        (state, weights), (profile, z_variance, z_spot) = carried, inputs
        state = state._replace(x=state.x + half)
        taken = Leveraged(step, profile)(cells, state, z_variance, z_spot, weights is not None)
        state = taken.state._replace(x=taken.state.x + half)
        return (state, None if weights is None else weights * taken.ratio), None

    return lax.scan(recomputed(take), cloud[:2], (profiles, z[:, 0], z[:, 1]))[0]


def _advance(cloud: _Cloud, shared: tuple[Cells, Key], period: _Period) -> tuple[_Cloud, Any]:
    (cells, key), particles = shared, period.z.shape[-1]
    points = _sampled(cells.edges[1:])
    index = period.number * np.uint32(particles) + jnp.arange(particles, dtype=np.uint32)
    own = normals(key, index, 2 * STEPS).reshape(STEPS, 2, particles)
    z = own - own.mean(0) + period.z / STEPS**0.5

    def one_pass(last: Any, _: None) -> tuple[Any, None]:
        guess = last[0].seen
        # Today the particles are all at one spot, and say nothing of any other.
        variances = jnp.stack([jnp.where(period.number == 0, guess, cloud.used), guess])
        wanted = (period.vols * lax.rsqrt(variances)).reshape(2, *points.shape)
        rows = jax.vmap(_on_nodes, (None, 0))(cells, wanted)
        state, weights = _through(cells, cloud, period, rows, z)
        seen = conditional_variance(
            state.x, state.variance, 1.0 if weights is None else weights, points.ravel()
        )
        return (_Cloud(state, weights, guess, seen), rows), None

    unused = jnp.zeros((2, len(points) + 1))
    following, rows = lax.scan(recomputed(one_pass), (cloud, unused), length=2)[0]
    spots = jnp.exp(lax.stop_gradient(following.state.x - period.levels[1])).reshape(GROUPS, 1, -1)
    k = period.strikes[:, None]
    return following, (rows, jnp.maximum(jnp.where(k < 1, k - spots, spots - k), 0).mean(-1))


def leverage_by_particles(
    heston: Heston,
    local: LocalVol,
    mesh: Mesh,
    key: Key,
    strikes: Float[Array, "periods strikes"],
    particles: int,
    weighted: bool,
) -> tuple[Float[Array, "periods 2 spots"], Float[Array, "periods groups strikes"]]:
    """The leverage at each period's start and end, and the options out of the money at its end.

    ``weighted`` says whether the particles carry likelihood ratios, for derivatives in ``heston``.
    """
    room, points = len(mesh.lengths), _sampled(mesh.cells.edges[1:]).ravel()
    grid = PaddedGrid(mesh.times, lengths=mesh.lengths / STEPS)
    parameters = (step_values(x, grid) for x in heston._parameters)
    steps = jax.vmap(QuadraticExponential.over)(grid.dt, *parameters)
    z = sobol_normals(stream_key(key, Stream.FIT.value), 2 * room, GROUPS, particles // GROUPS)
    z = mesh.bridge(Space(np.ones(1), 2), z.reshape(2 * room, -1)).reshape(room, 2, -1)
    levels, vols = local._log_forward(mesh.times), _local_vols(local, mesh, points)
    ends, numbers = jnp.stack([levels[:-1], levels[1:]], 1), jnp.arange(room, dtype=np.uint32)

    early = jnp.full(len(points), heston.v0 + steps.floor[0] * STEPS / 2 + 1e-12)
    leverage = jnp.interp(levels[0], points, vols[0, 0] * lax.rsqrt(early))
    state = State(*(jnp.full(particles, x) for x in (heston.v0, levels[0], leverage)))
    cloud = _Cloud(state, jnp.ones(particles) if weighted else None, early, early)
    shared = mesh.cells, stream_key(key, Stream.STEPS.value)
    periods = _Period(steps, vols, ends, z, numbers, strikes)
    return scan_steps(_advance, cloud, shared, periods, mesh.count)
