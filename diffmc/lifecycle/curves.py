"""What is left of curves, surfaces and dividends, given their times in years from today.

Each later time keeps its own rate, vol or amount.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from diffmc.core.curve import Curve, VolCurve
from diffmc.core.inputs import as_array, hosted
from diffmc.core.labels import axes_of
from diffmc.core.nodes import at_points, on_grid
from diffmc.core.piecewise import Piecewise
from diffmc.lifecycle.contracts import Terms
from diffmc.models.dividends import Dividends
from diffmc.models.surfaces import ImpliedSurface, VolGrid


def _later(terms: Terms, times: str, *columns: str) -> Terms:
    """Without the rows up to today."""
    own = np.atleast_1d(terms[times])
    if not (kept := own > 0).any():
        raise ValueError(f"{times} must reach beyond today")

    def rows(name: str) -> Any:
        if kept.all() or not np.ndim(value := terms[name]):
            return terms[name]
        if len(value) != len(own):
            raise ValueError(
                f"{name} must have an entry for each of the {len(own)} {times}, those up to today "
                f"included; got {len(value)}"
            )
        return value[kept].reset_index(drop=True) if axes_of(value) else _numbers(name, value)[kept]

    return terms | {times: own[kept]} | {name: rows(name) for name in columns}


def _numbers(name: str, value: Any) -> Any:
    return hosted(as_array(name, value))


def _from_discounts(terms: Terms) -> Curve:
    """Discounts that run from an earlier day are divided by today's."""
    times, discounts = np.atleast_1d(terms["times"]), as_array("discounts", terms["discounts"])
    if times.min() <= 0 and discounts.shape == times.shape:
        order = np.argsort(times)
        today = jnp.exp(jnp.interp(0.0, times[order], jnp.log(discounts[order])))
        terms = _later(terms | {"discounts": discounts / today}, "times", "discounts")
    return Curve.from_discounts(**terms)


def _grid(terms: Terms) -> VolGrid:
    """Today gets a row between those on either side of it."""
    times = np.atleast_1d(terms["times"])
    if not (gone := int((times < 0).sum())) or np.shape(terms["vols"])[:1] != times.shape:
        return VolGrid(**terms)
    vols = as_array("vols", on_grid("vols", terms["vols"], times=times, spots=terms["spots"]))
    place = np.interp(0, times, np.arange(len(times))) - (gone - 1)
    today = (1 - place) * vols[gone - 1] + place * vols[min(gone, len(times) - 1)]
    return VolGrid(
        np.append(0, times[times > 0]), terms["spots"], jnp.vstack([today, vols[times > 0]])
    )


def _surface(terms: Terms) -> ImpliedSurface:
    if np.ndim(terms["vols"]) == 2:
        return ImpliedSurface(**_later(terms, "expiries", "vols"))
    points = {name: terms[name] for name in ("expiries", "strikes")}
    terms = dict(zip([*points, "vols"], at_points("vols", terms["vols"], **points), strict=True))
    return ImpliedSurface(**_later(terms, "expiries", "strikes", "vols"))


def _piecewise(terms: Terms) -> Piecewise:
    """The last value holds for good, so something is always left."""
    ends = np.array(np.atleast_1d(terms["ends"]))
    ends[-1] = ends[-1] if ends[-1] > 0 else 1.0
    return Piecewise(**_later(terms | {"ends": ends}, "ends", "values"))


def _dividends(terms: Terms) -> Dividends | None:
    if np.max(terms["times"]) <= 0:
        return None
    return Dividends(**_later(terms, "times", "cash", "proportional"))


ROLLED: dict[Any, Callable[[Terms], Any]] = {
    Curve: lambda terms: Curve(**_later(terms, "times", "rates")),
    Curve.from_zero_rates: lambda terms: Curve.from_zero_rates(**_later(terms, "times", "rates")),
    Curve.from_swaps: lambda terms: Curve.from_swaps(**_later(terms, "maturities", "rates")),
    Curve.from_discounts: _from_discounts,
    VolCurve: lambda terms: VolCurve(**_later(terms, "times", "vols")),
    Piecewise: _piecewise,
    VolGrid: _grid,
    ImpliedSurface: _surface,
    Dividends: _dividends,
}
