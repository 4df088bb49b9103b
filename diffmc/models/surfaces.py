"""Local vols from a grid, or from implied vols by Dupire's (1994) formula.

With ``w`` the total implied variance at log-moneyness ``k = log(K/F)``, the local variance is

    ∂w/∂T / ((1 − k w′/(2w))² − w′² (1/w + 1/4)/4 + w″/2).

Each expiry's ``log w`` is a natural cubic spline through its own quotes, and levels off beyond
them. Between expiries ``w`` is linear in time at fixed ``k``.
"""

import abc
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from diffmc.core.arrays import matmul
from diffmc.core.checked import PLAUSIBLE_VOL, Checked, Rule, number, static
from diffmc.core.inputs import Numbers, as_array, as_dates, as_static, concrete
from diffmc.core.rows import Rows

LogForward = Callable[[np.ndarray], Array]

_RISE, _FALL = 3.0, 0.4  # the most that a wing's variance changes, as a share of its last quote's
_LEAST_DENOMINATOR = 0.04
_LOCAL_RANGE = (0.05**2, 8.0**2)  # of the local variance, over the implied variance there
_CALENDAR_SLACK = 1e-3


class Surface(Checked):
    vols: Array = number(ranks=(1, 2), at_least=0, plausible=PLAUSIBLE_VOL)

    @property
    @abc.abstractmethod
    def knots(self) -> tuple[float, ...]:
        """The times at which it jumps or turns."""

    @abc.abstractmethod
    def local_vols(
        self, times: np.ndarray, moneyness: Float[Array, "times points"], log_forward: LogForward
    ) -> Float[Array, "times points"]: ...

    @abc.abstractmethod
    def typical_deviations(self, times: np.ndarray, log_forward: LogForward) -> Array:
        """About the standard deviation of the log spot at each time."""


class VolGrid(Surface):
    """Local ``vols`` with a row for each of ``times`` and a column for each of ``spots``.

    It is linear between the nodes, in time and in the logarithm of the spot, and flat beyond them.
    """

    times: tuple[float, ...] = static()
    spots: tuple[float, ...] = static()

    def __init__(self, times: Numbers, spots: Numbers, vols: Numbers) -> None:
        self.times = as_dates("times", times)
        levels = np.atleast_1d(as_static("spots", spots, [0, 1]))
        if not (
            levels.size and np.isfinite(levels).all() and (np.diff(levels, prepend=0) > 0).all()
        ):
            raise ValueError(f"spots must be positive and strictly increasing; got {levels}")
        self.spots = tuple(levels.tolist())
        self.vols = as_array("vols", vols)

    def rules(self) -> Iterator[Rule]:
        if self.vols.shape != (len(self.times), len(self.spots)):
            raise ValueError(
                f"vols must have shape {(len(self.times), len(self.spots))}, a row for each time "
                f"and a column for each spot; got shape {self.vols.shape}"
            )
        return super().rules()

    @property
    def knots(self) -> tuple[float, ...]:
        return ()

    def local_vols(self, times: np.ndarray, moneyness: Array, log_forward: LogForward) -> Array:
        shares = np.stack([np.interp(times, self.times, row) for row in np.eye(len(self.times))], 1)
        rows, levels = matmul(jnp.asarray(shares), self.vols), jnp.log(jnp.asarray(self.spots))
        points = moneyness + log_forward(times)[:, None]
        return jax.vmap(jnp.interp, (0, None, 0))(points, levels, rows)

    def typical_deviations(self, times: np.ndarray, log_forward: LogForward) -> Array:
        middle = self.local_vols(times, jnp.zeros((len(times), 1)), log_forward)[:, 0]
        return jnp.sqrt(jnp.cumsum(middle**2 * np.diff(times, prepend=0)))


