"""The rules that implied vols must meet for a local-vol model to reprice them."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from diffmc.core.checked import Rule
from diffmc.core.inputs import concrete
from diffmc.models.dupire.repricing import vol_misses
from diffmc.models.dupire.smiles import density_factor
from diffmc.models.surfaces import ImpliedSurface, LogForward, QuoteLayout

_CALENDAR_SLACK = 1e-3
_LARGEST_MISS = 0.0015  # leaves the time steps a share of 0.2 vol points
_MISSED = (
    "not repriced: between or beyond the quotes the surface has arbitrage, or local vols so "
    "extreme that they are clipped. Smooth the quotes, or widen the narrower expiries"
)
_MOST_NAMED = 3


def arbitrage_rules(surface: ImpliedSurface, log_forward: LogForward) -> Iterator[Rule]:
    """Each quote against the other expiries, its own neighbours, and the model's price."""
    layout, levels = surface._layout, log_forward(surface._knots)
    calendar, uncrossed, butterfly, repriced = _arbitrage(layout, surface.vols, levels)
    for holds, advisory, allowed in [
        (calendar, False, "free of calendar arbitrage: vol² × time must not fall with expiry"),
        (uncrossed, True, "across the wing of a neighbouring expiry, and may not be repriced"),
        (butterfly, True, "so bent that the density is negative, and will not be repriced"),
        (repriced, True, _MISSED),
    ]:
        known = concrete(holds)
        if known is not None and not known.all():
            allowed += f" ({_named(surface, np.flatnonzero(~known))})"
        yield Rule("vols", surface.vols, holds.reshape(surface.vols.shape), allowed, advisory)


def _named(surface: ImpliedSurface, rows: np.ndarray) -> str:
    names = [
        f"row {row}: expiry {surface.expiries[row]:g}, strike {surface.strikes[row]:g}"
        for row in rows[:_MOST_NAMED]
    ]
    return "; ".join(names + [f"and {len(rows) - _MOST_NAMED} more"] * (len(rows) > len(names)))


@jax.jit
def _arbitrage(layout: QuoteLayout, vols: Array, levels: Array) -> tuple[Array, ...]:
    """Which quotes pass each test."""
    vols, levels = lax.stop_gradient((vols, levels))
    smiles, own = layout.smiles(vols, levels), layout.own.astype(np.int32)
    k = layout.log_strikes - levels[own]
    others = jnp.clip(own[None] + np.arange(-1, 2, dtype=np.int32)[:, None], 0, len(levels) - 1)
    w = smiles.at(others.ravel(), jnp.tile(k, 3)[:, None]).reshape(3, 3, -1)
    total, reach = w[0, 1], jnp.sqrt(w[0, 1]) / 2
    # Only near the other expiry's quotes is its smile a fact, and not an extrapolation.
    lowest, highest = smiles.knots[others, 0], smiles.knots[others, smiles.last[others]]
    near = ((k + reach)[None] >= lowest) & ((k - reach)[None] <= highest)
    falls = (others - own[None]) * (w[0] - total[None]) < -_CALENDAR_SLACK * total[None]
    uncrossed = ~(falls & ~near).any(0)
    repriced = abs(vol_misses(smiles, layout.expiries, own, k, total)) <= _LARGEST_MISS
    # The spline may dip below a zero density where the quotes do not, and yet do no harm.
    butterfly = (density_factor(k, *w[:, 1]) > 0) | (_convex(layout, k, total) & repriced.all())
    # A miss spreads far from its cause, so it is named only where no quote is to blame.
    return ~(falls & near).any(0), uncrossed, butterfly, repriced | ~(uncrossed & butterfly).all()


def _convex(layout: QuoteLayout, k: Array, total: Array) -> Array:
    """Whether the butterfly on each quote and its two neighbours has a price of at least zero."""
    left, right = layout.neighbours
    strike, deviation = jnp.exp(k), jnp.sqrt(total)
    paid, given = ndtr(jnp.stack([k + total / 2, k - total / 2]) / deviation[None])
    put = strike * paid - given
    rise, fall = put[right] - put, put - put[left]
    return rise * (strike - strike[left]) >= fall * (strike[right] - strike)
