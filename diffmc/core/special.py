"""Elementary and normal-distribution functions for hot loops.

All are branch-free arithmetic that XLA vectorises. ``experiments/fit_kernels.py`` fits the
coefficients, and the tests hold each function to NumPy or SciPy.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_QUANTILE_NUMERATOR = (
    -3.6422864509089266, -43.59042795439967, -67.26384817717236, 46.663938047482716,
    89.06649815222866, 36.59097361508204, 6.307581912278133, 0.35751324216546915,
)  # fmt: skip
_QUANTILE_DENOMINATOR = (
    1.0, 19.494165825322675, 68.60956834810858, 70.77256310424552,
    26.502301243425155, 4.464148221627592, 0.2527390950853293, 6.76221126129741e-07,
)  # fmt: skip
_TAIL_NUMERATOR = (
    0.5000000000016952, 0.6149248965000171, 0.37411118499837787, 0.14015696312708043,
    0.034437440869519415, 0.005519973163937043, 0.0005347378055434069, 2.4284190694052573e-05,
)  # fmt: skip
_TAIL_DENOMINATOR = (
    1.0, 2.027734353829901, 1.8661203044522698, 1.0213568489160918, 0.3650389012866775,
    0.087662129039526, 0.01389739583861466, 0.0013403888430626677, 6.08714394446578e-05,
)  # fmt: skip
_EXP = (
    1.0, 1.0, 0.5000000000000006, 0.16666666666666682,
    0.041666666666573135, 0.008333333333319596, 0.001388888893249112, 0.00019841269890049292,
    2.4801504344197243e-05, 2.7557240916504785e-06, 2.762635827767654e-07, 2.5110038296706767e-08,
)  # fmt: skip
_FAR_OUT = 40.0  # where a normal's tail is zero in float64


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """By Estrin's scheme. Horner's takes fewer products, but each waits for the one before."""
    terms: list[Any] = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


@jax.custom_jvp
def fast_log(x: Array) -> Array:
    """``log(x)`` to rounding, for positive ``x`` well inside its type's range.

    Several times faster than ``jnp.log``, which XLA does not vectorise in float64 on every
    supported version. It splits ``x = 2^e m`` with ``m`` in [√½, √2) and sums the series of
    ``log m = 2 atanh((m − 1)/(m + 1))``.
    """
    return _log_of_ratio(x, np.ones((), x.dtype))


def _log_of_ratio(x: Array, y: Any) -> Array:
    double = x.dtype == np.float64
    integer, fraction_bits = (np.int64, 52) if double else (np.int32, 23)
    bits, least = (lax.bitcast_convert_type(a, integer) for a in (x, y * math.sqrt(0.5)))
    exponent = (bits - least) >> fraction_bits
    # Scaling x, not editing its bits, keeps this body differentiable. It must be: inside a loop,
    # JAX 0.10 forgets the custom rule at second order.
    one = np.array(1, x.dtype).view(integer)
    m = x * lax.bitcast_convert_type(one - (exponent << fraction_bits), x.dtype)
    s = (m - y) / (m + y)
    series = _polynomial([2 / (2 * k + 1) for k in range(10 if double else 5)], s * s)
    return exponent.astype(np.int32).astype(x.dtype) * math.log(2) + s * series


@fast_log.defjvp
def _fast_log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return fast_log(primals[0]), tangents[0] * reciprocal(primals[0])


@jax.custom_jvp
def log_ratio(x: Array, y: Array) -> Array:
    """``fast_log(x / y)`` for positive ``x`` and ``y``, with one division in place of two."""
    return _log_of_ratio(x, y)


@log_ratio.defjvp
def _log_ratio_jvp(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    (x, y), (dx, dy) = primals, tangents
    return log_ratio(x, y), dx * reciprocal(x) - dy * reciprocal(y)


@jax.custom_jvp
def fast_exp(x: Array) -> Array:
    """``exp(x)``, to the rounding of ``x``, in half the time that XLA's takes in float64.

    It splits ``x = k log 2 + r`` and writes ``k`` into the exponent's bits, with no division.
    """
    if x.dtype != np.float64:
        return jnp.exp(x)
    x = jnp.clip(x, -709.2, 709.7)  # where the exponent's bits make 0 and infinity
    k = lax.round(x * (1 / math.log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    bits = lax.bitcast_convert_type(k + (2.0**52 + 1023), np.int64) << 52
    return _polynomial(_EXP, x - k * math.log(2)) * lax.bitcast_convert_type(bits, np.float64)


@fast_exp.defjvp
def _fast_exp_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = fast_exp(primals[0])
    return result, tangents[0] * result


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    """``1 / x``, whose derivative reuses the result rather than dividing again."""
    return 1 / x


@reciprocal.defjvp
def _reciprocal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = reciprocal(primals[0])
    return result, tangents[0] * -(result * result)


def tail_quantile(p: Array) -> Array:
    """The ``x`` with ``P(Z > x) = p``, for ``p`` in [2^-66, 1/2], to 1e-12."""
    t = jnp.sqrt(-fast_log(p))
    return _polynomial(_QUANTILE_NUMERATOR, t) / _polynomial(_QUANTILE_DENOMINATOR, t)


def quantile(below: Array, above: Array) -> Array:
    """The ``x`` with those two probabilities on either side. The smaller keeps its precision."""
    least = 2.0**-66 if below.dtype == np.float64 else 2.0**-50  # a Hessian divides by its square
    size = tail_quantile(jnp.clip(jnp.minimum(below, above), least, 0.5))
    return jnp.where(below < above, -size, size)


def scaled_tail(x: Array) -> Array:
    """``P(Z > x) exp(x²/2)`` for ``x ≥ −1``, to a relative 1e-11 up to 40 and 1e-7 beyond."""
    return _polynomial(_TAIL_NUMERATOR, x) / _polynomial(_TAIL_DENOMINATOR, x)


def log_scaled_tail(x: Array, factor: Array) -> Array:
    """``log(factor × scaled_tail(x))``."""
    return log_ratio(factor * _polynomial(_TAIL_NUMERATOR, x), _polynomial(_TAIL_DENOMINATOR, x))


def normal_density(x: Array) -> Array:
    return jnp.exp(-x * x / 2) / math.sqrt(2 * math.pi)


@jax.custom_jvp
def normal_below(x: Array) -> Array:
    """``P(Z < x)``, to a relative 1e-11. JAX's ``ndtr`` takes four times the operations.

    It is not for a value that may be reported with no sampling error.
    """
    size = jnp.minimum(abs(x), _FAR_OUT)
    tail = fast_exp(-size * size / 2) * scaled_tail(size)
    return jnp.where(x < 0, tail, 1 - tail)


@normal_below.defjvp
def _normal_below_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    x = jnp.clip(primals[0], -_FAR_OUT, _FAR_OUT)
    return normal_below(*primals), tangents[0] * normal_density(x)


def log_normal_below(x: Array) -> Array:
    """``log P(Z < x)``, to 1e-11 for ``x`` within ±40."""
    half, tail = x * x / 2, scaled_tail(jnp.where(x < 0, -x, x))
    above = jnp.where(x < 0, tail, 1 - fast_exp(-half) * tail)
    return fast_log(above) - jnp.where(x < 0, half, 0)


def safe_sqrt(x: Array) -> Array:
    """``sqrt(max(x, 0))``, with derivative 0 in place of infinity or NaN where ``x ≤ 0``."""
    vanishes = x <= 0
    return jnp.where(vanishes, 0, jnp.sqrt(jnp.where(vanishes, 1, x)))
