"""A smooth surface that is free of arbitrage, fitted to a chain.

It is the implied vol of a local vol that is constant in time between expiries. ``pde`` gives that
model's prices, and ``slices`` fits it, one expiry after another. ``LocalVol`` simulates the same
local vols, so it needs no formula of Dupire's and clips nothing.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.arrays import count_below, numpy_for
from diffmc.core.checked import Rule, number, static
from diffmc.core.doubts import warn
from diffmc.core.grid import Times
from diffmc.core.inputs import Numbers, as_array, as_positive, as_static, check_type
from diffmc.core.limits import MAX_SMILE, check_count
from diffmc.core.modules import edited
from diffmc.core.tables import format_table
from diffmc.market import black
from diffmc.market.chain import Chain
from diffmc.market.pde import FARTHEST, Mesh, Period, steps_between
from diffmc.market.slices import Slice, hats
from diffmc.models.surfaces import LogForward, Surface, middles

_EARLIEST = 1 / 16  # of the first expiry. Sooner than that the mesh is too coarse.
_CARRY_SLACK, _SPOT_SLACK = 0.005, 0.5  # how far a model's forwards may be from the chain's
_POOR_VOL, _POOR_SHARE = 0.005, 0.2  # a fit warns if that share of the quotes is that far out
_MOST_EXPIRIES = 256


class Layout(NamedTuple):
    """What a program needs: the expiries, their knots, and the log forwards at ``dates``."""

    expiries: Times
    knots: Times
    dates: Times
    levels: Times


@dataclasses.dataclass(frozen=True, eq=False)
class Source:
    """What a surface was fitted to. As a static field it must compare by value."""

    chain: Chain
    smoothing: float
    knots: np.ndarray

    @functools.cached_property
    def layout(self) -> Layout:
        expiries = np.unique(self.chain._quotes["time"])
        turns = [getattr(x, "times", ()) for x in (self.chain.rate, self.chain.dividend)]
        dates = np.unique(np.concatenate([[0, 1000], expiries, *turns]))
        return Layout(expiries, self.knots, dates, self.chain._log_forwards(dates))

    @functools.cached_property
    def _key(self) -> tuple[Any, ...]:
        arrays = *self.layout, *(self.chain._quotes[x] for x in ("strike", "bid", "ask"))
        return self.smoothing, *(x.tobytes() for x in arrays)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Source) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def _mesh(chain: Chain) -> Mesh:
    return Mesh.around(min(smile.deviation for smile in chain._smiles()))


class FittedSurface(Surface):
    """What ``fit_surface`` returns. Print it for a summary, and pass it to ``LocalVol``.

    Attributes:
        vols: Its local vols, with a row for each expiry. Greeks come back for each, and delta
            holds them fixed. ``quote_risk`` gives the vegas to the quotes.
    """

    vols: Array = number(ranks=(2,), above=0)
    _source: Any = static()

    _times_field = "_source"

    @property
    def chain(self) -> Chain:
        """The quotes that it was fitted to."""
        return self._source.chain

    def vol(self, time: Numbers, strike: Numbers) -> np.ndarray:
        """The Black-Scholes implied vol, for a ``time`` in years. The arguments broadcast."""
        given = {"time": time, "strike": strike}
        times, strikes = np.broadcast_arrays(*(as_static(*x, range(9)) for x in given.items()))
        for name, bad in [("time", times[~(times >= 0)]), ("strike", strikes[~(strikes > 0)])]:
            for value in [*bad, *np.extract(np.isinf(given[name]), given[name])]:
                raise ValueError(f"{name} must be finite and positive; got {value:g}")
        k = np.clip(np.log(strikes) - self.chain._log_forwards(times), -FARTHEST, FARTHEST).ravel()
        # At one moneyness, a vol that is constant in time adds no arbitrage towards today.
        later = np.maximum(times.ravel(), _EARLIEST * self._knots[0])
        mesh, values = _mesh(self.chain), np.empty(k.shape)
        for date, on_mesh in self._time_values(mesh, np.unique(later)):
            matrix, offset = mesh.reader(k[own := later == date])
            values[own] = matrix @ on_mesh + offset
        return (black.implied_deviation(k, values) / np.sqrt(later)).reshape(times.shape)[()]

    def _time_values(self, mesh: Mesh, dates: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
        """On each of those increasing dates. The last local vols go on for ever."""
        layout, rows, values = self._layout, np.log(np.asarray(self.vols)), mesh.today()
        start, last = 0.0, len(rows) - 1
        for i, end in enumerate([*layout.expiries, np.inf]):
            logs = hats(mesh, layout.knots[min(i, last)]) @ rows[min(i, last)]
            steps = steps_between(start, end)
            for date in dates[(dates > start) & (dates < end)]:
                yield date, Period(mesh, logs, date - start, steps).march(values)[-1]
            if not (dates >= end).any():
                return
            values, start = Period(mesh, logs, end - start, steps).march(values)[-1], end
            if end in dates:
                yield end, values

    @property
    def residuals(self) -> np.ndarray:
        """Its vol less that of the mid, for each of ``chain.quotes``."""
        quotes = self.chain._quotes
        return self.vol(quotes["time"], quotes["strike"]) - quotes["vol"]

    def _misses(self) -> tuple[np.ndarray, np.ndarray]:
        """The residuals, and how far each is outside its bid and ask."""
        residuals, (bid, ask) = self.residuals, self.chain._vol_spreads()
        fitted = self.chain._quotes["vol"] + residuals
        return residuals, np.fmax(np.fmax(bid - fitted, fitted - ask), 0)

    def __repr__(self) -> str:
        if not isinstance(self._source, Source) or isinstance(self.vols, jax.core.Tracer):
            return f"FittedSurface(vols={self.vols})"
        if np.shape(self.vols) != self._layout.knots.shape or not np.all(self.vols > 0):
            return f"FittedSurface(vols={self.vols})"  # such as one of Greeks
        quotes, (residuals, outside) = self.chain._quotes, self._misses()
        spread = quotes["ask"] > quotes["bid"]

        def row(name: str, own: np.ndarray) -> list[str]:
            inside = f"{np.mean(outside[own] == 0):.1%}" if spread[own].any() else ""
            sizes = 1e4 * abs(residuals[own])
            return [name, f"{own.sum():,}", inside, f"{sizes.mean():.1f}", f"{sizes.max():.1f}"]

        rows = [row(f"{time:.3f}", quotes["time"] == time) for time in self._knots]
        header = ["years", "quotes", "in the spread", "mean miss, bp", "largest"]
        return format_table(header, [*rows, row("all", quotes["time"] > 0)])

    @property
    def _layout(self) -> Layout:
        return self._source if isinstance(self._source, Layout) else self._source.layout

    def _times_until(self, horizon: float) -> Layout:
        return self._layout

    def _with_times(self, times: Layout | None) -> Self:
        return edited(self, _source=times)

    @property
    def _knots(self) -> Times:
        return self._layout.expiries

    def _step_vols(self, clock: Times, moneyness: Array, log_forward: LogForward) -> Array:
        layout, times = self._layout, middles(clock)
        own = numpy_for(times, *layout).interp(times, layout.dates, layout.levels)
        # The knots are relative to the chain's forwards, which may differ from the model's.
        k = moneyness + (log_forward(times) - own)[:, None]
        row = count_below(self._knots[:-1], times)
        knots, logs = jnp.asarray(layout.knots)[row], jnp.log(self.vols)[row]
        return jnp.exp(jax.vmap(jnp.interp)(k, knots, logs))

    def _log_variance(self, horizon: float) -> Array:
        """The puts' wing has the highest vols by far, but no mean is carried there."""
        layout = self._layout
        ends = jnp.minimum(jnp.append(jnp.asarray(layout.expiries[:-1]), horizon), horizon)
        highest = jnp.where(layout.knots > 0, self.vols, 0).max(1)
        return (highest**2 * jnp.diff(ends, prepend=0)).sum()

    def _rules_under(self, log_forward: LogForward) -> Iterator[Rule]:
        layout, xp = self._layout, numpy_for(*self._layout)
        dates = xp.append(0.0, layout.expiries)
        gaps = log_forward(dates) - xp.interp(dates, layout.dates, layout.levels)
        far = "too far from the chain's for its quotes to be repriced. Use the chain's"
        spot, carry = abs(gaps[0]), abs(gaps - gaps[0]).max()
        yield Rule("the spot's log ratio", spot, spot < _SPOT_SLACK, f"{far} spot", advisory=True)
        advice = f"{far} rate and dividend"
        yield Rule("the forwards' log ratio", carry, carry < _CARRY_SLACK, advice, advisory=True)

    def _quote_vegas(self, gradients: np.ndarray) -> np.ndarray:
        """From rows of derivatives in ``vols`` to those in each quote's vol, spreads held fixed."""
        vols = np.asarray(self.vols)
        rows = iter(np.log(vols))
        slices = list(_slices(self.chain, self._source.smoothing, lambda _: next(rows)))
        in_logs = (gradients.reshape(-1, *vols.shape) * vols).transpose(1, 2, 0)
        in_values, found = np.zeros((len(slices[0][0].values), len(gradients))), []
        for (problem, logs), own in zip(slices[::-1], in_logs[::-1], strict=True):
            in_values, in_quotes = problem.pull(logs, own, in_values)
            smile, root = problem.smile, np.sqrt(problem.smile.time)
            found.append(in_quotes.T * root * black.vega(smile.k, smile.vol * root))
        return np.concatenate(found[::-1], 1)


