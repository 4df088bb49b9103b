"""Exposure profiles: the means of both sides of a future value, and its quantiles."""

import dataclasses
import operator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from diffmc.core.arrays import numpy_for
from diffmc.core.checked import number, static, subtree
from diffmc.core.dates import schedule_field
from diffmc.core.doubts import Doubt, warn
from diffmc.core.estimate import Estimate, footer, is_printable, rearranged
from diffmc.core.extras import optional
from diffmc.core.inputs import Numbers, as_static, hosted, placed
from diffmc.core.limits import PILOT_CHUNK
from diffmc.core.model import Model
from diffmc.core.modules import made
from diffmc.core.observables import Deflator
from diffmc.core.product import Prepared, Product, Schedule
from diffmc.core.tables import format_table, format_with_error
from diffmc.engine.estimate import Settings, estimates
from diffmc.engine.fit.policies import with_policies
from diffmc.engine.judge.announce import announce, armed
from diffmc.engine.plan.contract import Discounted
from diffmc.engine.plan.planned import Planned
from diffmc.engine.programs.compiled import compiled
from diffmc.engine.run.jobs import Job
from diffmc.engine.run.run import as_chunk_size, as_paths
from diffmc.exercise.future.netting import Exposed, Netting, Observed, exposure_terms
from diffmc.exercise.future.valuation import Valuation
from diffmc.exercise.pilot import Observer, on_sobol_paths
from diffmc.products.portfolio import Portfolio
from diffmc.sampling.problem import Recipe, joined
from diffmc.sampling.random import Key, Stream, as_key, stream_key
from diffmc.sampling.sampler import Sampler

_SCORES = np.linspace(-4.5, 4.5, 451)  # of the levels at which quantiles are kept
_MOST_RANKED = 2**24  # numbers
_LEAST_BEYOND = 20  # paths, for a quantile to be trusted
_NEGLIGIBLE = 1e-3  # of the largest mean, for an error that no reader of the profile could see


class Exposure(eqx.Module):
    """With ``V`` the value just after a date's payments, less any collateral.

    Attributes:
        positive, negative: The discounted means of ``max(V, 0)`` and ``min(V, 0)`` on each date.
    """

    positive: Estimate
    negative: Estimate
    _table: Float[Array, "levels dates"]
    dates: tuple[float, ...] = eqx.field(static=True)
    _ranked: int = eqx.field(static=True)

    def quantile(self, level: float) -> Array:
        """That of ``max(V, 0)`` on each date, undiscounted: the potential future exposure."""
        from scipy.special import ndtri  # slow to import

        if not 0 < (share := float(as_static("level", level, [0]))) < 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.95; got {share:g}")
        if (beyond := min(share, 1 - share) * self._ranked) < _LEAST_BEYOND:
            warn(f"only {beyond:.0f} of {self._ranked:,} paths lie beyond the level {share:g}")
        table, place = hosted(self._table), np.interp(ndtri(share), _SCORES, range(len(_SCORES)))
        return placed(numpy_for(table).maximum(_between(table, np.asarray(place)), 0))

    def to_frame(self) -> Any:
        """A pandas frame with a row for each date, and the 95% quantile beside the means."""
        columns = {"positive": self.positive.value, "positive_stderr": self.positive.stderr}
        columns |= {"negative": self.negative.value, "negative_stderr": self.negative.stderr}
        columns |= {"quantile_95": self.quantile(0.95)}
        pandas = optional("pandas", "pandas", "a frame")
        index = pandas.Index(self.dates, name="date")
        return pandas.DataFrame({name: np.asarray(x) for name, x in columns.items()}, index)

    def __repr__(self) -> str:
        if not is_printable(self):
            return eqx.tree_pformat(self)
        sides = [np.transpose([x.value, x.stderr]) for x in (self.positive, self.negative)]
        rows = [
            [f"{date:g}", *format_with_error(*above), *format_with_error(*below)]
            for date, above, below in zip(self.dates, *sides, strict=True)
        ]
        table = format_table(["date", "positive", "stderr", "negative", "stderr"], rows)
        warnings = tuple(dict.fromkeys(self.positive.warnings + self.negative.warnings))
        return "\n".join([table, *footer(self.positive.paths, warnings)])


def _between(rows: Any, places: np.ndarray) -> Any:
    below = np.minimum(places.astype(int), len(rows) - 2)
    return rows[below] + (places - below)[..., None] * (rows[below + 1] - rows[below])


