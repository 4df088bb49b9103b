"""Integrating a payoff along a line, on either side of its one kink or jump.

What is left is smooth, so Sobol points converge at their full rate (Griewank, Kuo, Leövey and
Sloan, 2018; Liu and Owen, 2023). The nodes move with the break as the parameters change. None then
crosses it, and every derivative is pathwise. A break that is not found, or is not clear of any
other, keeps its smoothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.core.arrays import nonzero, with_paths
from diffmc.core.breaks import derivatives_of
from diffmc.engine.kernel import AS_WRITTEN, Derived, Estimator, Integrand, Kernel
from diffmc.sampling.line import REACH, Line, Positions

_MOST_STEPS, _FIRST_STEP, _LONGEST_STEP = 24, -0.5, 2.0
_LAST_STEP = 1e-5  # the secant method's error is then far less
_NEAR, _FAR = 1e-4, 1.5  # where a root's slope is taken, and how far it must be clear
_LEAST_RISE = 0.15  # that far from a clear root, as a share of its tangent's

# From positions on the paths' lines to the argument of the payoff's `indicator` or `positive`.
Argument = Callable[[Positions], Array]


def _arguments(kernel: Kernel, terms: Any, observed: Any, paths: int) -> Array:
    assert kernel.arguments is not None
    found = jax.tree.leaves(kernel.arguments(terms, observed, paths))
    return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, found)])


def has_one_break(integrand: Integrand, kernel: Kernel) -> bool:
    """Whether it has one value, with one ``indicator`` or ``positive``. Float32 is too coarse."""
    if isinstance(integrand, Derived) or not jax.config.values["jax_enable_x64"]:
        return False

    def arguments(inputs: Any) -> Array:
        z = jnp.zeros((kernel.space.dim, 1))
        return _arguments(kernel, inputs[1], kernel.observe(inputs[0], z), 1)

    if kernel.arguments is None or kernel.outputs != 1:
        return False
    return jax.eval_shape(arguments, with_paths(kernel.inputs)).size == 1


class _Search(NamedTuple):
    x: Positions
    before: Positions
    value_before: Array
    done: Array
    steps: Array


def _root(argument: Argument, paths: int) -> Positions:
    """By the secant method. Where there is none within reach, it ends anywhere."""

    def advance(search: _Search) -> _Search:
        x, value = search.x, argument(search.x)
        step = jnp.nan_to_num(value * (search.before - x) / (value - search.value_before))
        step = jnp.where(search.steps, jnp.clip(step, -_LONGEST_STEP, _LONGEST_STEP), _FIRST_STEP)
        following = jnp.where(search.done, x, jnp.clip(x + step, -REACH, REACH))
        return _Search(following, x, value, abs(following - x) < _LAST_STEP, search.steps + 1)

    zero = jnp.zeros(paths)
    start = _Search(zero, zero, zero, zero > 0, jnp.uint32(0))
    return lax.while_loop(lambda s: ~s.done.all() & (s.steps < _MOST_STEPS), advance, start).x


class _Crossing(NamedTuple):
    """What the search has ended on. It is ``clear`` if it is a root with no other close by."""

    x: Positions
    slope: Array
    clear: Array

    @staticmethod
    def at(x: Positions, argument: Argument) -> "_Crossing":
        offsets = np.array([[-_NEAR], [_NEAR], [-_FAR], [_FAR]])
        values = lax.map(argument, x + offsets)
        slope, miss = (values[1] - values[0]) / (2 * _NEAR), (values[0] + values[1]) / 2
        rises = values[2:] / offsets[2:] / slope
        clear = (abs(miss) < 1e-6 * abs(slope)) & (rises > _LEAST_RISE).all(0)
        return _Crossing(x, jnp.where(clear, slope, 1), clear)

    def following(self, argument: Argument, order: int) -> Positions:
        """With the root's derivatives. Each of Newton's steps gets one more of them right."""
        x = self.x
        for _ in range(order):
            x -= derivatives_of(jnp.where(self.clear, argument(x), 0)) / self.slope
        return x

    def is_the_only_one_near(self, x: Positions, value: Array) -> Array:
        """For a node and its argument. Towards another root, that falls short of the tangent."""
        gap = x - self.x
        return self.clear & ((abs(gap) < _NEAR) | (value / nonzero(self.slope * gap) > 1 / 3))


def _integral(kernel: Kernel, line: Line, order: int, inputs: tuple[Any, Any, Array]) -> Array:
    """``inputs`` are the coefficients, the terms and the normals."""
    paths, fixed = inputs[2].shape[-1], lax.stop_gradient(inputs)

    def observe(inputs: Any, x: Positions) -> Any:
        coefficients, _, z = inputs
        return kernel.observe(coefficients, line.moved(z, x - line.position(z)))

    def argument(x: Positions, inputs: Any = fixed) -> Array:
        return _arguments(kernel, inputs[1], observe(inputs, x), paths)

    cut, crossing = _root(argument, paths), None
    if order:
        crossing = _Crossing.at(cut, argument)
        cut = crossing.following(lambda x: argument(x, inputs), order)

    def value(x: Positions) -> Array:
        observed, (numbers, widths) = observe(inputs, x), inputs[1]
        if crossing is not None and jax.tree.leaves(widths):
            here = _arguments(kernel, fixed[1], lax.stop_gradient(observed), paths)
            exact = crossing.is_the_only_one_near(x, here)
            widths = jax.tree.map(lambda width: jnp.where(exact, 0, width), widths)
        return kernel.pay((numbers, widths), observed, paths)

    nodes, weights = line.rule(line.position(inputs[2]), cut)
    return (lax.map(value, nodes) * weights[:, None]).sum(0)


class AlongLine(Derived):
    """It has the base's mean only under draws from the ``proposal``, whose axis is the line.

    Attributes:
        wanted: Whether to integrate, if that is not known until the program runs.
    """

    base: Integrand
    proposal: Any
    wanted: Array | None = None

    def _kernel(self, estimator: Estimator = AS_WRITTEN) -> Kernel:
        kernel = self.base._kernel(estimator)
        if not has_one_break(self.base, kernel):
            return kernel
        line = Line.of(lax.stop_gradient(self.proposal))

        def pay(terms: Any, seen: tuple[Any, Array], paths: int) -> Array:
            def integral() -> Array:
                return _integral(kernel, line, estimator.order, (seen[0], terms, seen[1]))

            if self.wanted is None:
                return integral()
            return lax.cond(
                self.wanted > 0, integral, lambda: kernel.values((seen[0], terms), seen[1])
            )

        return kernel._replace(observe=lambda *seen: seen, pay=pay, arguments=None)
