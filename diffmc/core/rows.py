"""Columns of market data. Every complaint names the row."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import Array

from diffmc.core.inputs import Numbers, as_array, check_rank, concrete
from diffmc.core.labels import axes_of


class Rows:
    """Names rows by their place, and by their label too if they come from pandas, once aligned."""

    def __init__(self, *columns: Any) -> None:
        self._labels = next((list(axes[0]) for axes in map(axes_of, columns) if axes), None)

    def name(self, row: int) -> str:
        label = row if self._labels is None or row >= len(self._labels) else self._labels[row]
        return f"row {row}" if label == row else f"row {row} (label {label!r})"

    def require(self, holds: Any, complaint: Callable[[int], str]) -> None:
        """Refuse the first row that fails, if the values are known."""
        known = concrete(holds)
        if known is not None and not known.all():
            failed = np.flatnonzero(~known)
            more = f" ({len(failed) - 1} more rows fail too)" if len(failed) > 1 else ""
            raise ValueError(f"{self.name(int(failed[0]))}: {complaint(int(failed[0]))}{more}")

    def column(self, name: str, values: Numbers, length: int | None = None, of: str = "") -> Array:
        """A vector of finite numbers. ``of`` says what its length must match."""
        array = as_array(name, with_nan_for_missing(values))
        check_rank(name, array.shape, [1])
        if len(array) == 0 or length not in (None, len(array)):
            wanted = (
                "at least one entry"
                if length is None
                else f"an entry for each of the {length} {of}"
            )
            raise ValueError(f"{name} must have {wanted}; got {len(array)}")
        known = concrete(array)
        if known is not None:
            self.require(
                np.isfinite(known), lambda i: f"{name} is missing or not finite; got {known[i]}"
            )
        return array


def with_nan_for_missing(values: Any) -> Any:
    if np.ma.isMaskedArray(values):
        return np.ma.filled(values.astype(float), np.nan)
    if hasattr(values, "isna") and np.ndim(values) == 1:
        return [np.nan if gone else x for x, gone in zip(values, values.isna(), strict=True)]
    if isinstance(values, Sequence) and not isinstance(values, str):
        return [np.nan if x is None else x for x in values]
    return values