class _Request(Exposed):
    product: Product | Portfolio = subtree()
    dates: tuple[float, ...] = schedule_field()
    threshold: Array | None = number(at_least=0)
    margin_period: float = schedule_field()
    pilot: int = static()
    policy: Valuation | None = None

    def _prepared(self, model: Model) -> tuple[Product, Schedule]:
        netting, (observe, payments) = self._netted(model, None)
        if self.policy is None or (netting.holdings is not None and not self.policy.surfaces):
            return netting, Schedule(observe, payments)  # for its fit
        today = np.zeros(2 * len(self.dates))
        return made(_Profile, netting=netting), Schedule((observe, Deflator(payments)), today)


class _Profile(Prepared):
    """It pays each date's positive exposure and then each negative one, already deflated."""

    netting: Netting

    _holds_stacks = _is_a_profile = True

    @property
    def continuous_derivatives(self) -> int | None:  # type: ignore[override]
        return self.netting.continuous_derivatives

    def rules(self) -> Any:
        return self.netting.rules()

    def cashflows(self, observed: tuple[Observed, Array]) -> Array:
        (own, deflators), held = observed, self.netting.holdings
        sides, amounts = self.netting.sides(own, (1, -1))
        count, later = len(sides[0][0]), jnp.zeros(())
        if own.ends is None and held is not None and own.seen is not None:
            later = jnp.concatenate(held.remaining(own.seen, amounts, deflators[count:])).sum(0)
        deflators = deflators[:count] if own.ends is None else deflators[own.ends[0]]
        return jnp.concatenate([now * deflators + counts * later for now, counts in sides])


@compiled
def _values(given: Discounted | Planned, sampler: Sampler, key: Key, *, paths: int) -> Array:
    observer = Observer.of(given._planned())

    def chunk(z: Array) -> Array:
        return observer.each(lambda own, observed, _: own.netting.exposure(observed[0])[0], z)

    return joined(observer.chunks(chunk, sampler, key, paths // PILOT_CHUNK), paths)


def _quantiles(contract: Discounted, key: Key, paths: int) -> Array:
    from scipy.special import ndtr  # slow to import

    key = stream_key(key, Stream.FRESH.value)
    values = hosted(on_sobol_paths(_values, contract, key, paths=paths))
    ranked = numpy_for(values).sort(values).T
    return placed(_between(ranked, np.clip(ndtr(_SCORES) * paths - 0.5, 0, paths - 1)))


def _as_a_profile(both: Estimate) -> Estimate:
    """A side that is empty, or nearly so beside the largest, is no cause for doubt."""
    value, stderr, flags = map(hosted, (both.value, both.stderr, both.flags))
    xp, size = numpy_for(value, stderr, flags), abs(jax.lax.stop_gradient(value)).max()
    empty = (flags & Doubt.NOTHING_PAID.value != 0) & (size > 0)
    stderr = xp.where(empty, 0, stderr)
    slight = abs(value) + stderr < _NEGLIGIBLE * size
    rare = (Doubt.NOTHING_PAID | Doubt.HEAVY_TAIL | Doubt.MISSED_MEAN).value
    flags = xp.where(slight, flags & ~np.int32(rare), flags)
    return dataclasses.replace(both, stderr=placed(stderr), flags=placed(flags))


def exposure(
    model: Model,
    product: Product | Portfolio,
    dates: Numbers,
    *,
    key: Any,
    threshold: Numbers | None = None,
    margin_period: float = 0.0,
    pilot: int = 2**16,
    paths: int | None = None,
    sampler: Sampler | Recipe | None = None,
    max_step: float | None = None,
    scheme: str | None = None,
    chunk_size: int | None = None,
) -> Exposure:
    """What a product, or a ``Portfolio`` as a netting set, may be worth on each of the dates.

    ``threshold``, ``margin_period`` and ``pilot`` are as for ``CVA``, and the other keywords as for
    ``price``. The quantiles come from as many paths of their own, up to 2²⁴ values in all.
    """
    terms: Any = exposure_terms(product, dates, threshold, margin_period, pilot)
    paths, chunk_size = as_paths(paths), as_chunk_size(chunk_size)  # before the fit compiles
    request = _Request(*terms)
    contract, count = Discounted.given(model, request, max_step, scheme), len(request.dates)
    contract = with_policies(contract._traced(), as_key(key))
    found = estimates(Job(), contract, Settings(key, paths, sampler, None, chunk_size, None))
    both = _as_a_profile(found["value"])
    both = rearranged(both, lambda x: x.reshape(2, count))
    announce(contract, both)
    ranked = max(min(as_paths(paths), _MOST_RANKED // count), PILOT_CHUNK)
    ranked = 1 << ranked.bit_length() - 1
    table = _quantiles(contract, as_key(key), ranked)
    above, below = (armed(rearranged(both, operator.itemgetter(i))) for i in range(2))
    return Exposure(above, below, table, request.dates, ranked)
