"""Past spots or rates by date."""

import copy
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from diffmc.core.checked import PLAUSIBLE_RATE
from diffmc.core.days import as_days, years
from diffmc.core.inputs import as_static
from diffmc.core.labels import Axis, axes_of, listed

_LONGEST_GAP = 10  # days, without a spot, in what is watched continuously
_LONGEST_NIGHT = 6  # days from one overnight rate to the next, over holidays


class History:
    """Rows from before today. Times are in years from today, and so are negative."""

    def __init__(self, today: np.datetime64, given: Any) -> None:
        self.today, self.is_given, self.assets = today, given is not None, Axis("history")
        if isinstance(given, Mapping | None):
            days, values = list(given or ()), list((given or {}).values())
        elif axes_of(given):
            days, values = given.index, given.to_numpy(na_value=np.nan).tolist()
            self.assets = Axis.of("history", given, 1)
        else:
            raise TypeError(
                f"history must be a Series, DataFrame or dict by date; got {type(given).__name__}"
            )
        times = years(as_days("the index of history", list(days)), today)
        order = np.argsort(times, kind="stable")
        order = order[times[order] < 0]
        self.times, self._values = times[order], [values[i] for i in order]
        self._columns = functools.cache(self._read)  # a book asks for the same ones again and again

    def of_asset(self, asset: int | None) -> "History":
        """With only that column."""
        if asset is None:
            return self
        own = copy.copy(self)
        own._columns = lambda asker, _: self._column(asker, asset)  # type: ignore[assignment]
        return own

    def _column(self, asker: str, asset: int) -> np.ndarray:
        values = self._columns(asker, None)
        if len(values) and asset >= values.shape[1]:
            raise ValueError(
                f"{asker} with asset = {asset} needs a history with a column for each of the "
                f"model's assets, in their order; got {values.shape[1]} column(s)"
            )
        return values[:, asset, None] if len(values) else values

    def day(self, time: float) -> np.datetime64:
        return self.today + np.timedelta64(round(365 * time), "D")

    def _read(self, asker: str, assets: Axis | int | None) -> np.ndarray:
        """With a column for each of ``assets``: labels, a count, or None for however many."""
        rows = self._values
        if isinstance(assets, Axis) and self.assets.is_labelled:
            if absent := [x for x in assets.labels if x not in self.assets.labels]:
                raise ValueError(
                    f"{asker} needs a history of {listed(absent)}; its columns are "
                    f"{listed(self.assets.labels)}"
                )
            rows = [[row[self.assets.labels.index(x)] for x in assets.labels] for row in rows]
        count = len(assets.labels) if isinstance(assets, Axis) else assets
        if not rows:
            return np.zeros((0, count or 1))
        values = as_static("history", rows, [1, 2]).reshape(len(rows), -1)
        if count not in (None, values.shape[1]):
            raise ValueError(
                f"{asker} needs a history of {count} asset(s); got {values.shape[1]} columns. "
                "Pass just those, as in history['close'], or give a note a reference for each"
            )
        return values

    def on(self, asker: str, times: Any, assets: Axis | int | None = 1) -> np.ndarray:
        """A row for each time, and a column for each asset."""
        if not np.size(times):
            return np.zeros((0, 1))
        values, found = self._columns(asker, assets), []
        for time in np.ravel(times):
            own = self._rows_on(values, time)
            if not len(own):
                raise self._lacking(asker, time)
            if assets is not None:  # a `Payoff` may be on anything
                self._refuse_zeros([time], own[:1])
            found.append(own[0])
        return np.array(found)

    def _rows_on(self, values: np.ndarray, time: float) -> np.ndarray:
        own = values[abs(self.times - time) < 0.5 / 365]
        own = own[np.isfinite(own).all(1)]
        if (own != own[:1]).any():
            raise ValueError(f"history has differing fixings for {self.day(time)}; keep one")
        return own

    def _lacking(self, asker: str, time: float) -> ValueError:
        lack = "history has none for that date" if self.is_given else "pass a history"
        return ValueError(f"{asker} needs the fixing of {self.day(time)}; {lack}")

    def _rate(self, asker: str, time: float) -> float | None:
        own = self._rows_on(self._columns(asker, 1), time)
        if len(own) and abs(own[0, 0]) > PLAUSIBLE_RATE:
            raise ValueError(
                f"history must give rates as decimals, so 4% is 0.04; got {own[0, 0]:g} on "
                f"{self.day(time)}"
            )
        return float(own[0, 0]) if len(own) else None

    def rate_on(self, asker: str, time: float) -> float:
        """For a day of a weekend that has none, the Friday's, or else the Monday's."""
        day = self.day(time)
        rolled = (np.busday_offset(day, 0, roll) for roll in ("backward", "forward"))
        for near in (day, *rolled):
            if (rate := self._rate(asker, float(years(near, self.today)))) is not None:
                return rate
        raise self._lacking(asker, time)

    def rates_since(self, asker: str, start: float) -> tuple[np.ndarray, np.ndarray]:
        """The times from which each overnight rate has applied since ``start``, and those rates."""
        times = np.unique(self.times[np.isfinite(self._columns(asker, 1)[:, 0])])
        first = np.searchsorted(times, start + 0.5 / 365) - 1
        if first < 0 or start - times[first] > (_LONGEST_NIGHT - 0.5) / 365:
            raise self._lacking(asker, start)
        ends = np.append(times[first:], 0)
        for i in np.flatnonzero(np.diff(ends) > (_LONGEST_NIGHT + 0.5) / 365):
            raise ValueError(
                f"{asker} compounds every overnight rate, and history has none between "
                f"{self.day(ends[i])} and {self.day(ends[i + 1])}"
            )
        return ends[:-1].clip(start), np.array([self._rate(asker, time) for time in ends[:-1]])

    def since(
        self, asker: str, start: float | None, end: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """All of one asset's times and spots from ``start`` to ``end``, with no long gap."""
        return self._between(asker, self._columns(asker, 1)[:, 0], start, end)

    def lows(self, asker: str, start: float | None, end: float, assets: Axis | int) -> np.ndarray:
        """Each asset's lowest spot from ``start`` to ``end``. They may have different holidays."""
        columns = self._columns(asker, assets).T
        return np.array(
            [self._between(asker, x, start, end)[1].min(initial=np.inf) for x in columns]
        )

    def _between(
        self, asker: str, values: np.ndarray, start: float | None, end: float
    ) -> tuple[np.ndarray, np.ndarray]:
        own = np.isfinite(values) & (self.times >= (-np.inf if start is None else start - 1e-9))
        own &= self.times <= end + 1e-9
        ends = np.r_[[] if start is None else start, self.times[own], end]
        for i in np.flatnonzero(np.diff(ends) > (_LONGEST_GAP + 0.5) / 365):
            raise ValueError(
                f"{asker} is watched continuously, and history has no spots between "
                f"{self.day(ends[i])} and {self.day(ends[i + 1])}"
            )
        if start is not None and start < 0 and not own.any():
            raise ValueError(f"{asker} needs a history from {self.day(start)}")
        self._refuse_zeros(self.times[own], values[own, None])
        return self.times[own], values[own]

    def _refuse_zeros(self, times: Any, rows: np.ndarray) -> None:
        for i in np.flatnonzero((rows == 0).any(1)):
            raise ValueError(f"history has a spot of 0 on {self.day(times[i])}; mend or drop it")
