"""Euler's and Milstein's schemes for ``dX = a(X, t) dt + Σ_j b_j(X, t) dW_j``.

With independent Brownian increments ``ΔW`` and ``B = Σ_j b_j ΔW_j``, a step is

    ΔX = a h + B + ½ (∂B/∂X · B − h Σ_j ∂b_j/∂X · b_j).

Euler's scheme stops before the bracket. Milstein's leaves out the Lévy areas, which vanish when
the noise is commutative.

For the logarithm of a spot, the bracket would break the martingale wherever the vol is steep. So
there its size is bounded, and the linear term is rescaled to keep ``E[exp(ΔX)]`` that of Euler's.

The lognormal scheme gives Euler's mean and variance to a lognormal draw, for each entry whose noise
vanishes at zero. A step's derivative then shrinks with its result, and so cannot pile up.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from diffmc.core.grid import TimeGrid
from diffmc.core.model import Normals
from diffmc.core.stepping import Stepping
from diffmc.models.curves.factors import FEW_FACTORS
from diffmc.models.paths import scores
from diffmc.models.paths.motion import FineNormals, Motion, Path, Traits, take_steps
from diffmc.models.paths.needs import Needs

State = Float[Array, " size"]
_VANISHING = 1e-3  # a guarded square root is not quite zero


class Equation(NamedTuple):
    """An SDE, by functions of one path's ``(state, time, shared, of_the_step)``.

    Attributes:
        drift: Returns shape ``(size,)``.
        diffusion: Returns shape ``(size, factors)``, for independent Brownian motions.
        asset: Which entry of the state is the spot; None for all.
        rate: Returns the short rate, if that is random.
        log: Whether the state is one spot's logarithm, with one Brownian motion.
        skews: Whether Milstein's bridges allow for the vol's slope. Giles's freeze it.
    """

    drift: Callable[..., State]
    diffusion: Callable[..., Array]
    start: State
    factors: int
    shared: PyTree
    of_each_step: PyTree
    asset: int | None
    rate: Callable[..., Array] | None = None
    log: bool = False
    skews: bool = True

    def motion(self, needs: Needs, stepping: Stepping, grid: TimeGrid, traits: Traits) -> Motion:
        size, scored = len(self.start), stepping.derivatives == "score"
        milstein, drift, diffusion = stepping.scheme == "milstein", self.drift, self.diffusion
        # Euler's steps are those of a frozen vol, and so must their bridges be.
        skewed = needs.bridges and milstein and size == 1 and self.skews and self.asset is not None
        lognormal = self._vanishes_at_zero() if stepping.scheme == "lognormal" else None

        def step(x: State, z: Array, time: Array, dt: Array, shared: PyTree, row: PyTree) -> Any:
            numbers, wanted = (shared[0], row), shared[1]
            z, growth = (z, None) if len(z) == self.factors else (z[:-1], z[-1])  # by a random rate

            def loadings_at(x: State) -> Array:
                return diffusion(x, time, *numbers) * jnp.sqrt(dt)

            centre, loadings = x + drift(x, time, *numbers) * dt, loadings_at(x)
            if milstein and self.log:
                following = centre + _martingale_move(loadings_at, x, z)
            elif wanted is not None:
                following = _lognormal_step(centre, loadings, z, wanted > 0)
            else:
                following = centre + _applied(loadings, z)
            if milstein and not self.log:
                following += _milstein_term(loadings_at, x, z)
            if growth is not None:
                following = following + growth if self.log else following * jnp.exp(growth)
            interest = None if self.rate is None else self.rate(x, time, *numbers) * dt
            middle = _at_the_middle(loadings_at, x, following) if skewed else (None, None)
            following = lax.stop_gradient(following) if scored else following
            return following, (following, centre, loadings, interest, middle)

        def move(coefficients: PyTree, z: Normals, fine: FineNormals | None) -> Path:
            states, centres, loadings, interest, middle = take_steps(step, coefficients, z, grid)
            seen = slice(None) if self.asset is None else self.asset
            path = Path(states[:, seen], loadings[:, seen], centres[:, seen], hidden=states)
            path = path._replace(interest=interest, midway=middle[0], slopes=middle[1])
            if not scored:
                return path
            return path.weighted(scores.multinormal_ratios(states - centres, loadings, grid))

        traits = traits._replace(
            state=size * (self.factors + 2 if needs.walk or scored else 1),
            density=False if stepping.scheme != "euler" or self.factors < size else traits.density,
        )
        coefficients = self.start, (self.shared, lognormal), self.of_each_step
        start = self.start if self.asset is None else self.start[self.asset]
        return Motion(self.factors, coefficients, move, traits, start=start, log=self.log)

    def _vanishes_at_zero(self) -> State:
        """1 for each entry whose noise does, with the others as they are today."""
        start, shared = lax.stop_gradient((self.start, self.shared))

        def noise(i: Array, level: Array) -> Array:
            return abs(self.diffusion(start.at[i].set(level), jnp.zeros(()), shared, None)[i]).sum()

        levels = jnp.stack([0 * start, start, jnp.full_like(start, 0.5)])
        found = jax.vmap(jax.vmap(noise), (None, 0))(jnp.arange(len(start)), levels)
        return 1.0 * (found[0] < _VANISHING * jnp.fmax(found[1], found[2]))


def _lognormal_step(mean: State, loadings: Array, z: Array, wanted: Array) -> State:
    """Euler's step where it is not ``wanted``, or the mean is not clearly positive."""
    shock, variance = _applied(loadings, z), (loadings**2).sum(1)
    least = jnp.finfo(mean.dtype).tiny ** 0.25  # so that derivatives stay finite
    usable = wanted & (variance > least**2) & (mean > least) & (mean**2 > 1e-16 * variance)
    centre, deviation = jnp.where(usable, mean, 1), jnp.sqrt(jnp.where(usable, variance, 1))
    spread = jnp.log1p((deviation / centre) ** 2)
    normal = jnp.where(usable, shock, 0) / deviation
    return jnp.where(usable, centre * jnp.exp(jnp.sqrt(spread) * normal - spread / 2), mean + shock)


