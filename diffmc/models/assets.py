"""Models of one asset each, joined by the correlation of their spots' Brownian motions.

Each keeps its own law, scheme and jumps. ``paths/legs.py`` says how the normals are mixed.
"""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.checked import PLAUSIBLE_RATE, Rule, number, subtree
from diffmc.core.functions import UserFunction
from diffmc.core.grid import TimeGrid, Times
from diffmc.core.inputs import Numbers, as_array, check_type, concrete
from diffmc.core.labels import Axis, Labelled, Labels, axes_of, leading, square, square_following
from diffmc.core.limits import MAX_JOINED
from diffmc.core.observables import Hidden, Likelihood, Observable, Spot, Variance
from diffmc.core.stepping import Stepping
from diffmc.models.correlation import correlation_rules
from diffmc.models.paths import random_rate
from diffmc.models.paths.driver import SpotModel, check_joins
from diffmc.models.paths.legs import Legs
from diffmc.models.paths.needs import Needs, requests_of_asset
from diffmc.models.paths.random_rate import ShortRate


class Assets(SpotModel, Labelled):
    """Several assets, each with a model of its own.

    Args:
        models: Of one asset each, and of any kinds. With a dict or a Series, pandas objects here
            and in products are aligned by its labels.
        correlation: Of the spots' Brownian motions: a matrix, or one number for every pair.
        rate: In place of the models' own rates, which must otherwise agree. Either way there is
            then one field ``rate``, and each of ``models`` has None in its own.

    A stochastic vol is correlated with other assets through its own spot alone, and jumps are
    independent. The steps are the shortest that any model takes. ``scheme`` is ``"default"``, for
    each model's own; ``"coupled"``, for the one that ``mlmc`` gives each; or one that all have.
    """

    models: tuple[SpotModel, ...] = subtree()
    correlation: Array = number(ranks=(0, 2))
    rate: ShortRate = number(plausible=PLAUSIBLE_RATE)

    _holds_many = True

    def __init__(
        self,
        models: Iterable[SpotModel] | Mapping[Any, SpotModel],
        correlation: Numbers,
        *,
        rate: Numbers | ShortRate | None = None,
        _labels: Labels | None = None,  # by which `dataclasses.replace` keeps them
    ) -> None:
        check_type("models", models, Iterable, "a list of models")
        assets = Axis("the model's assets", _labels) if _labels else Axis.of("models", models)
        if isinstance(models, Mapping):
            assets, models = Axis.of_labels("models", list(models)), models.values()
        elif len(axes_of(models)) > 1:
            raise TypeError("models must be a list of models; got a DataFrame")
        parts = tuple(models)
        if not 0 < len(parts) <= MAX_JOINED:
            raise ValueError(f"models must hold from 1 to {MAX_JOINED} models; got {len(parts):,}")
        for i, part in enumerate(parts):
            check_joins(f"models[{i}]", part)
            if part.assets is not None:
                raise TypeError(
                    f"models[{i}] must have one asset; got a {type(part).__name__} of "
                    f"{part.assets}. List a model for each"
                )
        correlation, correlated = square("correlation", correlation)
        assets = leading(assets, correlated)
        self._labels = assets.remembered
        self.correlation = as_array(
            "correlation", square_following(assets, "correlation", correlation)
        )
        self.rate = _common_rate(parts) if rate is None else random_rate.as_short_rate(rate)
        self.models = tuple(part._with_rate(None, self.rate) for part in parts)

    @property
    def _parts(self) -> list[SpotModel]:
        return [part._with_rate(self.rate, self.rate) for part in self.models]

    def rules(self) -> Iterator[Rule]:
        yield from correlation_rules(self.correlation, len(self.models), allow_one=True)
        for i, part in enumerate(self._parts):
            for rule in (*part._rules_with_rate(), *part._rules_to_join()):
                yield rule._replace(name=f"models[{i}].{rule.name}")
        yield from super().rules()

    @property
    def assets(self) -> int:
        return len(self.models)

    @property
    def observables(self) -> tuple[type[Observable], ...]:  # type: ignore[override]
        shown = {kind for part in self._parts for kind in part.observables}
        return (*super().observables, *(kind for kind in (Variance, Likelihood) if kind in shown))

    @property
    def schemes(self) -> tuple[str, ...]:  # type: ignore[override]
        first, *rest = self.models
        common = (name for name in first.schemes if all(name in part.schemes for part in rest))
        return "default", "coupled", *common

    def _schemes_among(self, own: Callable[[SpotModel], Any]) -> tuple[str, ...]:
        """Those that give each model one of its ``own``."""
        names = sorted(self.schemes, key=lambda name: name != "coupled")
        return tuple(x for x in names if all(_scheme(part, x) in own(part) for part in self.models))

    @property
    def coupled_schemes(self) -> tuple[str, ...]:  # type: ignore[override]
        return self._schemes_among(lambda part: part.coupled_schemes or part.schemes)

    @property
    def _martingale_schemes(self) -> tuple[str, ...]:  # type: ignore[override]
        return self._schemes_among(lambda part: part._martingale_schemes)

    @property
    def _reads_dates(self) -> bool:
        return super()._reads_dates or any(part._reads_dates for part in self.models)

    @property
    def _is_smooth(self) -> bool:  # type: ignore[override]
        return all(part._is_smooth for part in self.models)

    @property
    def _has_local_parameters(self) -> bool:  # type: ignore[override]
        return any(part._has_local_parameters for part in self.models)

    @property
    def _may_jump_in_time(self) -> bool:
        return any(part._may_jump_in_time for part in self.models)

    @property
    def _drops(self) -> bool:
        return any(part._drops for part in self.models)

    @property
    def _spot_today(self) -> Array:
        return jnp.stack([jnp.asarray(part._spot_today) for part in self.models])

    @property
    def _spot_correlation(self) -> Array:
        return self.correlation

    @property
    def _rate_correlations(self) -> Any:
        return random_rate.stacked([part._rate_correlations[0] for part in self._parts])

    @property
    def _own_share(self) -> Any:
        return random_rate.stacked([part._own_share for part in self._parts])

    def _vol_state(self, dates: Times, asset: int | None) -> list[Observable]:
        parts = enumerate(self._parts)
        random = (i for i, part in parts if asset in (None, i) and part._vol_state(dates, None))
        return [Variance(dates, asset=i) for i in random]

    def _hidden_requests(self, dates: Times, asset: int | None) -> list[Hidden]:
        return [
            Hidden(dates, entry=own.entry, asset=i)
            for i, part in enumerate(self._parts)
            if asset in (None, i)
            for own in part._hidden_requests(dates, None)
        ]

    def _drops_on(self, dates: Sequence[float]) -> Array | None:
        each = [part._drops_on(dates) for part in self.models]
        if all(drops is None for drops in each):
            return None
        return jnp.array([False if drops is None else drops for drops in each])

    def _carry(self, dates: Times) -> tuple[Array, Array, Array] | None:
        each: list[Any] = [part._carry(dates) for part in self._parts]
        if any(carry is None for carry in each):
            return None
        growth, cash, interest = zip(*each, strict=True)
        return jnp.stack(growth, 1), jnp.stack(cash, 1), interest[0]

    def _user_coefficients(self) -> tuple[Callable[[Array, Array], Array], Array, Array] | None:
        found = [own for part in self._parts if (own := part._user_coefficients()) is not None]
        if not found:
            return None
        functions, states, vols = zip(*found, strict=True)
        ends = np.cumsum([len(state) for state in states])[:-1]

        def every(state: Array, time: Array) -> Array:
            pairs = zip(functions, jnp.split(state, ends), strict=True)
            return jnp.concatenate([fn(x, time) for fn, x in pairs])

        return every, jnp.concatenate(states), jnp.concatenate(vols)

    def _log_variance(self, horizon: float) -> Array:
        return jnp.array([part._log_variance(horizon) for part in self._parts]).max()

    @property
    def _weak_order(self) -> Array:
        return jnp.array([part._weak_order for part in self._parts]).min()

    def _vol_tolerance(self, horizon: float) -> Array | None:
        each = [own for part in self._parts if (own := part._vol_tolerance(horizon)) is not None]
        return jnp.array(each).min() if each else None

    def _underlying_value(self, date: float, scheme: str) -> Array:
        each = [part._underlying_value(date, _scheme(part, scheme)) for part in self._parts]
        return jnp.stack(each).sum()

    def _each(
        self, requests: Sequence[Observable], stepping: Stepping
    ) -> Iterator[tuple[SpotModel, list[Observable], Stepping]]:
        for i, part in enumerate(self._parts):
            own = stepping._replace(scheme=_scheme(part, stepping.scheme))
            yield part, requests_of_asset(requests, i), own

    def _is_exact(self, requests: Sequence[Observable], stepping: Stepping) -> bool:
        return all(part._is_exact(*own) for part, *own in self._each(requests, stepping))  # type: ignore[arg-type]

    def _steps(self, requests: Sequence[Observable], stepping: Stepping) -> TimeGrid:
        """Between the dates that any model must step to, the steps of the one that takes most."""
        whole = stepping._replace(parts=1, ageing=0.0)
        held = Spot(Needs.of(requests).with_knots(*(part._vol_knots for part in self.models)))
        knots = TimeGrid.through(
            np.concatenate(
                [
                    part._grid([*own, held], steps._replace(max_step=np.inf)).times
                    for part, own, steps in self._each(requests, whole)
                ]
            ),
            ageing=stepping.ageing,
        )
        grids = [
            part._grid([*own, Spot(knots.times)], steps)
            for part, own, steps in self._each(requests, whole)
        ]
        places = np.array([grid.index(knots.times) for grid in grids])
        finest = np.diff(places).argmax(0)
        times = [grids[k].times[places[k, i] : places[k, i + 1]] for i, k in enumerate(finest)]
        steps = dataclasses.replace(knots, times=np.concatenate([*times, knots.times[-1:]]))
        return steps._cut(stepping.parts)

    def _padded_steps(
        self, grid: TimeGrid, requests: Sequence[Observable], least: int
    ) -> int | None:
        each: list[Any] = [part._padded_steps(grid, requests, least) for part in self._parts]
        return None if None in each else min(each)

    def _legs(self, needs: Needs, stepping: Stepping, grid: TimeGrid) -> Legs:
        motions = [
            part._legs(needs.of_asset(i), own, grid).motions[0]
            for i, (part, _, own) in enumerate(self._each(needs.requests, stepping))
        ]
        return Legs(motions, self.correlation, random_rate.factors_of(self.rate))


