"""The user's own model: ``dX = drift(X, t) dt + diffusion(X, t) dW``."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.arrays import matmul
from diffmc.core.checked import PLAUSIBLE_RATE, Rule, number, static, subtree, tree_rules
from diffmc.core.curve import Curve, as_rate
from diffmc.core.functions import Call, Setting, UserFunction, floats
from diffmc.core.grid import TimeGrid
from diffmc.core.inputs import Numbers, as_array, as_count, as_tree, check_type
from diffmc.core.labels import (
    Axis,
    Labelled,
    Labels,
    following,
    leading,
    square,
    square_following,
    wherever_labelled,
)
from diffmc.core.observables import Observable
from diffmc.core.stepping import Stepping, short_steps
from diffmc.models.correlation import correlation_rules, is_singular, root
from diffmc.models.paths import diffusions
from diffmc.models.paths.driver import SpotModel, directions
from diffmc.models.paths.motion import Brownian, Motion, Traits
from diffmc.models.paths.needs import Needs


class _Functions(eqx.Module):
    """The user's functions, on a state that is always a vector."""

    drift: UserFunction
    diffusion: UserFunction
    rate: UserFunction | None
    params: Any
    mixing: Array | None
    shape: tuple[int, ...] = static()

    def _call(self, name: str, x: Array, time: Array) -> Array:
        arguments = (time,) if self.params is None else (time, self.params)
        return getattr(self, name).real_result(name, x.reshape(self.shape), *arguments)

    def drift_at(self, x: Array, time: Array) -> Array:
        drift = self._call("drift", x, time)
        if drift.shape not in ((), self.shape):
            raise ValueError(f"drift must return the shape of x0, {self.shape}; got {drift.shape}")
        return jnp.broadcast_to(drift, x.shape)

    def diffusion_at(self, x: Array, time: Array) -> Array:
        b = self._call("diffusion", x, time)
        if b.shape in ((), self.shape):
            b = jnp.broadcast_to(b, x.shape)[:, None]
            return b * (np.eye(len(x)) if self.mixing is None else self.mixing)
        if b.shape[:-1] != self.shape or b.size == 0:
            raise ValueError(
                f"diffusion must return the shape of x0, {self.shape}, or that with one more axis "
                f"over the Brownian motions; got {b.shape}"
            )
        b = b.reshape(len(x), -1)
        return b if self.mixing is None else matmul(b, self.mixing)

    def rate_at(self, x: Array, time: Array) -> Array:
        rate = self._call("rate", x, time)
        if rate.size != 1:
            raise ValueError(f"rate must return one number; got shape {rate.shape}")
        return rate.reshape(())


