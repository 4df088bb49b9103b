"""Matching pandas objects to the times, spots or strikes that they hold values for.

Their labels may be those nodes themselves, the same in other units, tenors, dates, the labels of
the nodes' own column, or mere row numbers. Only labels that tell nothing go by position unchecked.
"""

import datetime
import re
from collections.abc import Hashable
from typing import Any

import numpy as np

from diffmc.core.days import as_days, holds_days, years
from diffmc.core.inputs import Numbers, as_array, as_static
from diffmc.core.labels import BY_POSITION, Axis, axes_of, following, leading, listed

_TENOR = re.compile(r"(\d+(?:\.\d+)?) ?(d|w|m|y|%)(?:ay|eek|k|o|onth|ear|r)?s?", re.IGNORECASE)
_UNITS = {"d": 1 / 365, "w": 7 / 365, "m": 1 / 12, "y": 1.0, "%": 0.01}
# The arguments that may have a row for each of another's dates.
_BY_DATE = [
    "rates",
    "discounts",
    "vols",
    "strikes",
    "cash",
    "proportional",
    "trigger",
    "coupon_barrier",
    "redemption",
    "weights",
    "values",
]
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def _rank(label: Hashable) -> float:
    """A number that grows with a date or a tenor; NaN for any other label."""
    if isinstance(label, datetime.timedelta):
        return label.total_seconds()
    if isinstance(label, str) and (tenor := _TENOR.fullmatch(label.strip())):
        return float(tenor[1]) * _UNITS[tenor[2].lower()]
    date = _ISO_DATE.match(str(label))
    return float(date[0].replace("-", "")) if date else np.nan


def _numbers(axis: Axis) -> np.ndarray | None:
    numeric = axis.is_labelled and all(isinstance(x, int | float) for x in axis.labels)
    return np.array(axis.labels, float) if numeric else None


