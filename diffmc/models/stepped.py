"""The user's own model, stated by one time step on one path.

Its bridges come from the step itself. Halfway along the step's normals, the spot's gradient in them
gives the bridge's vol, and its curvature gives the rate at which that vol changes with the spot.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, PyTree

from diffmc.core.arrays import nonzero
from diffmc.core.checked import broken_rules
from diffmc.core.curve import accumulated, knots_of
from diffmc.core.dates import Undated
from diffmc.core.grid import TimeGrid
from diffmc.core.inputs import as_count
from diffmc.core.internals import checking_indices
from diffmc.core.limits import MAX_DIM
from diffmc.core.methods import note
from diffmc.core.model import Normals
from diffmc.core.observables import Deflator, Interval, LogSpot, Observable, Spot
from diffmc.core.stepping import Stepping, short_steps
from diffmc.models.paths.diffusions import variance_slope
from diffmc.models.paths.driver import SpotModel, directions
from diffmc.models.paths.motion import Brownian, FineNormals, Motion, Path, Traits, take_steps
from diffmc.models.paths.needs import Needs

_TRIAL_STEP, _INSTANT = 1 / 32, 1e-4


class SteppedModel(SpotModel):
    """A model of spots. Subclasses implement ``start`` and ``step``, and have a field ``rate``.

    That is a number or a ``Curve``, and discounts the cash flows. It does not enter the step.

    Attributes:
        factors: The independent normals that a step takes.
        assets: Set it to their number, if the spot is a vector.
        schemes: ``("exact",)`` says that a step of any length has the right law, so that the steps
            may go from date to date.
    """

    factors: ClassVar[int] = 1

    observables = (Spot, LogSpot, Deflator, Interval)
    schemes = ("euler",)
    _skips_padding = _may_jump_in_time = True
    _reads_dates = False

    @abc.abstractmethod
    def start(self) -> PyTree:
        """Today's state: a number, an array, or any pytree of them."""

    @abc.abstractmethod
    def step(self, state: PyTree, z: Float[Array, " factors"], time: Array, dt: Array) -> PyTree:
        """One path's state at ``time + dt``, given that at ``time``. All are traced."""

    def spot_of(self, state: PyTree) -> Array:
        """What products see of a state. By default, the state itself."""
        return state

    def _start(self) -> PyTree:
        return jax.tree.map(lambda x: jnp.asarray(x, float), self.start())

    def _step(self, state: PyTree, z: Array, time: Array, dt: Array) -> PyTree:
        try:
            with checking_indices():
                following = self.step(state, z, time, dt)
        except IndexError as error:
            error.add_note(f"z has {len(z)} normal(s); for more, set the class attribute factors")
            raise
        following = jax.tree.map(lambda x: jnp.asarray(x, float), following)
        wanted, got = (jax.tree.map(np.shape, x) for x in (state, following))
        if wanted != got:
            raise ValueError(
                f"{type(self).__name__}.step must return a state shaped like start's, {wanted}; "
                f"got {got}. z is a vector, even with one factor"
            )
        return following

    def _spot(self, state: PyTree) -> Array:
        spot, shape = self.spot_of(state), () if self.assets is None else (self.assets,)
        if (got := jax.tree.map(np.shape, spot)) != shape or isinstance(spot, tuple):
            raise ValueError(
                f"{type(self).__name__}.spot_of must return an array of shape {shape}; got {got}. "
                "Define it to pick the spot from the state, and set assets if there are several"
            )
        return jnp.asarray(spot, float)

    @property
    def _spot_today(self) -> Array | None:
        return self._spot(self._start())

    def _hidden_entries(self, asset: int | None) -> Sequence[int]:
        size = sum(x.size for x in jax.tree.leaves(jax.eval_shape(self._start)))
        seen = (self.assets or 1) if asset is None else 1
        return range(size if size > seen else 0)

    def _trial(self) -> tuple[Array, Callable[[Array, Array], Array]]:
        """Today's state and normals of zero as one vector, and a step from such a vector."""
        factors = as_count(f"{type(self).__name__}.factors", self.factors, 1, MAX_DIM)
        point, parts = ravel_pytree((self._start(), jnp.zeros(factors)))

        def step(point: Array, time: Array) -> Array:
            state, z = parts(point)
            following = self._step(state, z, time, jnp.asarray(_TRIAL_STEP))
            return ravel_pytree((following, self._spot(following)))[0]

        return point, step

    def _user_coefficients(self) -> tuple[Callable[[Array, Array], Array], Array, Array]:
        note(_stated, Undated.of(self))
        point, step = self._trial()
        size = len(point) - self.factors
        loadings = jax.jacfwd(step)(point, jnp.zeros(()))[:size, size:]
        vols = jnp.linalg.norm(loadings, axis=1) / _TRIAL_STEP**0.5
        return step, point, jnp.append(vols, np.ones(self.factors))

    def _directions(self) -> Array:
        start, parts = ravel_pytree(self._start())

        def loadings(state: Array, time: Array) -> Array:
            def spot_after(z: Array) -> Array:
                return self._spot(self._step(parts(state), z, time, jnp.asarray(_INSTANT)))

            return jax.jacfwd(spot_after)(jnp.zeros(self.factors))

        return directions(self, loadings, start)

    def _steps(self, requests: Sequence[Observable], stepping: Stepping) -> TimeGrid:
        needs = Needs.of(requests)
        knots = [knots_of(x) for x in vars(self).values()]
        exact = self._is_exact(requests, stepping)
        return stepping.grid(needs.with_knots(*knots), None if exact else short_steps)

    def _motion(self, needs: Needs, stepping: Stepping, grid: TimeGrid) -> Motion:
        undated = Undated.of(self)
        note(_stated, undated)
        jax.eval_shape(_stated, undated)  # for its checks, in case there is no step

        def step(state: PyTree, z: Array, time: Array, dt: Array, own: Undated, _: None) -> Any:
            model = own.model

            def bridge(asset: Array | int) -> tuple[Array, Array]:
                """Its loadings halfway along the move, and its variance's slope."""

                def spot_after(z: Array) -> Array:
                    return jnp.ravel(model._spot(model._step(state, z, time, dt)))[asset]

                loadings, bend = jax.linearize(jax.grad(spot_after), z / 2)
                variance = (loadings**2).sum()
                rise = 2 * (loadings * bend(loadings)).sum() / nonzero(variance)
                return loadings, variance_slope(variance, rise)[1]

            following = model._step(state, z, time, dt)
            spot = model._spot(following)
            path = Path(spot, jnp.zeros((*spot.shape, 0)), hidden=ravel_pytree(following)[0])
            if needs.between:
                found = jax.vmap(bridge)(jnp.arange(len(spot))) if spot.ndim else bridge(0)
                path = path._replace(loadings=found[0], slopes=found[1])
            return following, path

        def move(coefficients: PyTree, z: Normals, fine: FineNormals | None) -> Path:
            return take_steps(step, coefficients, z, grid)

        start = self._start()
        size = sum(map(np.size, jax.tree.leaves(start)))
        return Motion(
            self.factors,
            (start, undated, None),
            move,
            Traits(state=size + needs.between * self.factors, commutative=self.factors == 1),
            start=self._spot(start),
            log=False,
            vol_may_vanish=True,
            brownian=Brownian.along(
                self._directions()[0] if needs.steered or needs.joined else np.ones(1)
            ),
        )


def _stated(undated: Undated) -> Any:
    """All that the engine learns of the model."""
    model = undated.model
    point, step = model._trial()
    state, time = model._start(), point[0]
    moved = model._step(state, point[-model.factors :], time, time)
    return step(point, time), moved, broken_rules(model), accumulated(model.rate, time)
