"""The leverage under which Heston's model has a surface's options (Gyöngy, 1986)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax

from diffmc.calibration.leverage import check
from diffmc.calibration.leverage.mesh import DEFAULT_STEP, Mesh, nodes_for
from diffmc.calibration.leverage.particles import GROUPS, leverage_by_particles
from diffmc.core.checked import broken_rules, enforce_rules
from diffmc.core.dates import Undated
from diffmc.core.doubts import Doubt, flag, nan_if_invalid, warn
from diffmc.core.inputs import (
    Numbers,
    as_count,
    as_duration,
    check_type,
    concrete,
    hosted,
    is_traced,
)
from diffmc.core.padding import rounded_up
from diffmc.engine.judge.announce import alarm
from diffmc.engine.programs.compiled import compiled
from diffmc.models.heston import Heston
from diffmc.models.local_vol import LocalVol
from diffmc.models.stochastic_local_vol import StochasticLocalVol
from diffmc.models.surfaces import Surface, VolGrid
from diffmc.sampling.random import Key, as_key

PARTICLES = 2**16
_MOST_PARTICLES = 2**20
_MOST_DRAWS = 2**26  # particles times periods, whose normals then take a gigabyte


class _Found(NamedTuple):
    """The leverage at each period's start and end, its worst miss, and the inputs' doubts."""

    rows: Array
    miss: check.Miss
    flags: Array


@compiled
def _fit(
    variance: Undated, target: Undated, mesh: Mesh, key: Key, *, particles: int, weighted: bool
) -> _Found:
    heston, local = variance.model, target.model
    options = lax.stop_gradient(check.options_on(local, mesh))
    rows, prices = leverage_by_particles(
        heston, local, mesh, key, options.strikes, particles, weighted
    )
    miss = check.worst_miss(options, prices, mesh)
    return _Found(rows.reshape(-1, rows.shape[-1]), miss, broken_rules((heston, local)))


def fit_leverage(
    heston: Heston,
    surface: Surface | Callable[[Array, Array], Any],
    *,
    key: Any,
    particles: int = PARTICLES,
    max_step: float = DEFAULT_STEP,
    horizon: float | None = None,
    spots: Numbers | None = None,
) -> StochasticLocalVol:
    """The ``StochasticLocalVol`` with this variance that reprices a surface, to its last expiry.

    It works under ``jit``, and ``jax.grad`` passes through it, to the surface and to ``heston``.
    A fit that misses an option by over 0.2 vol points, within two standard deviations, warns.

    Args:
        heston: With a known rate, and no discrete dividends.
        surface: Any ``vol`` that ``LocalVol`` takes.
        key: An int or a JAX key.
        particles: How many paths estimate the variance at each spot. It is rounded up to a power
            of two.
        max_step: The particles' longest. Their early steps are shorter, in proportion to it.
        horizon: Where the fit ends, in place of the last expiry. A function needs one. Later on
            the leverage stays as it is then, and reprices nothing.
        spots: Those of the leverage's nodes. By default they crowd around today's.
    """
    check_type("heston", heston, Heston, "a Heston")
    if not callable(surface):
        check_type(
            "surface", surface, Surface, "a surface, such as an ImpliedSurface, or a function"
        )
    if heston._has_random_rate or heston.discrete_dividends is not None:
        got = "a HullWhite rate" if heston._has_random_rate else "discrete_dividends"
        raise ValueError(
            "heston must have a number or a Curve for its rate and for its dividend, as a "
            f"surface's local vols assume; got {got}. For those, fit the leverage of a "
            "StochasticLocalVol with calibrate"
        )
    enforce_rules((heston, surface), advise=False)
    particles = as_count("particles", particles, 64 * GROUPS, _MOST_PARTICLES)
    particles = rounded_up(particles, coarsely=True)
    local = LocalVol(heston.spot, surface, heston._curve, heston.dividend)
    mesh, spots = nodes_for(heston, local.vol, horizon, as_duration("max_step", max_step), spots)
    if particles * len(mesh.lengths) > _MOST_DRAWS:
        raise ValueError(
            f"particles must be at most {_MOST_DRAWS // len(mesh.lengths):,} for this horizon and "
            f"max_step; got {particles:,}"
        )
    inputs = Undated.of(heston), Undated.of(local), mesh, as_key(key)
    rows, miss, flags = _fit(*inputs, particles=particles, weighted=is_traced(heston))
    times, places = mesh.rows()
    if concrete(miss.size) is None or concrete(flags) is None:
        flags |= flag(Doubt.IMPLAUSIBLE_INPUT, miss.matters)
        rows *= nan_if_invalid(flags) * alarm(flags, particles)
    elif (known := concrete(rows)) is not None and not np.isfinite(known).all():
        raise ValueError("the particles gave NaN or infinity; check the surface's local vols")
    elif miss.matters:
        warn(miss.explained())
    return StochasticLocalVol(heston, VolGrid(times, spots, hosted(rows)[places]))