def _near(labels: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """A label may be rounded, as 0.08 is for a month."""
    return abs(labels - nodes) <= np.minimum(0.005, 0.05 * abs(nodes)) + 1e-6 * abs(nodes)


def _order_by_value(axis: Axis, nodes: np.ndarray) -> np.ndarray | None:
    """Where each node is on the axis, if its labels are the nodes."""
    labels = _numbers(axis)
    if labels is None or labels.shape != nodes.shape:
        return None
    mine, theirs = np.argsort(labels, kind="stable"), np.argsort(nodes, kind="stable")
    order = mine[np.argsort(theirs)]
    decided = len(set(axis.labels)) == len(nodes) or (order == np.arange(len(nodes))).all()
    return order if decided and _near(labels[order], nodes).all() else None


def _contradicts(axis: Axis, nodes: np.ndarray, counts_rows: bool) -> bool:
    """Whether labels that are not the nodes show that the values belong to others."""
    labels = _numbers(axis)
    if labels is None:
        ranks = np.array([_rank(label) for label in axis.labels])[np.argsort(nodes, kind="stable")]
        return bool((np.diff(ranks[~np.isnan(ranks)]) < 0).any())
    if not nodes.any():
        return False
    ratios, shared = labels[nodes != 0] / nodes[nodes != 0], _near(labels[:, None], nodes).any()
    # Days and months are only roughly proportional to years. Moneyness is exactly so to strikes.
    rough = ratios.min() > 5 and ratios.max() < 1.15 * ratios.min()
    if rough or (not shared and np.ptp(ratios) < 1e-6 * ratios.min()):
        return False
    return bool(shared) or not counts_rows


def _along(lead: Axis, nodes: np.ndarray, name: str, value: Any, place: int) -> tuple[Any, Axis]:
    """``value`` in the nodes' order, and its labels if they have not settled that."""
    axis = Axis.of(name, value, place)
    if axis.labels == lead.labels or len(axis.labels) != len(nodes):
        return value, Axis(name)
    order = None if lead.is_labelled and axis.permutes(lead) else _order_by_value(axis, nodes)
    if order is not None:
        return value.take(order, axis=place), Axis(name)
    if axis.order_for(lead):
        return following(lead, name, value, place), Axis(name)
    index = value.axes[place]
    counts_rows = place == 0 and index.dtype.kind in "iu"
    # What filtering or sorting leaves of a default index is whole numbers without a name.
    tells = axis.is_labelled and not (counts_rows and index.name is None)
    if tells and _contradicts(axis, nodes, counts_rows):
        raise ValueError(
            f"the labels of {axis.name}, {listed(axis.labels)}, do not match {lead.name}, "
            f"{listed(nodes.tolist())}. {BY_POSITION}"
        )
    return value, axis


def _nodes(name: str, nodes: Numbers) -> tuple[Axis, np.ndarray]:
    return Axis.of(name, nodes), np.atleast_1d(as_static(name, nodes, [0, 1]))


def _is_transposed(frame: Any, rows: np.ndarray, columns: np.ndarray) -> bool:
    def fits(place: int, nodes: np.ndarray) -> bool:
        return _order_by_value(Axis.of("", frame, place), nodes) is not None

    return not (fits(0, rows) or fits(1, columns)) and (fits(1, rows) or fits(0, columns))


def at_nodes(name: str, nodes: Numbers, **values: Numbers) -> list[Numbers]:
    """Each of ``values`` with its rows in the order of ``nodes``, the argument called ``name``."""
    if not any(map(axes_of, values.values())):
        return list(values.values())
    lead, points = _nodes(name, nodes)
    found = []
    for key, value in values.items():
        turned = len(axes_of(value)) == 2 and _is_transposed(value, points, np.zeros(0))
        found.append(_along(lead, points, key, value.T if turned else value, 0))
    leading(Axis(name), *(axis for _, axis in found))
    return [value for value, _ in found]


def on_grid(name: str, frame: Numbers, **nodes: Numbers) -> Numbers:
    """A matrix with a row for each of the first of ``nodes``, and a column for each of the next."""
    if len(axes_of(frame)) != 2:
        return frame
    rows, columns = (_nodes(*item) for item in nodes.items())
    if _is_transposed(frame, rows[1], columns[1]):
        frame = frame.T
    for place, (lead, points) in enumerate([rows, columns]):
        # The columns are not rows of the table that their nodes were filtered from.
        if place and not set(lead.labels) & set(Axis.of(name, frame, 1).labels):
            lead = Axis(lead.name)
        frame = _along(lead, points, name, frame, place)[0]
    return frame


def at_points(name: str, values: Numbers, **coordinates: Numbers) -> list[Numbers]:
    """The two ``coordinates`` and then ``values``, as three columns with a row for each point."""
    axis = Axis.of(name, values)
    axes = [Axis.of(*item) for item in coordinates.items()]
    lead = leading(*axes)
    columns = [following(lead, *item) for item in coordinates.items()]
    if axis.is_labelled and axis.labels != lead.labels and not axis.permutes(lead):
        x, y = (np.ravel(np.asarray(column, object)).tolist() for column in columns)
        for points in (zip(x, y, strict=False), zip(y, x, strict=False), x, y):
            named = Axis.of_labels(" and ".join(coordinates), list(points))
            if set(axis.labels) & set(named.labels) and (
                axis.permutes(named) or isinstance(axis.labels[0], tuple)
            ):
                return [*columns, following(named, name, values)]
    return [*columns, following(lead if lead.is_labelled else leading(*axes, axis), name, values)]


def check_chronological(name: str, values: Numbers) -> None:
    """For rows that stand for consecutive periods, whose labels may be times, tenors or dates."""
    axis = Axis.of(name, values)
    if not axis.is_labelled or all(isinstance(label, int) for label in axis.labels):
        return
    numbers = _numbers(axis)
    ranks = np.array([_rank(label) for label in axis.labels]) if numbers is None else numbers
    if (np.diff(ranks[~np.isnan(ranks)]) < 0).any():
        raise ValueError(
            f"{name} must be in order of time; got the labels {listed(axis.labels)}. {BY_POSITION}"
        )


def fixing_weights(weights: Numbers, past: Numbers, fixings: Numbers) -> Numbers:
    """The weights of ``past`` and then of ``fixings``, in their order."""
    if not axes_of(weights) or fixings is None:
        return weights
    known = as_array("past", past).size
    if not known:
        return at_nodes("fixings", fixings, weights=weights)[0]
    own, before, ahead = (
        Axis.of(*item) for item in [("weights", weights), ("past", past), ("fixings", fixings)]
    )
    both = Axis("past and fixings", before.labels + ahead.labels)
    if own.permutes(both):
        return following(both, "weights", weights)
    if not own.is_labelled:
        return weights
    check_chronological("weights", weights)
    head = following(before, "weights", weights.iloc[:known])
    (tail,) = at_nodes("fixings", fixings, weights=weights.iloc[known:])
    return np.concatenate([head, tail])


def _by_date(name: str, value: Any, dates: str, given: Any) -> Any:
    """A pandas object with a row for each date, in their order and with no labels there."""
    days, axes, lead = as_days(dates, given), axes_of(value), Axis.of(dates, given)
    if len(axes) == 2 and holds_days(axes[1]) and not holds_days(axes[0]):
        value, axes = value.T, axes[::-1]
    if days.ndim == 0 or not axes or len(value) != len(days):
        return value
    if holds_days(axes[0]) and Axis.of(name, value).labels != lead.labels:
        value = value.set_axis(as_days(f"the index of {name}", axes[0]).astype(str))
        lead = Axis(dates, tuple(days.astype(str).tolist()))
    return following(lead, name, value).reset_index(drop=True) if lead.labels else value


def in_years(given: dict[str, Any], dates: tuple[str, ...], today: np.datetime64) -> dict[str, Any]:
    """The arguments, with Act/365F years for those named in ``dates``. Past ones are negative."""
    arguments = dict(given)
    for own in dates:
        arguments[own] = np.asarray(years(as_days(own, given[own]), today))
        for name in (x for x in _BY_DATE if x in given and own != "monitoring"):
            index = (axes_of(value := arguments[name]) or [None])[0]
            if getattr(index, "nlevels", 1) == 1:
                arguments[name] = _by_date(name, value, own, given[own])
            else:  # points, which are matched once their dates are in years too
                levels = [
                    years(as_days(name, x), today) if holds_days(x) else x for x in index.levels
                ]
                arguments[name] = value.set_axis(index.set_levels(levels))
    return arguments