class SDE(SpotModel, Labelled):
    """Any diffusion, given under the pricing measure.

    The functions are written with ``jax.numpy`` for one path. They are called as ``f(x, t)``, or
    as ``f(x, t, params)`` if there are ``params``.

    Args:
        drift: Returns the shape of ``x0``.
        diffusion: Returns the shape of ``x0``, which gives each entry a Brownian motion of its
            own, or that shape with one more axis over the Brownian motions.
        x0: The state today: a number or a vector.
        params: Any pytree of numbers. Greeks reach them, and new values compile nothing.
        correlation: Of the Brownian motions: one number for every pair, or a matrix.
        rate: What discounts the cash flows: a number, a ``Curve``, or a function like ``drift``
            for a random short rate. It does not enter the drift.
        asset: The entry of a vector state that products see. By default they see every entry, as
            an asset of its own.
        commutative: Say True if you know that the noise is, which saves ``mlmc`` some work.

    ``scheme`` is ``"euler"`` (the default), ``"milstein"``, or ``"lognormal"`` for a state that
    comes near zero, as a square-root process does. The default step is at most 1/32 of a year, and
    at most an eighth of the time from today to the next product date.
    """

    drift: UserFunction = subtree()
    diffusion: UserFunction = subtree()
    x0: Array = number(ranks=(0, 1))
    params: Any = subtree()
    correlation: Array | None = number(ranks=(0, 2))
    rate: Array | Curve | UserFunction = number(plausible=PLAUSIBLE_RATE)
    asset: int | None = static()
    commutative: bool = static()

    schemes = ("euler", "milstein", "lognormal")
    coupled_schemes = ("milstein", "euler", "lognormal")
    _skips_padding = _may_jump_in_time = True

    def __init__(
        self,
        drift: Callable[..., Any],
        diffusion: Callable[..., Any],
        x0: Numbers,
        params: Any = None,
        *,
        correlation: Numbers | None = None,
        rate: Numbers | Curve | Callable[..., Any] = 0.0,
        asset: int | None = None,
        commutative: bool = False,
        _labels: Labels | None = None,  # by which `dataclasses.replace` keeps them
    ) -> None:
        self.drift = UserFunction("drift", drift)
        self.diffusion = UserFunction("diffusion", diffusion)
        state = Axis("the state", _labels) if _labels else Axis.of("x0", x0)
        self.x0 = as_array("x0", following(state, "x0", x0))
        if self.x0.size == 0:
            raise ValueError("x0 must hold at least one number; got none")
        correlation, motions = square("correlation", correlation)
        if len(motions.labels) == self.x0.size:  # otherwise they are not the entries' own motions
            state = leading(state, motions)
            correlation = square_following(state, "correlation", correlation)
        self._labels = state.remembered
        self.params = as_tree("params", wherever_labelled(state, "params", params))
        self.correlation = None if correlation is None else as_array("correlation", correlation)
        self.rate = UserFunction("rate", rate) if callable(rate) else as_rate("rate", rate)
        self.asset = None if asset is None else as_count("asset", asset, 0, self.x0.size - 1)
        check_type("commutative", commutative, bool, "True or False")
        self.commutative = commutative

    @property
    def assets(self) -> int | None:
        return np.size(self.x0) if np.ndim(self.x0) and self.asset is None else None

    @property
    def _spot_today(self) -> Array | None:
        return jnp.ravel(self.x0)[self.asset or 0] if self.assets is None else self.x0

    def _hidden_entries(self, asset: int | None) -> Sequence[int]:
        seen = self.asset if asset is None else asset
        return [i for i in range(np.size(self.x0)) if seen not in (None, i)]

    def _calls(self, setting: Setting) -> dict[str, Call]:
        arguments = self.x0, floats(), *(() if self.params is None else (self.params,))
        return {name: Call(name, arguments) for name in ("drift", "diffusion", "rate")}

    def _user_coefficients(self) -> tuple[Callable[[Array, Array], Array], Array, Array]:
        functions, start = self._functions(), jnp.ravel(self.x0)

        def both(x: Array, time: Array) -> Array:
            rate = 0.0 if functions.rate is None else functions.rate_at(x, time)
            return jnp.append(
                jnp.c_[functions.drift_at(x, time), functions.diffusion_at(x, time)], rate
            )

        return both, start, jnp.linalg.norm(functions.diffusion_at(start, jnp.zeros(())), axis=1)

    def _functions(self, mixing: Array | None = None) -> _Functions:
        rate = self.rate if isinstance(self.rate, UserFunction) else None
        return _Functions(self.drift, self.diffusion, rate, self.params, mixing, np.shape(self.x0))

    def _factors(self) -> int:
        point = jnp.ravel(self.x0), jnp.zeros(())
        return jax.eval_shape(_Functions.diffusion_at, self._functions(), *point).shape[1]

    def _mixed_functions(self) -> _Functions:
        correlation = self.correlation
        return self._functions(None if correlation is None else root(correlation, self._factors()))

    def _directions(self) -> Array:
        diffusion = self._mixed_functions().diffusion_at
        return directions(self, lambda x, t: diffusion(x, t)[self.asset or 0], jnp.ravel(self.x0))

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield from tree_rules("params", self.params)
        if self.correlation is not None:
            yield from correlation_rules(self.correlation, self._factors())

    def _steps(self, requests: Sequence[Observable], stepping: Stepping) -> TimeGrid:
        dates = Needs.of(requests).dates
        if isinstance(self.rate, UserFunction):  # the deflators are then simulated too
            dates = np.concatenate([dates, *(request.date.ravel() for request in requests)])
        return stepping.grid(dates, short_steps)

    def _motion(self, needs: Needs, stepping: Stepping, grid: TimeGrid) -> Motion:
        factors, start, functions = self._factors(), jnp.ravel(self.x0), self._mixed_functions()
        equation = diffusions.Equation(
            lambda x, time, own, _: own.drift_at(x, time),
            lambda x, time, own, _: own.diffusion_at(x, time),
            start,
            factors,
            functions,
            None,
            self.asset if np.ndim(self.x0) else 0,
            None if functions.rate is None else lambda x, time, own, _: own.rate_at(x, time),
        )
        today = jax.lax.stop_gradient(functions.diffusion_at(start, jnp.zeros(())))
        traits = Traits(
            on_a_bound=is_singular(self.correlation, factors),
            density=jnp.linalg.matrix_rank(today, rtol=1e-6) == len(today),
            commutative=self.commutative or factors == 1,
        )
        motion = equation.motion(needs, stepping, grid, traits)._replace(vol_may_vanish=True)
        if not (needs.steered or needs.joined):
            return motion
        return motion._replace(brownian=Brownian.along(self._directions()[0]))
