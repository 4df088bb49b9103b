"""The model's state on some dates, as far as it bears on a product: an asset's, all, or rates."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np

from diffmc.core.model import Model
from diffmc.core.observables import Bond, Forward, Hidden, Observable, OfAsset, Spot, Variance
from diffmc.engine.plan.stack import is_observable

_RATES = "rates"
_REACHING = ("date", "start", "end", "maturity", "edges", "payments")


def requests_in(observe: Any) -> list[Observable]:
    return list(filter(is_observable, jax.tree.leaves(observe, is_leaf=is_observable)))


def shows_rates(model: Model) -> bool:
    return model.tenor is not None or model._floating_period is not None


def market_of(model: Model, requests: Sequence[Observable]) -> Hashable:
    """The asset that they are all about, None for every asset, or a name for rates alone."""
    spots = [r for r in requests if isinstance(r, OfAsset) and not isinstance(r, Hidden | Variance)]
    if not spots and shows_rates(model):
        return _RATES
    assets = {request.asset for request in spots}
    return assets.pop() if len(assets) == 1 and model.assets is not None else None


def rate_dates(model: Model, dates: np.ndarray) -> np.ndarray:
    """On a tenor grid, no rate is set after the last fixing."""
    return dates if model.tenor is None else np.minimum(dates, model.tenor.dates[-2])


def market_state(
    model: Model, market: Any, requests: Sequence[Observable], dates: np.ndarray
) -> list[Any]:
    """For products that make those requests. Each entry has a first axis over the dates."""
    state: list[Observable]
    if market == _RATES:
        dates = rate_dates(model, dates)
        times = (getattr(r, name, 0) for r in requests for name in _REACHING)
        last = np.maximum(max(np.max(x, initial=0) for x in times), dates)
        middle = (2 * dates + last) / 3
        if (tenor := model.tenor) is not None:
            last, middle = (
                tenor.dates[np.searchsorted(tenor.dates[:-1], x - 1e-6)] for x in (last, middle)
            )
        state = [Bond(dates, last), Forward(dates), Bond(dates, middle)][: model._rate_factors]
    else:
        state = [Spot(dates, asset=market), *model._hidden_state(dates, market)]
    return [request for request in state if model._shows(request)] or [np.zeros(len(dates))]
