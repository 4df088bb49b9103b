"""Reasons to distrust a result, and the warning that announces them."""

import enum
import sys
import warnings
from types import FrameType

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class DiffmcWarning(UserWarning):
    """A result or an input is doubtful. The message says why, and what to do."""


class Doubt(enum.IntFlag):
    """The bits of ``Estimate.flags``."""

    INVALID_INPUT = enum.auto()
    IMPLAUSIBLE_INPUT = enum.auto()
    NON_FINITE = enum.auto()
    NOTHING_PAID = enum.auto()
    ROUNDING = enum.auto()
    HEAVY_TAIL = enum.auto()
    FIT_FAILED = enum.auto()
    RAISES_VARIANCE = enum.auto()
    UNFINISHED = enum.auto()
    MISSED_JUMP = enum.auto()
    ON_A_BOUND = enum.auto()


EXPLANATIONS = {
    Doubt.INVALID_INPUT: "a parameter is outside its allowed range, so the result is NaN",
    Doubt.IMPLAUSIBLE_INPUT: "a parameter is implausibly large: rates and vols are decimals",
    Doubt.NON_FINITE: (
        "{nonfinite} of {paths} paths gave NaN or infinity, or the sum overflowed; none was "
        "dropped. Check the payoff and the parameters, or try a smaller max_step"
    ),
    Doubt.NOTHING_PAID: (
        "nothing paid on any of the {paths} paths, so the error is unknown; "
        "use importance sampling, such as sampler=Auto(), or more paths"
    ),
    Doubt.ROUNDING: (
        "float32 rounding rivals the standard error; call diffmc.setup() first for float64"
    ),
    Doubt.HEAVY_TAIL: (
        "the tail is heavy: one of the {paths} paths makes over a quarter of the sum of squares, "
        "so the error bar is probably too small; use more paths or another sampler"
    ),
    Doubt.FIT_FAILED: (
        "the sampler's fit failed, finding too few paths that pay; try a larger pilot or a start"
    ),
    Doubt.RAISES_VARIANCE: (
        "on fresh draws the fitted sampler raises the variance, and its error bar may be too "
        "small; the payoff may have several modes, so try Auto() or LSIS('mixture')"
    ),
    Doubt.UNFINISHED: "the run stopped at {paths} paths, before it had met the tolerance",
    Doubt.MISSED_JUMP: (
        "the payoff jumps, and pathwise derivatives miss the jump; take differences of prices"
    ),
    Doubt.ON_A_BOUND: (
        "a parameter is on a bound, such as rho = ±1 or v0 = 0, where the pathwise derivative in "
        "it is wrong; move it slightly inside"
    ),
}


def flag(doubt: Doubt, applies: ArrayLike) -> Array:
    """The doubt's bit where it applies, and zero elsewhere."""
    return jnp.where(applies, jnp.int32(doubt.value), jnp.int32(0))


def warn(message: str) -> None:
    """Raise a ``DiffmcWarning`` that points at the user's own line."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and _is_library(frame):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DiffmcWarning, stacklevel=level)


def _is_library(frame: FrameType) -> bool:
    return frame.f_globals.get("__name__", "").partition(".")[0] in {"diffmc", "equinox", "jax"}


def nan_if_invalid(flags: ArrayLike) -> Array:
    """A factor, so that an invalid input spoils the derivatives as well as the value."""
    return jnp.where(jnp.asarray(flags) & Doubt.INVALID_INPUT.value, jnp.nan, 1.0)