def _smile(knots: Array, variances: Array) -> Callable[[Array], Array]:
    """Total variance at one log-moneyness."""
    if len(knots) == 1:
        return lambda k: variances[0] + 0 * k
    y, gaps = jnp.log(variances), jnp.diff(knots)
    slopes, curves = jnp.diff(y) / gaps, jnp.zeros(len(knots))
    if len(knots) > 2:
        band = (
            jnp.diag(gaps[:-1] + gaps[1:]) / 3
            + (jnp.diag(gaps[1:-1], 1) + jnp.diag(gaps[1:-1], -1)) / 6
        )
        curves = jnp.pad(jnp.linalg.solve(band, jnp.diff(slopes)), 1)

    def variance(k: Array) -> Array:
        i = jnp.clip((k > knots).sum() - 1, 0, len(gaps) - 1)
        inside = jnp.where(k < knots[0], knots[0], jnp.where(k > knots[-1], knots[-1], k))
        a, b = knots[i + 1] - inside, inside - knots[i]
        bend = curves[i] * (gaps[i] + a) + curves[i + 1] * (gaps[i] + b)
        level = y[i] + slopes[i] * b - a * b * bend / (6 * gaps[i])
        slope = slopes[i] + (curves[i + 1] * b * b - curves[i] * a * a) / (2 * gaps[i])
        change = (slope - (curves[i + 1] - curves[i]) * gaps[i] / 6) * (k - inside)
        room = jnp.where(change > 0, _RISE, _FALL)
        return jnp.exp(level) * (1 + room * jnp.tanh(change / room))

    return variance


class ImpliedSurface(Surface):
    """Black-Scholes implied ``vols``, as three columns with a row for each quote, in any order.

    Each expiry may have its own strikes. ``vols`` may instead be a matrix, with a row for each of
    ``expiries`` and a column for each of ``strikes``. Greeks come back shaped like ``vols``, and
    hold the vol of each strike fixed as the spot moves.
    """

    expiries: tuple[float, ...] = static()
    strikes: tuple[float, ...] = static()

    def __init__(self, expiries: Numbers, strikes: Numbers, vols: Numbers) -> None:
        rows, shape = Rows(vols, strikes, expiries), np.shape(vols)
        for name, column in [("expiries", expiries), ("strikes", strikes)]:
            rows.column(name, column)
        times, levels = as_static("expiries", expiries, [1]), as_static("strikes", strikes, [1])
        if len(shape) == 2:
            if shape != (len(times), len(levels)):
                raise ValueError(
                    f"vols must have shape {(len(times), len(levels))}, a row for each expiry and "
                    f"a column for each strike; got shape {shape}"
                )
            times, levels = (x.ravel() for x in np.meshgrid(times, levels, indexing="ij"))
            rows, vols = Rows(), as_array("vols", vols).ravel()
        rows.column("strikes", levels, len(times), "expiries")
        flat = rows.column("vols", vols, len(times), "expiries")

        def quote(i: int) -> str:
            return f"expiry {times[i]:g}, strike {levels[i]:g}"

        rows.require((times > 0) & (levels > 0), lambda i: f"both must be > 0; got {quote(i)}")
        first = np.unique(np.c_[times, levels], axis=0, return_index=True)[1]
        rows.require(np.isin(np.arange(len(times)), first), lambda i: f"{quote(i)} is repeated")
        rows.require(
            (flat > 0) & (flat <= PLAUSIBLE_VOL),
            lambda i: f"vols are positive decimals, so 20% is 0.20; got {flat[i]:g} at {quote(i)}",
        )
        self.expiries, self.strikes = tuple(times.tolist()), tuple(levels.tolist())
        self.vols = flat.reshape(shape)

    @property
    def knots(self) -> tuple[float, ...]:
        return tuple(sorted(set(self.expiries)))

    def _slices(self, log_forward: LogForward) -> list[tuple[np.ndarray, Array, Array]]:
        """For each expiry, its rows in order of strike, their log-moneyness and total variance."""
        expiries, logs, slices = np.array(self.expiries), np.log(self.strikes), []
        for time, level in zip(self.knots, log_forward(np.array(self.knots)), strict=True):
            rows = np.flatnonzero(expiries == time)
            rows = rows[np.argsort(logs[rows])]
            slices.append((rows, logs[rows] - level, self.vols.ravel()[rows] ** 2 * time))
        return slices

    def _variances(self, times: np.ndarray, k: Array, log_forward: LogForward) -> tuple[Any, Array]:
        """``w`` with its two derivatives in ``k``, and its derivative in time."""
        slices, knots = self._slices(log_forward), np.append(0.0, self.knots)
        later = np.clip(np.searchsorted(knots, times), 1, len(knots) - 1)
        found = jnp.zeros((2, 3, *k.shape))
        for i, (_, points, variances) in enumerate(slices, 1):
            smile = _smile(points, variances)
            each = jnp.vectorize(
                lambda x, f=smile: jnp.stack([f(x), jax.grad(f)(x), jax.grad(jax.grad(f))(x)]),
                signature="()->(3)",
            )
            before, after = np.flatnonzero(later == i + 1), np.flatnonzero(later == i)
            if len(before) + len(after):
                sides = np.repeat([0, 1], [len(before), len(after)])
                steps = np.append(before, after)
                found = found.at[sides, :, steps].set(each(k[steps]).swapaxes(1, 2))
        gap = jnp.asarray(np.diff(knots)[later - 1])[:, None]
        share = jnp.asarray(times - knots[later - 1])[:, None] / gap
        # After the last expiry, each strike's implied vol stays as it is.
        beyond = (times > knots[-1])[:, None]
        w = jnp.where(
            beyond, found[1] * times[:, None] / knots[-1], found[0] + share * (found[1] - found[0])
        )
        return w, jnp.where(beyond, found[1, 0] / knots[-1], (found[1, 0] - found[0, 0]) / gap)

    def local_vols(self, times: np.ndarray, moneyness: Array, log_forward: LogForward) -> Array:
        (w, slope, curve), growth = self._variances(times, moneyness, log_forward)
        denominator = _density_factor(moneyness, w, slope, curve)
        implied = w / jnp.asarray(times)[:, None]
        local = growth / jnp.maximum(denominator, _LEAST_DENOMINATOR)
        return jnp.sqrt(jnp.clip(local, _LOCAL_RANGE[0] * implied, _LOCAL_RANGE[1] * implied))

    def typical_deviations(self, times: np.ndarray, log_forward: LogForward) -> Array:
        middle = [jnp.interp(0.0, k, w) for _, k, w in self._slices(log_forward)]
        last = max(times.max(initial=0), self.knots[-1]) + 1
        totals = jnp.stack([jnp.zeros(()), *middle, middle[-1] * last / self.knots[-1]])
        return jnp.sqrt(jnp.interp(jnp.asarray(times), jnp.asarray([0, *self.knots, last]), totals))

    def arbitrage_rules(self, log_forward: LogForward) -> Iterator[Rule]:
        """Each quote against the neighbouring expiries' smiles, and against its own neighbours."""
        calendar, butterfly = _arbitrage(self, log_forward(np.array(self.knots)))
        for holds, advisory, allowed in [
            (calendar, False, "free of calendar arbitrage: vol² × time must not fall with expiry"),
            (butterfly, True, "so bent that the density is negative, and will not be repriced"),
        ]:
            known = concrete(holds)
            if known is not None and not known.all():
                row = int(np.argmin(known))
                allowed += (
                    f" (row {row}: expiry {self.expiries[row]:g}, strike {self.strikes[row]:g})"
                )
            if not advisory or known is not None:
                yield Rule("vols", self.vols, holds.reshape(self.vols.shape), allowed, advisory)


