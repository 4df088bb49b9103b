"""Derivatives by differences, with each bumped path driven by the same normals.

For a continuous payoff the best bump is small, and only rounding limits it. Where the quantity
differenced has a jump, the variance grows as the bump shrinks, and the best size falls only as a
power of the number of paths: 1/5 for a central difference, and 1/3 for a one-sided one (Giles).
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.arrays import with_paths
from diffmc.core.bridges import Bridges
from diffmc.core.checked import checked_array
from diffmc.core.doubts import Doubt
from diffmc.core.inputs import check_rank
from diffmc.engine.breaks.detection import is_discontinuous
from diffmc.engine.kernel import Estimator, Integrand, fixed_pilot
from diffmc.engine.run.jobs import Job, Measurement, by_field, value_sample
from diffmc.engine.run.pathwise import Parametrised, differentiated
from diffmc.engine.run.run import Run
from diffmc.risk.fields import chosen, parameter_labels

_SMALLEST_SCALE = 0.1  # for a parameter that is nearer to zero


def _is_bridged(node: Any) -> bool:
    return isinstance(node, Bridges) and node.variance is not None


def as_steps(bump: Any, subject: tuple[Any, ...]) -> Array:
    """The user's bump for each parameter, and zero where there is none."""
    names = parameter_labels(subject)

    def size(value: Any) -> Array:
        number = checked_array("bump", value, above=0)
        check_rank("bump", number.shape, [0])
        return number

    if not isinstance(bump, Mapping):
        return jnp.full(len(names), 0.0 if bump is None else size(bump))
    steps = jnp.zeros(len(names))
    for field, value in bump.items():
        steps = steps.at[chosen("bump", field, names)].set(size(value))
    return steps


class Bumped:
    """An integrand at several offsets of the parameters ``places``."""

    def __init__(
        self, integrand: Integrand, terms: bool, estimator: Estimator, places: np.ndarray | None
    ) -> None:
        self._inputs = inputs = Parametrised(integrand, terms, estimator._replace(bumped=True))
        self.kernel = inputs.kernel(inputs(inputs.parameters)[1])
        self.places = np.arange(len(inputs.parameters)) if places is None else places
        self._local = differentiated(integrand, False)[0]._has_local_parameters
        self.discontinuous = is_discontinuous(integrand)
        self._values = abs(lax.stop_gradient(inputs.parameters))[self.places]
        self.sizes = jnp.maximum(self._values, _SMALLEST_SCALE)

    def at(self, offsets: Array) -> tuple[Any, Array, Array]:
        """For each row of offsets: the moving inputs, the known part, and if it is out of reach."""
        points = (
            jnp.tile(self._inputs.parameters, (len(offsets), 1)).at[:, self.places].add(offsets)
        )
        (moving, known), arrays = jax.vmap(self._inputs)(points)
        crossed = (
            (arrays["facts"].sides != self.kernel.facts.sides).reshape(len(offsets), -1).any(1)
        )
        invalid = (arrays["flags"] & Doubt.INVALID_INPUT.value).reshape(len(offsets), -1).any(1)
        return moving, known, crossed | invalid

    def values(self, moving: Any, z: Array) -> Array:
        return self.kernel.values(with_paths(moving + self.kernel.inputs[len(moving) :]), z)

    def natural_scales(self) -> Array:
        """How far each parameter must go to move some observation by its own standard deviation.

        A contract term moves none, and gets the least relative deviation times its own size.
        """
        kernel, small = self.kernel, jnp.finfo(self.sizes.dtype).eps ** (1 / 3) * self.sizes
        z = fixed_pilot(kernel.space.dim)

        def parts(seen: Any) -> list[Array]:
            """A payoff is continuous in a bridge's inner points, however little they vary."""
            if not _is_bridged(seen):
                return [seen]
            return jax.tree.leaves(
                dataclasses.replace(seen, skew=None) if self._local else seen.final
            )

        def observed(moving: Any) -> Array:
            shown = jax.tree.leaves(kernel.observe(with_paths(moving[0]), z), is_leaf=_is_bridged)
            leaves = [part for x in shown for part in parts(x)]
            return jnp.concatenate(
                [
                    jnp.broadcast_to(x, (*x.shape[:-1], z.shape[1])).reshape(-1, z.shape[1])
                    for x in leaves
                ]
            )

        seen = lax.map(observed, lax.stop_gradient(self.at(jnp.diag(small, -1)[:, :-1])[0]))
        deviation, level = seen[0].std(1), abs(seen[0]).mean(1)
        deviation = jnp.where(deviation > 1e-5 * level, deviation, jnp.inf)
        speed = jnp.nan_to_num(abs(seen[1:] - seen[0]).mean(2) / deviation).max(1) / small
        relative = jnp.nan_to_num(deviation / level, nan=1.0).min(initial=1)
        own = relative * jnp.where(self._values > 0, self._values, self.sizes)
        return jnp.minimum(jnp.where(speed > 0, 1 / speed, own), self.sizes)

    def inward(self, steps: Array) -> Array:
        """For each parameter, ±1 if only that way is valid, and otherwise 0."""
        up, down = jnp.split(self.at(jnp.concatenate([jnp.diag(steps), -jnp.diag(steps)]))[2], 2)
        return down.astype(float) - up

    def narrowed(self, steps: Array) -> Array:
        """The largest of a few halvings that stays within reach on both sides."""
        shares = jnp.array([1, 1 / 2, 1 / 4, 1 / 8, 1 / 16])
        fits = jax.vmap(lambda share: self.inward(share * steps) == 0)(shares)
        return steps * jnp.where(fits.any(0), shares[fits.argmax(0)], shares[2])

    def measurement(self, offsets: Array, weights: Array) -> Measurement:
        """Risks that are ``Σ weights × (bumped value − value)``, each over a few offsets.

        ``offsets`` is shaped ``(risks, bumps, places)`` and ``weights`` ``(risks, bumps)``.
        """
        kernel, plain = self.kernel, value_sample(self.kernel)
        moving, known, _ = self.at(offsets.reshape(weights.size, -1))

        def combined(changes: Array) -> Array:
            changes = changes.reshape(*weights.shape, *changes.shape[1:])
            return jnp.einsum("rb,rbo...->or...", weights, changes, precision="highest")

        def sample(z: Array) -> dict[str, Array]:
            quantities = plain(z)
            changes = lax.map(lambda x: self.values(x, z) - quantities["value"], moving)
            return quantities | {"risk": combined(changes)}

        return Measurement(kernel, sample, len(weights), combined(known - kernel.known))


