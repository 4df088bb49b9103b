"""Reasons to distrust a result, and the warning that announces them."""

import enum
import sys
import warnings
from types import FrameType

import jax.numpy as jnp
import numpy as np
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
    MISSED_KINK = enum.auto()
    JUMPING_MODEL = enum.auto()
    FIXED_POLICY = enum.auto()
    ON_A_BOUND = enum.auto()
    UNSTABLE = enum.auto()
    NO_DENSITY = enum.auto()
    BIASED = enum.auto()
    UNCOUPLED = enum.auto()
    UNSETTLED = enum.auto()
    MISMATCH = enum.auto()
    STEP_BIAS = enum.auto()
    MISSED_MEAN = enum.auto()
    POOR_EXERCISE = enum.auto()
    EX_DIVIDEND = enum.auto()
    SLOW_LEVELS = enum.auto()
    FEW_EXERCISE_DATES = enum.auto()
    POOR_REGRESSION = enum.auto()
    FIXED_REGRESSION = enum.auto()


ABOUT_INPUTS = Doubt.INVALID_INPUT | Doubt.IMPLAUSIBLE_INPUT
FATAL = Doubt.INVALID_INPUT | Doubt.NO_DENSITY | Doubt.MISMATCH


EXPLANATIONS = {
    Doubt.INVALID_INPUT: "a parameter is outside its allowed range, so the result is NaN",
    Doubt.IMPLAUSIBLE_INPUT: (
        "an input is implausible, such as a rate or a vol that is not a decimal, a surface that "
        "cannot be repriced, or a CVA's dates that end too soon; a direct call names it"
    ),
    Doubt.NON_FINITE: (
        "{nonfinite} of {paths} paths gave NaN or infinity, or the sum overflowed; none was "
        "dropped. Check the payoff and the parameters, or try a smaller max_step"
    ),
    Doubt.NOTHING_PAID: (
        "nothing paid on any of the {paths} paths, towards the price or one of its derivatives, so "
        "the error is unknown. Unless the product cannot pay, as once knocked out, use importance "
        "sampling, such as sampler=Auto(), or more paths"
    ),
    Doubt.ROUNDING: (
        "float32 rounding rivals the standard error; call diffmc.setup() first for float64"
    ),
    Doubt.HEAVY_TAIL: (
        "the tail is heavy: one of the {paths} paths makes over a quarter of the sum of squares, "
        "so the error bar is probably too small; use more paths or another sampler. If the model "
        "is your own SDE and has a square root, try scheme='lognormal'"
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
        "the payoff jumps through a raw comparison, floor or the like, and derivatives miss the "
        "jump; write it with dm.indicator, by sums and products, or use method='bump'"
    ),
    Doubt.MISSED_KINK: (
        "the payoff has a raw kink, such as jnp.maximum or abs, and second derivatives miss it; "
        "write it with dm.positive, or use method='likelihood_ratio' or 'bump'"
    ),
    Doubt.JUMPING_MODEL: (
        "the model's drift or vol jumps with its state, and pathwise derivatives miss that; make "
        "it continuous, or use method='likelihood_ratio' with scheme='euler'"
    ),
    Doubt.FIXED_POLICY: (
        "second derivatives miss how an exercise policy or a regression moves; use dm.hessian, "
        "which fits it again"
    ),
    Doubt.ON_A_BOUND: (
        "a parameter is on a bound, such as a correlation of ±1, v0 = 0 or kappa × theta = 0, "
        "where the derivative in it is wrong; move it slightly inside, or use method='bump'"
    ),
    Doubt.UNSTABLE: (
        "the variance reaches zero, where these derivatives are heavy-tailed and their errors too "
        "small; use Heston's scheme='qe', or method='bump'"
    ),
    Doubt.NO_DENSITY: (
        "the likelihood ratio needs steps that have a density, and these have none. That rules out "
        "random rates, Assets, Quanto, Milstein's scheme on the spot, fewer factors than states, a "
        "vol that is or can become zero, and a singular correlation; use method='adjoint' or 'bump'"
    ),
    Doubt.BIASED: (
        "the finest level allowed leaves a time-step bias above what tol permits; raise max_level"
    ),
    Doubt.UNSETTLED: (
        "the calibration did not converge or left numbers unidentified, or the linear solve "
        "failed, so how it would move with the quotes is unsure"
    ),
    Doubt.MISMATCH: (
        "the processes were given different arguments; each must make the same call, with the "
        "same key. For work of its own, a process can set a mesh of its local devices"
    ),
    Doubt.UNCOUPLED: (
        "the levels fail the telescoping check: a level's coarse paths do not have the mean of the "
        "level below, so the sum is wrong. Check that the model's steps depend on its grid alone"
    ),
    Doubt.STEP_BIAS: (
        "the time steps bias the price: shorter ones move it by more than its error. Pass a "
        "smaller max_step, or use mlmc; for two barriers, use DoubleBarrier or survival_between"
    ),
    Doubt.MISSED_MEAN: (
        "much of the mean lies where none of the {paths} paths went, so the value and its error "
        "are unreliable; use importance sampling, such as sampler=Auto()"
    ),
    Doubt.POOR_EXERCISE: (
        "the exercise policy may lose over 0.3% of the option's value; fit it on a larger pilot, "
        "with the default basis or a better one, and compare the price with upper_bound"
    ),
    Doubt.EX_DIVIDEND: (
        "a call's exercise date is also an ex-dividend date, on which the spot has already "
        "dropped; to exercise before the drop, add a date just before it, such as 1e-6 earlier"
    ),
    Doubt.SLOW_LEVELS: (
        "the levels' variance does not fall as the steps shrink, so multilevel costs more than "
        "one level and its bias is unsure; use price with a short max_step"
    ),
    Doubt.FEW_EXERCISE_DATES: (
        "the American's dates are so far apart that their correction is over 1.5% of its value, "
        "and may leave a bias; raise its steps"
    ),
    Doubt.POOR_REGRESSION: (
        "on fresh paths, the regression for a future value misses the realised cash flows by over "
        "5% of that value; use a larger pilot, or give your own product a path_state"
    ),
    Doubt.FIXED_REGRESSION: (
        "with a margin period the collateral comes from a regression, and derivatives miss how "
        "that moves; take differences of prices on one key, each of which fits it again"
    ),
}


def explained(flags: ArrayLike, nonfinite: ArrayLike, paths: int) -> dict[Doubt, str]:
    """The message of each doubt that any entry has."""
    counts = {"nonfinite": f"{np.asarray(nonfinite).max():,}", "paths": f"{paths:,}"}
    doubts = Doubt(int(np.bitwise_or.reduce(np.asarray(flags), axis=None)))
    return {doubt: EXPLANATIONS[doubt].format(**counts) for doubt in doubts}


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
    return jnp.where(jnp.asarray(flags) & FATAL.value, jnp.nan, 1.0)