@jax.jit
def _arbitrage(surface: ImpliedSurface, levels: Array) -> tuple[Array, Array]:
    slices = lax.stop_gradient(surface)._slices(lambda _: lax.stop_gradient(levels))
    smiles = [_smile(k, w) for _, k, w in slices]
    calendar = butterfly = jnp.ones(len(surface.strikes), bool)
    for i, (rows, k, w) in enumerate(slices):
        slope = jax.grad(smiles[i])
        factor = _density_factor(k, w, jax.vmap(slope)(k), jax.vmap(jax.grad(slope))(k))
        butterfly = butterfly.at[rows].set(factor > 0)
        for j in {i - 1, i + 1} & set(range(len(slices))):
            # Only near the other expiry's quotes is its smile a fact, and not an extrapolation.
            other, reach = slices[j][1], jnp.sqrt(w) / 2
            compared = (k >= other[0] - reach) & (k <= other[-1] + reach)
            rises = (j - i) * (jax.vmap(smiles[j])(k) - w) >= -_CALENDAR_SLACK * w
            calendar = calendar.at[rows].min(rises | ~compared)
    return calendar, butterfly


def _density_factor(k: Array, w: Array, slope: Array, curve: Array) -> Array:
    return (1 - k * slope / (2 * w)) ** 2 - slope**2 * (1 / w + 0.25) / 4 + curve / 2