def _applied(matrix: Array, vector: Array) -> Array:
    """``matrix @ vector``. Written out, a short sum fuses with its neighbours."""
    if len(vector) > FEW_FACTORS:
        return (matrix * vector).sum(-1)
    return functools.reduce(operator.add, (matrix[:, j] * vector[j] for j in range(len(vector))))


def _milstein_term(diffusion: Callable[[State], Array], x: State, z: Array) -> State:
    """``diffusion`` is for a step: it has the factor √h."""
    loadings, along = jax.linearize(diffusion, x)
    own = jax.vmap(lambda j: along(loadings[:, j])[:, j])(np.arange(len(z))).sum(0)
    term = (_applied(along(_applied(loadings, z)), z) - own) / 2
    return jnp.where(jnp.isfinite(term), term, 0)  # where a square root has no derivative


def skew(deviation: Array, slope: Array) -> Array:
    """Milstein's coefficient of ``z² − 1`` over a log step's deviation, which has that slope.

    It is below 0.36, so that the step stays about monotone in ``z``. The coefficient itself is
    below 1/8, so that the spot keeps four moments.
    """
    return slope * lax.rsqrt(4 + slope**2 * (8 + 64 * deviation**2))


def _martingale_move(diffusion: Callable[[State], Array], x: State, z: Array) -> State:
    """Milstein's move ``c z + b (z² − 1)`` in place of ``a z``, with the same mean exponential.

    That takes ``c² = (1 − 2b) (a² + 2b + log(1 − 2b))``. The logarithm's series is faster than the
    function, and loses no digits.
    """
    a, slope = jax.jvp(lambda x: diffusion(x)[0], (x,), (jnp.ones_like(x),))
    lean = skew(a, jnp.where(jnp.isfinite(slope), slope, 0))
    twice = 2 * a * lean
    series = functools.reduce(lambda total, n: (total + 1 / n) * twice, range(9, 2, -1), 0 * twice)
    stretch = jnp.sqrt((1 - twice) * (1 - lean**2 * (2 + 4 * series)))
    return a * (stretch * z + lean * (z * z - 1))


def _at_the_middle(diffusion: Callable[[State], Array], x: State, y: State) -> tuple[Array, Array]:
    """For a bridge from ``x`` to ``y`` in one dimension: the loadings, and the variance's slope."""
    loadings, slopes = jax.jvp(diffusion, ((x + y) / 2,), (jnp.ones_like(x),))
    usable, slope = variance_slope((loadings**2).sum(), 2 * (loadings * slopes).sum())
    return jnp.where(usable, loadings, diffusion(x))[0], slope


def variance_slope(variance: Array, rise: Array) -> tuple[Array, Array]:
    """Whether there is one, and ``rise / variance``, bounded.

    The variance then stays positive within half a deviation.
    """
    usable = (variance > 0) & jnp.isfinite(rise)
    variance, rise = jnp.where(usable, variance, 1), jnp.where(usable, rise, 0)
    return usable, rise / variance * lax.rsqrt(1 + rise**2 / variance / 4)
