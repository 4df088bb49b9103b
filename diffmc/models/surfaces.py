"""Local vols from a grid, or from implied vols by Dupire's (1994) formula.

With ``w`` the total implied variance at log-moneyness ``k = log(K/F)``, the local variance is

    ∂w/∂T / ((1 − k w′/(2w))² − w′² (1/w + 1/4)/4 + w″/2).

Between expiries ``w`` is linear in time at fixed ``k``.
"""

import abc
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from diffmc.core.arrays import matmul
from diffmc.core.checked import PLAUSIBLE_VOL, Checked, Rule, number, static
from diffmc.core.inputs import Numbers, as_array, as_dates, as_static, concrete
from diffmc.core.rows import Rows
from diffmc.core.special import safe_sqrt
from diffmc.models.smiles import Smiles, density_factor

LogForward = Callable[[np.ndarray], Array]

_LEAST_DENOMINATOR = 0.04
_LOCAL_RANGE = (0.05**2, 8.0**2)  # of the local variance, over the implied variance there
_CALENDAR_SLACK = 1e-3


class Surface(Checked):
    vols: Array = number(ranks=(1, 2), at_least=0, plausible=PLAUSIBLE_VOL)

    @property
    @abc.abstractmethod
    def _knots(self) -> tuple[float, ...]:
        """The times at which it jumps or turns."""

    @abc.abstractmethod
    def _local_vols(
        self, times: np.ndarray, moneyness: Float[Array, "times points"], log_forward: LogForward
    ) -> Float[Array, "times points"]: ...

    @abc.abstractmethod
    def _typical_deviations(self, times: np.ndarray, log_forward: LogForward) -> Array:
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
    def _knots(self) -> tuple[float, ...]:
        return ()

    def _local_vols(self, times: np.ndarray, moneyness: Array, log_forward: LogForward) -> Array:
        shares = np.stack([np.interp(times, self.times, row) for row in np.eye(len(self.times))], 1)
        rows, levels = matmul(jnp.asarray(shares), self.vols), jnp.log(jnp.asarray(self.spots))
        points = moneyness + log_forward(times)[:, None]
        return jax.vmap(jnp.interp, (0, None, 0))(points, levels, rows)

    def _typical_deviations(self, times: np.ndarray, log_forward: LogForward) -> Array:
        middle = self._local_vols(times, jnp.zeros((len(times), 1)), log_forward)[:, 0]
        return safe_sqrt(jnp.cumsum(middle**2 * np.diff(times, prepend=0)))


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
            rows.require(
                jnp.isfinite(vols),
                lambda i: f"vols is missing at expiry {times[i]:g}, strike {levels[i]:g}",
            )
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
    def _knots(self) -> tuple[float, ...]:
        return tuple(sorted(set(self.expiries)))

    def _smiles(self, levels: Array) -> Smiles:
        """``levels`` is the log forward at each expiry."""
        expiries, logs = np.array(self.expiries), np.log(self.strikes)
        order, counts = np.lexsort((logs, expiries)), np.unique(expiries, return_counts=True)[1]
        place = np.minimum(np.arange(counts.max() + 1), counts[:, None] - 1)
        rows = order[(np.cumsum(counts) - counts)[:, None] + place]
        variances = self.vols.ravel()[rows] ** 2 * expiries[rows]
        return Smiles.through(logs[rows] - levels[:, None], variances, counts)

    def _variances(
        self, times: np.ndarray, k: Array, log_forward: LogForward
    ) -> tuple[Array, Array]:
        """``w`` with its two derivatives in ``k``, and its derivative in time."""
        knots = np.array(self._knots)
        later = np.minimum(np.searchsorted(knots, times), len(knots) - 1)
        # Before the first expiry and after the last, each moneyness keeps its implied vol.
        between = (later > 0) & (times <= knots[-1])
        start = np.where(between, knots[later - 1], 0)
        both = self._smiles(log_forward(knots)).at(np.append(later - 1, later), jnp.tile(k, (2, 1)))
        before, after = jnp.split(both, 2, 1)
        before *= between[:, None]
        growth = (after - before) / jnp.asarray(knots[later] - start)[:, None]
        return before + growth * jnp.asarray(times - start)[:, None], growth[0]

    def _local_vols(self, times: np.ndarray, moneyness: Array, log_forward: LogForward) -> Array:
        w, growth = self._variances(times, moneyness, log_forward)
        implied = w[0] / jnp.asarray(times)[:, None]
        local = growth / jnp.maximum(density_factor(moneyness, *w), _LEAST_DENOMINATOR)
        return jnp.sqrt(jnp.clip(local, _LOCAL_RANGE[0] * implied, _LOCAL_RANGE[1] * implied))

    def _typical_deviations(self, times: np.ndarray, log_forward: LogForward) -> Array:
        return jnp.sqrt(self._variances(times, jnp.zeros((len(times), 1)), log_forward)[0][0, :, 0])

    def _arbitrage_rules(self, log_forward: LogForward) -> Iterator[Rule]:
        """Each quote against the neighbouring expiries' smiles, and against its own neighbours."""
        calendar, uncrossed, butterfly = _arbitrage(self, log_forward(np.array(self._knots)))
        for holds, advisory, allowed in [
            (calendar, False, "free of calendar arbitrage: vol² × time must not fall with expiry"),
            (uncrossed, True, "across the wing of a neighbouring expiry, and may not be repriced"),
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
def _arbitrage(surface: ImpliedSurface, levels: Array) -> tuple[Array, ...]:
    surface, levels = lax.stop_gradient((surface, levels))
    smiles, own = surface._smiles(levels), np.searchsorted(surface._knots, surface.expiries)
    k = jnp.log(jnp.asarray(surface.strikes)) - levels[own]
    others = np.clip(own + np.arange(-1, 2)[:, None], 0, len(levels) - 1)
    w = smiles.at(others.ravel(), jnp.tile(k, 3)[:, None]).reshape(3, 3, -1)
    total, reach = w[0, 1], jnp.sqrt(w[0, 1]) / 2
    # Only near the other expiry's quotes is its smile a fact, and not an extrapolation.
    near = (k >= smiles.knots[others, 0] - reach) & (
        k <= smiles.knots[others, smiles.last[others]] + reach
    )
    falls = (others - own) * (w[0] - total) < -_CALENDAR_SLACK * total
    return ~(falls & near).any(0), ~(falls & ~near).any(0), density_factor(k, *w[:, 1]) > 0