def _scheme(part: SpotModel, name: str) -> str:
    if name == "coupled":
        return (part.coupled_schemes or part.schemes)[0]
    return part.schemes[0] if name == "default" else name


def _common_rate(parts: Sequence[SpotModel]) -> Any:
    """Where traced rates turn out to differ it is NaN, which is then reported."""
    rates = [part.rate for part in parts]
    for i, rate in enumerate(rates):
        if rate is None or isinstance(rate, UserFunction):
            got = "a function" if rate else "that of another Assets"
            raise TypeError(f"the rate of models[{i}] is {got}; give Assets its own, by rate=")
    common, structure = jax.tree.flatten(rates[0])
    for i, rate in enumerate(rates[1:], 1):
        own, layout = jax.tree.flatten(rate)
        alike = (layout, *map(np.shape, own)) == (structure, *map(np.shape, common))
        for k, (ours, theirs) in enumerate(zip(common, own, strict=True) if alike else ()):
            known = concrete(ours), concrete(theirs)
            if known[0] is not None and known[1] is not None:
                alike &= np.array_equal(*known)  # type: ignore[arg-type]
            elif ours is not theirs:
                common[k] = jnp.where(ours == theirs, ours, jnp.nan)
        if not alike:
            raise ValueError(
                f"the models' rates must agree; got {_shown(rates[0])} in models[0] and "
                f"{_shown(rate)} in models[{i}]. For an asset in another currency, use Quanto"
            )
    return jax.tree.unflatten(structure, common)


def _shown(rate: Any) -> str:
    known = concrete(rate) if isinstance(rate, Array) else None
    return " ".join(repr(rate).split())[:200] if known is None else f"{known:g}"
