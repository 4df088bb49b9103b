"""What a product may ask a model to show it.

Dates may be one number or an array of any shape, and the observation has the same shape. Those of
an asset take ``asset=i``, to show just one of a model's several.
"""

from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from numpy.typing import ArrayLike

from diffmc.core.inputs import as_choice, as_count
from diffmc.core.limits import MAX_DIM
from diffmc.core.modules import Light


def _dates(value: ArrayLike) -> np.ndarray:
    return np.asarray(value, dtype=np.float64)


def alike(*values: ArrayLike) -> tuple[np.ndarray, ...]:
    """An observable's arrays, in float64 and broadcast to one shape."""
    return tuple(np.broadcast_arrays(*map(_dates, values)))


def as_asset(asset: int | None) -> int | None:
    return None if asset is None else as_count("asset", asset, 0, MAX_DIM)


class Observable(Light):
    """Something that is known on ``date``. Its arrays all have one shape."""

    date: np.ndarray
    _description: ClassVar[str]

    def _finish(self, observed: Any) -> Any:
        """What the product sees, given what the model has shown for one path."""
        return observed


class _OnDate(Observable):
    date: Any = eqx.field(converter=_dates)


class OfAsset(Observable):
    asset: int | None = eqx.field(static=True, default=None, kw_only=True, converter=as_asset)


def asset_of(request: Observable) -> int | None:
    return request.asset if isinstance(request, OfAsset) else None


class Deflator(_OnDate):
    """One over the numeraire: what a unit paid on ``date`` is worth today, on this path."""

    _description = "a deflator"


class Likelihood(_OnDate):
    """The likelihood ratio that a deflator holds: 1, with derivatives whose mean is zero."""

    _description = "a likelihood ratio"


class Spot(_OnDate, OfAsset):
    """The asset's price. With several assets there is a last axis over them."""

    _description = "a spot"


class LogSpot(_OnDate, OfAsset):
    """The logarithm of the asset's price, which is cheaper than taking it of ``Spot``."""

    _description = "a spot"


class Variance(_OnDate, OfAsset):
    """The instantaneous variance of the asset's return.

    With several assets there is a last axis over those whose variance is random.
    """

    _description = "a stochastic variance"


class Hidden(_OnDate, OfAsset):
    """What products do not see: a foreign rate's factor, or an entry of a user's model's state.

    Today it shows 0.
    """

    entry: int = eqx.field(static=True, default=0, kw_only=True)
    _description = "a hidden state"


class Forward(Observable):
    """The simple rate for the model's period that begins at ``start``; by default, the fixing."""

    start: np.ndarray
    _description = "forward rates"

    def __init__(self, date: ArrayLike, start: ArrayLike | None = None) -> None:
        start = date if start is None else start
        self.date, self.start = alike(date, start)


class Bond(Observable):
    """The price on ``date`` of a unit paid at ``maturity``."""

    maturity: np.ndarray
    _description = "bond prices"

    def __init__(self, date: ArrayLike, maturity: ArrayLike) -> None:
        self.date, self.maturity = alike(date, maturity)


class Annuity(Observable):
    """The value on ``date`` of a fixed leg at a rate of one, from then until ``maturity``.

    It pays every ``period`` years, or on each of the model's tenor dates if ``period`` is 0.
    """

    maturity: np.ndarray
    period: np.ndarray
    _description = "bond prices"

    def __init__(self, date: ArrayLike, maturity: ArrayLike, period: ArrayLike = 0.0) -> None:
        self.date, self.maturity, self.period = alike(date, maturity, period)


class Interval(OfAsset):
    """Something about one asset's whole path from ``start`` to ``date``.

    With ``bridge=False`` it is taken from the time steps alone, without Brownian interpolation.
    """

    start: np.ndarray
    bridge: bool = eqx.field(static=True)
    _description = "one asset's path between dates"
    _is_drawn: ClassVar[bool] = True  # from each step's bridge, by one more normal

    def __init__(
        self,
        date: ArrayLike,
        start: ArrayLike = 0.0,
        bridge: bool = True,
        *,
        asset: int | None = None,
    ) -> None:
        self.date, self.start = alike(date, start)
        self.bridge, self.asset = bridge, asset
        for early in self.date[~((self.start >= 0) & (self.start <= self.date))]:
            raise ValueError(f"an interval must start between today and its end, {early:g}")


class Survival(Interval):
    """Shows the ``Bridges``, which have ``survival``, ``survival_between`` and ``touch``."""

    _is_drawn = False
    __init__ = Interval.__init__


class Passage(Survival):
    """``Bridges`` that draw whether a barrier was reached, where a choice may depend on that."""

    _is_drawn = True
    __init__ = Interval.__init__


class JointSurvival(Survival):
    """One of several assets' bridges, whose chances a product multiplies.

    That takes them as independent within a step. So the default steps are short, and the bias of
    any steps is judged.
    """

    __init__ = Interval.__init__


class JointPassage(JointSurvival):
    """Is to a ``JointSurvival`` as a ``Passage`` is to a ``Survival``."""

    _is_drawn = True
    __init__ = Interval.__init__


class Minimum(Interval):
    """A draw of the lowest spot."""

    __init__ = Interval.__init__

    def _finish(self, observed: Any) -> Any:
        return _each(lambda bridges: bridges._extreme(1), observed)


class Maximum(Interval):
    """A draw of the highest spot."""

    __init__ = Interval.__init__

    def _finish(self, observed: Any) -> Any:
        return _each(lambda bridges: bridges._extreme(-1), observed)


class Average(Interval):
    """A draw of the spot's mean over time."""

    __init__ = Interval.__init__


class LogAverage(Interval):
    """A draw of the mean over time of the spot's logarithm."""

    __init__ = Interval.__init__


def _each(fn: Any, bridges: Any) -> Any:
    for _ in range(bridges.final.ndim):
        fn = jax.vmap(fn)
    return fn(bridges)


class Conditional(OfAsset):
    """The spot's ``Law`` on ``date``, given at least everything up to ``start``.

    A product that can do without says when it wants the law: ``"wanted"`` for its prices, or
    ``"optional"`` if the engine has a use for it. Otherwise, or if the model has no such law, it
    then sees None.
    """

    start: np.ndarray
    need: str = eqx.field(static=True)
    _description = "the law of the spot's last move"

    def __init__(
        self,
        date: ArrayLike,
        start: ArrayLike = 0.0,
        *,
        need: str = "needed",
        asset: int | None = None,
    ) -> None:
        self.asset = asset
        self.date, self.start = alike(date, start)
        self.need = as_choice("need", need, ("needed", "wanted", "optional"))
