"""The step and the kink that derivatives can see through.

Their values are exact. Where a derivative needs Dirac's delta, it gets the fourth-order kernel
``φ(u) (3 − u²) / (2 w)`` at ``u = x / w``, whose bias is of order ``w⁴``.

They are JAX primitives, because inside a loop JAX 0.10 forgets a ``custom_jvp`` at second order,
and so that the engine can find them in a payoff and give each a width.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.scipy.special import ndtr
from numpy.polynomial import hermite_e

from diffmc.core.arrays import broadcasting
from diffmc.core.checked import checked_array
from diffmc.core.doubts import warn
from diffmc.core.inputs import Numbers
from diffmc.core.special import normal_below, normal_density
from diffmc.core.widths import bandwidth, scales

# The derivative of a given `order` of the step; −1 is its integral. The operands are x and
# perhaps a width of the same shape. `tie` is the step's value at zero.
step_p = Primitive("diffmc_step")
_REACH = 8.0  # widths. Further out the kernel is zero, so that a jump which no path nears shows.
_vanish_p = Primitive("diffmc_vanish")


def _own_width(x: Array) -> Array:
    if x.size < 4:
        warn(
            "outside a price, indicator and positive take their width from the array they are "
            f"given, and {x.size} number(s) show no scale; pass width="
        )
        return jnp.zeros((), x.dtype)
    return bandwidth(x.size) * scales(x.reshape(1, -1))[0]


@broadcasting
def _step(x: Array, width: Array | None = None, *, order: int, tie: float) -> Array:
    if order < 0:
        return jnp.maximum(x, 0)
    if order == 0:
        return jnp.where(x > 0, 1, jnp.where(x < 0, 0, jnp.where(x == 0, tie, x)))
    width = _own_width(x) if width is None else width
    # An exact zero is an atom, such as a payoff that is out of the money, and has no density.
    smoothed = (abs(x) < _REACH * width) & (x != 0)
    width = jnp.where(smoothed, width, 1)
    u = jnp.where(smoothed, x / width, 0)
    series = hermite_e.herme2poly(np.r_[np.zeros(order - 1), 1, 0, -0.5]) * (-1) ** (order - 1)
    kernel = jnp.polyval(jnp.asarray(series[::-1], x.dtype), u) * normal_density(u)
    return jnp.where(smoothed, kernel / width**order, 0)


def rounded_step(x: Array, width: Array) -> Array:
    """The kernel's integral: the step, rounded in value too."""
    smoothed = (abs(x) < _REACH * width) & (x != 0)
    u = jnp.where(smoothed, x, 0) / jnp.where(smoothed, width, 1)
    return jnp.where(smoothed, normal_below(u) + u * normal_density(u) / 2, x > 0)


def _step_jvp(primals: Any, tangents: Any, *, order: int, tie: float) -> tuple[Array, Any]:
    value, moved = step_p.bind(*primals, order=order, tie=tie), tangents[0]
    if isinstance(moved, ad.Zero):
        return value, moved
    return value, step_p.bind(*primals, order=order + 1, tie=tie) * moved


def _step_batch(arguments: Any, axes: Any, **params: Any) -> tuple[Array, int]:
    axis = next(axis for axis in axes if axis is not None)
    aligned = [
        jnp.expand_dims(x, axis) if own is None else jnp.moveaxis(x, own, axis)
        for x, own in zip(arguments, axes, strict=True)
    ]
    return step_p.bind(*jnp.broadcast_arrays(*aligned), **params), axis


_RULES: dict[Primitive, Any] = {step_p: _step, _vanish_p: jnp.zeros_like}
for _primitive, _rule in _RULES.items():
    _primitive.def_impl(_rule)
    _primitive.def_abstract_eval(lambda x, *_, **__: x)
    mlir.register_lowering(_primitive, mlir.lower_fun(_rule, multiple_results=False))
ad.primitive_jvps[step_p] = _step_jvp
ad.primitive_jvps[_vanish_p] = lambda primals, tangents: (_vanish_p.bind(*primals), tangents[0])
batching.primitive_batchers[step_p] = _step_batch
batching.defvectorized(_vanish_p)


def derivatives_of(x: Array) -> Array:
    """Zero, with the derivatives of ``x``. Where none is taken, ``x`` is never computed."""
    return _vanish_p.bind(x)


def with_derivatives(value: Array, smooth: Array) -> Array:
    """``value``, with the derivatives of a smoother estimate of the same mean."""
    return lax.stop_gradient(value) + derivatives_of(smooth)


def _floats(x: Numbers) -> Array:
    return jnp.asarray(x, dtype=float)


def _site(x: Numbers, width: Array | None, order: int, tie: float) -> Array:
    operands = [_floats(x)] if width is None else [_floats(x), lax.stop_gradient(width)]
    return step_p.bind(*jnp.broadcast_arrays(*operands), order=order, tie=tie)


def _as_width(width: Numbers | None) -> Array | None:
    return None if width is None else checked_array("width", width, above=0)


def indicator(x: Numbers, *, width: Numbers | None = None) -> Array:
    """1 where ``x > 0`` and 0 elsewhere, with derivatives that count the jump.

    ``width``, in the units of ``x``, is how far the derivatives spread the jump. By default a pilot
    finds it from the spread of ``x`` over the paths.
    """
    if jnp.asarray(x).dtype == bool:
        raise TypeError("indicator takes a difference, such as spot - strike; got a comparison")
    return _site(x, _as_width(width), order=0, tie=0.0)


def positive(x: Numbers, *, width: Numbers | None = None) -> Array:
    """``max(x, 0)``, with second derivatives that count the kink, as for ``indicator``."""
    return _site(x, _as_width(width), order=-1, tie=0.5)


def kink(x: Array, width: Array | None = None) -> Array:
    """What ``positive`` has and ``maximum`` lacks: zero, until the second derivative."""
    return derivatives_of(_site(x, width, order=-1, tie=0.5) - jnp.maximum(x, 0))


def least(x: Array, counts: Array | None = None) -> Array:
    """The minimum of a vector, or of its entries that count, with the kinks where it switches."""
    counts = jnp.ones(x.shape, bool) if counts is None else counts
    x = jnp.where(counts, x, x[0])

    def lower(lowest: Array, entry: tuple[Array, Array]) -> tuple[Array, None]:
        gap = jnp.where(entry[1], lowest - entry[0], 0)
        return lowest - positive(gap), None

    return with_derivatives(x.min(), lax.scan(lower, x[0], (x[1:], counts[1:]))[0])


@broadcasting
def smooth_positive(x: Numbers, width: Numbers) -> Array:
    """``E[(x + width Z)⁺]``: a kink that is rounded in value too."""
    x, width = _floats(x), checked_array("width", width, above=0)
    return x * ndtr(x / width) + width * normal_density(x / width)


@broadcasting
def linear_indicator(x: Numbers, width: Numbers) -> Array:
    """A step that rises in a straight line from ``−width/2`` to ``width/2``: a call spread."""
    x, width = _floats(x), checked_array("width", width, above=0)
    return (positive(x + width / 2) - positive(x - width / 2)) / width