def _steps(given: Array, bumped: Bumped, wide: Any, powers: tuple[Any, float], paths: Any) -> Array:
    """``powers`` are of the paths for a wide bump, and of the precision for a small one."""
    small = jnp.finfo(given.dtype).eps ** powers[1] * bumped.sizes
    large = 0.5 * paths ** -powers[0] * bumped.natural_scales()
    return lax.stop_gradient(
        jnp.where(given > 0, given, jnp.where(wide, large, jnp.minimum(large, small)))
    )


class Differences(Job):
    steps: Array
    central: bool = eqx.field(static=True)
    terms: bool = eqx.field(static=True)

    derivative_order = 1

    def groups(self, integrand: Integrand, shape: tuple[int, ...]) -> np.ndarray:
        return by_field(integrand, self.terms, shape)

    def measurement(self, integrand: Integrand, run: Run) -> Measurement:
        estimator = self.estimator(run)
        bumped = Bumped(integrand, self.terms, estimator, None)
        powers = (1 / 5, 1 / 3) if self.central else (1 / 3, 0.4)
        h = _steps(
            self.steps,
            bumped,
            bumped.discontinuous | bumped.kernel.facts.wide_bumps,
            powers,
            estimator.paths,
        )
        inward = bumped.inward(h)
        p = h * jnp.where(inward == 0, 1, inward)
        if not self.central:
            return bumped.measurement(jnp.diag(p)[:, None], 1 / p[:, None])
        q = jnp.where(inward == 0, -p, 2 * p)  # either way, the error is of second order
        weights = jnp.stack([q / p, -p / q], 1) / (q - p)[:, None]
        return bumped.measurement(jnp.stack([jnp.diag(p), jnp.diag(q)], 1), weights)


class SecondDifferences(Job):
    """Each entry takes the four corners of a square. ``along`` is as for ``hessian``."""

    steps: Array
    along: Array | None
    places: tuple[int, ...] = eqx.field(static=True)
    terms: bool = eqx.field(static=True)

    derivative_order = 2

    def measurement(self, integrand: Integrand, run: Run) -> Measurement:
        estimator, places = self.estimator(run), np.array(self.places)
        bumped = Bumped(integrand, self.terms, estimator, places)
        powers = (
            jnp.where(bumped.discontinuous | bumped.kernel.facts.wide_bumps, 1 / 7, 1 / 5),
            1 / 4,
        )
        h = _steps(self.steps[places], bumped, True, powers, estimator.paths)
        h = jnp.where(self.steps[places] > 0, h, bumped.narrowed(h)) / 2
        rows, centre = jnp.diag(h), 2 * h * bumped.inward(2 * h)
        columns, lengths = rows, h
        if self.along is not None:
            reach = abs(self.along / h).max()
            lengths = 1 / jnp.where(reach > 0, reach, 1)[None]
            columns = (self.along * lengths)[None]
        signs = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
        corners = signs[:, :1] * rows[:, None, None] + signs[:, 1:] * columns[:, None]
        weights = jnp.asarray(signs.prod(1)) / (4 * h[:, None, None] * lengths[:, None])
        return bumped.measurement((centre + corners).reshape(-1, 4, len(h)), weights.reshape(-1, 4))