def _slices(
    chain: Chain, smoothing: float, solve: Callable[[Slice], np.ndarray]
) -> Iterator[tuple[Slice, np.ndarray]]:
    """Each expiry's problem, which starts from the answer to the one before; and its own."""
    mesh = _mesh(chain)
    start, values = 0.0, mesh.today()
    for smile in chain._smiles():
        problem = Slice(mesh, start, values, smile, smoothing)
        logs = solve(problem)
        yield problem, logs
        start, values = smile.time, problem.marched(logs)[1][-1]


def fit_surface(chain: Chain, *, smoothing: float = 1.0) -> FittedSurface:
    """A smooth surface through the chain's spreads, with no calendar or butterfly arbitrage.

    More ``smoothing`` gives calmer local vols and a looser fit. A poor fit warns.
    """
    check_type("chain", chain, Chain, "a Chain")
    smoothing, count = as_positive("smoothing", smoothing), len(chain._forwards["time"])
    if count > _MOST_EXPIRIES:
        raise ValueError(f"chain must have at most {_MOST_EXPIRIES} expiries; got {count:,}")
    counts = np.unique(chain._quotes["time"], return_counts=True)[1]
    check_count("chain", counts.max(), "quotes of one expiry", MAX_SMILE)
    problems, logs = zip(*_slices(chain, smoothing, Slice.solved), strict=True)
    source = Source(chain, smoothing, np.stack([problem.knots for problem in problems]))
    surface = FittedSurface(as_array("vols", np.exp(logs)), source)
    far, times = surface._misses()[1] > _POOR_VOL, chain._quotes["time"]
    far &= np.concatenate([x.value > x.slack for x in chain._smiles()])  # the rest hardly count
    if poor := [f"{x:.3g}" for x in surface._knots if far[times == x].mean() > _POOR_SHARE]:
        warn(
            f"the surface misses many quotes by over {100 * _POOR_VOL:g} vol points at "
            f"{', '.join(poor)} years. They have arbitrage, among themselves or with an earlier "
            "expiry's; look at its residuals"
        )
    return surface
